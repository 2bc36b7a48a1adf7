from dataclasses import replace

import pytest

from campaigns import SKY, A, channel, observed
from cmbmerge.combination import combine
from skies import flat_pixels


def cautions_of(channels, **settings):
    return " ".join(combine(channels, **SKY, **settings).map.details["cautions"])


def test_a_sound_map_has_none():
    assert not cautions_of([observed([channel("a", 600, 10, A), channel("b", 1400, 5, nside=4)])])


def test_channels_that_disagree_are_warned_of():
    a, b = observed([channel("a", 600, 10, A), channel("b", 600, 5, A)]).channels
    assert "SIGMA understates" in cautions_of([a, replace(b, data=2 * b.data)])


@pytest.mark.parametrize(("sigma", "expected"), [(0.2, True), (20, False)])
def test_pixel_shapes_are_warned_of_where_they_rival_the_noise(sigma, expected):
    dataset = observed([channel("a", 600, 1, A), channel("b", 1400, sigma, nside=4)])
    assert ("shapes of pixels" in cautions_of([dataset])) == expected


def test_sigma_without_simulations_is_warned_of():
    dataset = observed([channel("a", 600, 10, A), channel("b", 900, 5, A)])
    assert "off by over 5%" in cautions_of([dataset], solver="matrix_free", simulations=0)


def test_sky_beyond_a_flat_target_is_warned_of():
    images = [flat_pixels("TAN", (6, 6), 5, centre=(lon, 20)) for lon in (200, 215)]
    dataset = observed([channel("a", 700, 20, images[0]), channel("b", 750, 20, images[1])])
    assert "of b lies beyond the image" in cautions_of([dataset])
