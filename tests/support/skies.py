"""Simulated skies and channels that share none of the analysis's shortcuts.

The sky is drawn by healpy on the whole sphere, smoothed, evaluated on pixels 4 times finer than
the channel's and averaged: no pixel window, no ducc0 and no covariance matrix is involved.
"""

import healpy as hp
import numpy as np
from astropy.wcs import WCS

from cmbmerge.model.beams import Beam
from cmbmerge.model.channel import Channel
from cmbmerge.model.noise import WhiteNoise
from cmbmerge.model.offsets import Offsets
from cmbmerge.model.response import Response
from cmbmerge.model.spectra import lcdm_spectrum
from cmbmerge.sphere.pixels import FlatPixels, HealpixPixels


def draw_sky(rng, lmax, cl=None):
    cl = lcdm_spectrum() if cl is None else cl
    ell, m = hp.Alm.getlm(lmax)
    real, imaginary = rng.standard_normal((2, ell.size))
    return np.sqrt(cl[ell]) * np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2))


def observe(alm, nside, fwhm_arcmin, finer=4):
    """The whole-sky map, without noise, of a Gaussian beam and true pixel averages."""
    beam = hp.gauss_beam(np.radians(fwhm_arcmin / 60), hp.Alm.getlmax(alm.size))
    return hp.ud_grade(hp.alm2map(hp.almxfl(alm, beam), finer * nside), nside)


def disc(nside, lon, lat, radius):
    return hp.query_disc(nside, hp.ang2vec(lon, lat, lonlat=True), np.radians(radius))


def make_channel(name, rng, alm, nside, fwhm, sigma, cells=None, offsets=(), gain=1, **more):
    """A channel of the sky `alm`; `sigma` is a number or a whole-sky map."""
    pixels = HealpixPixels(nside=nside, frame="galactic", index=cells)
    sigma = np.broadcast_to(sigma, pixels.grid_size)[pixels.cells].astype(float)
    signal = gain * observe(alm, nside, fwhm)[pixels.cells]
    return Channel(
        name=name,
        data=signal + sigma * rng.standard_normal(pixels.size),
        response=Response(pixels=pixels, beam=Beam(fwhm_arcmin=fwhm)),
        noise=WhiteNoise(sigma**2),
        offsets=Offsets(multipoles=offsets),
        **more,
    )


def blank_channel(name, pixels, beam, sigma, offsets=(), **more):
    """A channel of zeros. `pixels` may be an nside, and `beam` a FWHM in arcminutes."""
    if isinstance(pixels, int):
        pixels = HealpixPixels(nside=pixels, frame="galactic")
    return Channel(
        name=name,
        data=np.zeros(pixels.size),
        response=Response(
            pixels=pixels, beam=beam if isinstance(beam, Beam) else Beam(fwhm_arcmin=beam)
        ),
        noise=WhiteNoise(np.broadcast_to(sigma, pixels.size).astype(float) ** 2),
        offsets=Offsets(multipoles=offsets),
        **more,
    )


def flat_pixels(projection, shape, degrees, centre=(200, 20)):
    """An equatorial image of `shape` (rows, columns) about `centre`."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [f"RA---{projection}", f"DEC--{projection}"]
    wcs.wcs.crval, wcs.wcs.cdelt = centre, [-degrees, degrees]
    wcs.wcs.crpix = [(shape[1] + 1) / 2, (shape[0] + 1) / 2]
    return FlatPixels(header=wcs.to_header_string(), shape=shape, frame="equatorial")
