from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

from cmbmerge.errors import InputError
from cmbmerge.fitting import fit_noise
from cmbmerge.model.noise import SpectralNoise
from cmbmerge.model.spectra import lcdm_spectrum
from fitting_skies import Sky
from skies import disc

CL = lcdm_spectrum()[:129]


def unknown(channel, factor):
    return replace(channel, noise=channel.noise.scaled(factor), fitted_with=())


def assert_recovered(fitted, true):
    error = fitted.provenance["noise_fit"]["relative_error"]
    assert error < 0.08
    assert np.sqrt(fitted.noise.diagonal() / true.noise.diagonal()) == pytest.approx(
        1, abs=3 * error
    )


@pytest.mark.parametrize("factor", [1e-4, 1e3])
def test_a_map_that_resolves_its_beam_needs_no_other(factor):
    sky = Sky(1, lmax=128)
    depth = 3 + 10 * hp.pix2vec(32, np.arange(12 * 32**2))[2] ** 2
    true = sky.channel(40, 32, 420, depth, cells=disc(32, 0, 30, 110))
    fitted = fit_noise(unknown(true, factor), [sky.channel(90)], CL)
    assert fitted.fitted_with == ()
    assert_recovered(fitted, true)


def test_two_unknown_levels_are_told_apart_under_a_bright_sky():
    sky = Sky(2, lmax=128, radio=0, dust=0)
    pair = [sky.channel(90, 32, 30, sigma, name=name) for name, sigma in (("a", 15), ("b", 25))]
    for true, other in (pair, pair[::-1]):
        fitted = fit_noise(unknown(true, 1e-3), [unknown(other, 50)], CL)
        assert fitted.fitted_with == (other.name,)
        assert_recovered(fitted, true)


def test_noise_that_was_smoothed_with_the_map(rng):
    sky, channels = Sky(3, lmax=95), []
    beam = hp.gauss_beam(np.radians(4), 95)
    for ghz, sigma in ((23, 5), (41, 4), (61, 6), (94, 8)):
        channel = sky.channel(ghz, 32, 240, 1e-6)
        smooth = hp.smoothing(rng.normal(0, sigma, channel.size), np.radians(4), iter=0)
        noise = SpectralNoise(
            pixels=channel.pixels,
            depth=np.full(channel.size, float(sigma)),
            spectrum=beam**2 * channel.pixels.area,
            white=1e-4,
        )
        channels.append(replace(channel, data=channel.data + smooth, noise=noise))
    *others, mine = (unknown(channel, 100) for channel in channels)
    fitted = fit_noise(mine, others, CL)
    assert fitted.fitted_with == ("23", "41", "61")
    assert_recovered(fitted, channels[-1])


def test_a_level_that_the_sky_hides_is_refused():
    hidden = Sky(4, lmax=128).channel(90, 16, 30, 0.5)
    with pytest.raises(InputError, match="90: its noise level cannot be fitted"):
        fit_noise(unknown(hidden, 1), [], CL)


def test_only_maps_can_be_fitted():
    channel = Sky(5).channel(90, nside=4)
    scan = replace(channel, response=replace(channel.response, matrix=np.eye(channel.size)))
    with pytest.raises(InputError, match="needs a map"):
        fit_noise(scan, [], CL)
