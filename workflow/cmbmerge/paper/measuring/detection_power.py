"""Conclusion 1: how often the null-buster and chi-square find a planted fault."""

import numpy as np
from scipy import optimize, special

from cmbmerge.arrays import Matrix, Vector
from cmbmerge.consistency.p_values import Mixture
from cmbmerge.consistency.quadratic_test import Null, NullBuster
from cmbmerge.model.beams import Beam
from cmbmerge.model.instruments import double_pattern, patterned
from cmbmerge.model.response import Response, signal_covariance
from cmbmerge.model.spectra import lcdm_spectrum
from cmbmerge.paper.measuring.patch import Numbers, disc
from cmbmerge.paper.measuring.truth import Sky

FALSE_ALARMS = 0.05
FWHM_ARCMIN, NOISE_UK = 54.0, 60.0


def measure(
    rng: np.random.Generator, *, simulations: int = 400, radius_deg: float = 6.0, steps: int = 9
) -> Numbers:
    """Two equal maps, one of which has a wrong gain, a wrong pointing or more noise than stated."""
    pixels = disc(radius_deg)
    sky = Sky(pixels, nside=256, margin_deg=3.0)
    skies = sky.cmb(rng, simulations)

    def seen(shift: float) -> Matrix:
        return (sky.map_beams(pixels, fwhm_arcmin=FWHM_ARCMIN, shift_arcmin=shift) @ skies).T

    signal = seen(0)
    own, other = NOISE_UK * rng.standard_normal((2, *signal.shape))
    null = Null(np.full(pixels.size, 2 * NOISE_UK**2), np.ones((pixels.size, 1)))
    beam, cl = Beam(fwhm_arcmin=FWHM_ARCMIN), lcdm_spectrum()[: sky.lmax + 1]
    slope = patterned(pixels.vectors(), double_pattern(1.0), angle_deg=0.0, beam=beam)
    cmb, gradient = (
        NullBuster(null, signal_covariance(response, response, cl))
        for response in (Response(pixels=pixels, beam=beam), slope)
    )

    def curves(sizes: Vector, faults: list[Matrix], **busters: NullBuster) -> Numbers:
        z = own - other + np.array(faults)
        chi2 = np.apply_along_axis(cmb.measure, -1, z)[..., 1]
        found = {"chi_square": chi2 > special.chdtri(null.dof, FALSE_ALARMS)}
        for name, buster in busters.items():
            found[name] = np.apply_along_axis(buster.measure, -1, z)[..., 0] > _threshold(buster)
        return {"size": sizes, "power": {name: hits.mean(axis=1) for name, hits in found.items()}}

    gains, shifts, excesses = (np.linspace(0, largest, steps) for largest in (64, 40, 24))
    return {
        "simulations": simulations,
        "pixels": pixels.size,
        "fwhm_arcmin": FWHM_ARCMIN,
        "noise_uk": NOISE_UK,
        "false_alarms": FALSE_ALARMS,
        "gain_percent": curves(gains, [gain / 100 * signal for gain in gains], cmb=cmb),
        "pointing_arcmin": curves(
            shifts, [seen(shift) - signal for shift in shifts], cmb=cmb, gradient=gradient
        ),
        "noise_percent": curves(excesses, [more / 100 * own for more in excesses], cmb=cmb),
    }


def _threshold(buster: NullBuster) -> float:
    """The nu whose exact tail probability is `FALSE_ALARMS`."""
    law, spread = Mixture.of(buster.eigenvalues), np.sqrt(buster.variance)
    return optimize.brentq(
        lambda nu: law.significance(buster.mean + nu * spread).p_value - FALSE_ALARMS, 0, 5
    )
