"""Multi-frequency skies for the tests of fitting, with spectra and laws written out by hand."""

import healpy as hp
import numpy as np

from cmbmerge.model.dataset import join
from skies import draw_sky, make_channel

BANDS = (23.0, 41.0, 94.0, 217.0)


def cmb_units(ghz):
    x = ghz / 56.79
    return np.expm1(x) ** 2 / (x**2 * np.exp(x))


def power_law_field(rng, lmax, amplitude, slope):
    ell = np.maximum(np.arange(lmax + 1), 2)
    return draw_sky(rng, lmax, 2 * np.pi * amplitude**2 / 110 * (ell / 10) ** slope)


def modulated(alm, power):
    """A field times (sin^2 b + sin^2 5 deg)^(-power/2)."""
    z = hp.pix2vec(64, np.arange(12 * 64**2))[2]
    law = (z**2 + np.sin(np.radians(5)) ** 2) ** (-power / 2)
    return hp.map2alm(hp.alm2map(alm, 64) * law, hp.Alm.getlmax(alm.size), iter=0)


class Sky:
    """The CMB; synchrotron of `radio` uK_RJ at 23 GHz; and dust of `dust` uK_RJ at 217 GHz."""

    def __init__(self, seed, lmax=64, radio=60.0, dust=10.0, index=-3.0, latitude_power=0.0):
        self.rng, self.index = np.random.default_rng(seed), index
        self.cmb = draw_sky(self.rng, lmax)
        fields = [power_law_field(self.rng, lmax, a, -2.6) for a in (radio, dust)]
        if latitude_power:
            fields = [modulated(field, latitude_power) for field in fields]
        self.radio, self.dust = fields

    def at(self, ghz):
        grey = (ghz / 217) ** 2.55 * np.expm1(217 / 408.4) / np.expm1(ghz / 408.4)  # 19.6 K
        return self.cmb + cmb_units(ghz) * (
            self.radio * (ghz / 23) ** self.index + self.dust * grey
        )

    def channel(self, ghz, nside=16, fwhm=420, sigma=1.0, name=None, **more):
        name = name or f"{ghz:g}"
        sky = self.at(ghz)
        return make_channel(name, self.rng, sky, nside, fwhm, sigma, frequency_ghz=ghz, **more)

    def dataset(self, bands=BANDS, **more):
        return join("sky", [self.channel(ghz, **more) for ghz in bands])
