"""A combined data set is as good as the channels that it was made of."""

from dataclasses import replace

import numpy as np
import pytest

from campaigns import BOTH, FOREGROUNDS, SKY, A, B, campaign, channel, observed
from cmbmerge import store
from cmbmerge.combination import combine
from cmbmerge.errors import InputError
from cmbmerge.model.channel import Correlation
from literal import assert_close


@pytest.mark.parametrize("coefficient", [0, 0.5])
def test_by_band_and_then_merged_is_the_one_step_solution(coefficient, tmp_path):
    across = (Correlation(first="k1", second="w1", coefficient=coefficient),)
    channels = observed(
        [
            channel("k1", 900, 5, A, frequency_ghz=30, offsets=BOTH),
            channel("k2", 1400, 2, nside=4, frequency_ghz=30),
            channel("w1", 600, 6, A, frequency_ghz=90),
            channel("w2", 700, 8, B, frequency_ghz=94, offsets=(0,)),
        ],
        foregrounds=FOREGROUNDS,
        correlations=across,
    ).channels
    for band, members in (("k", channels[:2]), ("w", channels[2:])):
        store.save(combine(members, name=band, **SKY), tmp_path / f"{band}.h5")
    options = {"foregrounds": FOREGROUNDS, "correlations": across, **SKY}
    merged = combine([store.load(tmp_path / f"{band}.h5") for band in "wk"], **options).map
    direct = combine(channels, **options).map
    assert_close(merged.values, direct.values)
    assert_close(merged.covariance, direct.covariance)


def test_the_map_and_its_covariance_alone_are_lossless_for_data_on_its_pixels():
    first, second, third = observed(
        [channel("a", 600, 10, A), channel("b", 1400, 2, nside=4), channel("c", 600, 7, A)]
    ).channels
    as_data = combine([first, second], **SKY).as_channel()
    grown, direct = (
        combine(parts, **SKY).map for parts in ([as_data, third], [first, second, third])
    )
    assert np.abs((grown.values - direct.values) / direct.sigma).max() < 1e-4
    assert_close(grown.covariance, direct.covariance, 1e-5)


def test_the_same_data_are_not_counted_twice():
    dataset = campaign("partial")[0]
    first = dataset.channels[0]
    with pytest.raises(InputError, match="same data"):
        combine([dataset, replace(first, name="again", data=first.data * 1e3)])
    sourced, rows = replace(first, source="digest"), np.arange(first.size)
    with pytest.raises(InputError, match="same data"):
        combine([sourced.take(rows < 50), replace(sourced.take(rows >= 49), name="rest")])
    halves = combine([sourced.take(rows < 50), replace(sourced.take(rows >= 50), name="rest")])
    assert_close(halves.map.values, first.data)
