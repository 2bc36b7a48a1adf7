"""Between whole-sky NumPy arrays, as healpy has them, and the model's channels and maps."""

from math import isqrt

import numpy as np

from cmbmerge.arrays import Vector
from cmbmerge.errors import InputError
from cmbmerge.model.beams import Beam
from cmbmerge.model.channel import Channel
from cmbmerge.model.dataset import SkyMap
from cmbmerge.model.frames import Frame
from cmbmerge.model.noise import WhiteNoise
from cmbmerge.model.offsets import Offsets
from cmbmerge.model.pixels import HealpixPixels
from cmbmerge.model.response import Response


def healpix_channel(
    name: str,
    ring_map_uk: Vector,
    *,
    sigma_uk: Vector | float,
    fwhm_arcmin: float,
    frame: Frame,
    multipoles: tuple[int, ...] = (),
    frequency_ghz: float | None = None,
) -> Channel:
    """A channel from a whole-sky map in RING order and uK_CMB, with white noise.

    Pixels that are NaN, UNSEEN or masked, or whose `sigma_uk` is, are unobserved. `multipoles`
    are projected out: (0, 1) for the monopole and dipole.
    """
    values: Vector = np.ma.asarray(ring_map_uk, float).filled(np.nan)
    sigma: Vector = np.ma.asarray(sigma_uk, float).filled(np.nan)
    nside = isqrt(values.size // 12)
    if values.shape != (12 * nside**2,) or sigma.shape not in ((), values.shape) or not nside:
        raise InputError(
            f"{name}: the map has shape {values.shape} and its sigma {sigma.shape}. Give "
            "12 nside^2 pixels, NaN where there are no data, and one sigma or one per pixel."
        )
    sigma = np.broadcast_to(sigma, values.shape)
    seen = np.flatnonzero((np.abs(values) < 1e29) & (np.abs(sigma) < 1e29))
    if seen.size == 0 or sigma[seen].min() <= 0:
        raise InputError(f"{name}: give some observed pixels, each with a positive sigma.")
    pixels = HealpixPixels(nside=nside, frame=frame, index=seen)
    return Channel(
        name=name,
        data=values[seen],
        response=Response(pixels=pixels, beam=Beam(fwhm_arcmin=fwhm_arcmin)),
        noise=WhiteNoise(sigma[seen] ** 2),
        offsets=Offsets(multipoles=multipoles),
        frequency_ghz=frequency_ghz,
    )


def healpix_map(sky: SkyMap, values: Vector | None = None) -> Vector:
    """A whole-sky RING array of the map, or of other `values` on its pixels; NaN elsewhere."""
    pixels = sky.response.pixels
    if not isinstance(pixels, HealpixPixels):
        raise InputError("This map is not on HEALPix pixels. Combine with `Target(nside=...)`.")
    whole = np.full(pixels.grid_size, np.nan)
    whole[pixels.cells] = sky.values if values is None else values
    return whole
