"""What a pair is told of its `smoothed` noise, for maps that healpy smoothed."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

from cmbmerge.consistency import Options, compare
from cmbmerge.fitting.smoothed_noise import known_up_to, noise_ratio
from cmbmerge.model.spectra import lcdm_spectrum
from skies import draw_sky, observe

CL = lcdm_spectrum()
QUICK = Options(scan=(), scale_edges=())


def pair(desk, rng, nside, width, finer, key, white=0, **keys):
    """Maps smoothed by `width` pixels on a grid that is `finer`, and then degraded."""
    side = hp.nside2resol(nside, arcmin=True)
    sky, channels = observe(draw_sky(rng, 3 * nside - 1), nside, width * side), []
    for name in "ab":
        noise = rng.normal(0, 30 * finer, 12 * (finer * nside) ** 2)
        noise = hp.ud_grade(hp.smoothing(noise, np.radians(width * side / 60)), nside)
        level = float(noise.std() if key == "sigma" else 30 * side)
        file = desk.map("a.fits", rng.normal(sky + noise, white))
        beam, stated = {"fwhm_arcmin": width * side}, {key: level, "smoothed": True}
        channels.append(replace(desk.channel(file, beam=beam, noise=stated, **keys), name=name))
    return channels


def scaled(channels, factor):
    return [replace(channel, noise=channel.noise.scaled(factor)) for channel in channels]


@pytest.mark.parametrize("key", ["sigma", "depth_uk_arcmin"])
@pytest.mark.parametrize("finer", [1, 4])
@pytest.mark.parametrize("width", [1.3, 3])
def test_sound_maps_have_the_stated_noise(desk, rng, width, finer, key):
    result = compare(*pair(desk, rng, 8, width, finer, key), CL, options=QUICK)
    assert result.noise == "as_stated"


@pytest.mark.parametrize(("factor", "verdict"), [(1.5, "too_high"), (0.7, "too_low")])
def test_a_wrong_level_is_told(desk, rng, factor, verdict):
    channels = pair(desk, rng, 8, 3, 1, "sigma")
    assert compare(*scaled(channels, factor), CL, options=QUICK).noise == verdict


@pytest.mark.parametrize("key", ["sigma", "depth_uk_arcmin"])
@pytest.mark.parametrize("finer", [1, 2])
def test_the_large_scales_tell_a_fifth_from_a_sound_level(desk, rng, finer, key):
    channels = pair(desk, rng, 32, 3, finer, key, cuts={"min_abs_latitude_deg": 20})
    for factor in (0.8, 1, 1.2):
        found = noise_ratio(scaled(channels, factor), CL, [], threshold=3)
        sigma = (found.ratio / found.sound - 1) * np.sqrt(found.modes / 2)
        assert np.sign(sigma) * (abs(sigma) > 3) == np.sign(1 - factor)


def test_white_noise_on_top_is_not_called_as_stated(desk, rng):
    result = compare(*pair(desk, rng, 8, 3, 1, "sigma", white=1), CL, options=QUICK)
    assert result.noise == "unknown" and "white_share" in " ".join(result.notes)


@pytest.mark.parametrize("alpha", [0.5, 1, 3, 8])
def test_drifts_are_not_taken_for_smoothing(desk, sky, alpha):
    noise = {"sigma": 5, "knee": {"ell": 15, "alpha": alpha}}
    assert known_up_to(desk.channel(desk.map("a.fits", sky), noise=noise).noise) is None
