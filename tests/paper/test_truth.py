"""The true sky and the measure of errors, against healpy and against white noise."""

import healpy as hp
import numpy as np
import pytest

from cmbmerge.model.beams import Beam
from cmbmerge.model.response import Response
from cmbmerge.paper.measuring.errors import per_scale
from cmbmerge.paper.measuring.patch import disc
from cmbmerge.paper.measuring.truth import Sky
from skies import draw_sky, observe


def test_sums_over_fine_pixels_are_healpys_smoothing_and_averaging(rng):
    pixels, alm = disc(8, nside=32), draw_sky(rng, 160)
    sky = Sky(pixels, nside=64, margin_deg=10)
    seen = sky.map_beams(pixels, fwhm_arcmin=240) @ hp.alm2map(alm, 64)[sky.pixels.cells]
    expected = observe(alm, 32, 240)[pixels.cells]
    assert abs(seen - expected).max() < 0.005 * expected.std()


def test_white_noise_has_its_own_level_on_every_scale(rng):
    pixels = disc(4)
    response = Response(pixels=pixels, beam=Beam(), pixel_window=False)
    noise = 3 * rng.standard_normal((400, pixels.size))
    error = per_scale(noise, 9 * np.eye(pixels.size), response, np.array([50, 150, 250]))
    assert error["stated"] == pytest.approx(3 * hp.nside2resol(128, arcmin=True))
    assert error["measured"] == pytest.approx(error["stated"], rel=0.03)
