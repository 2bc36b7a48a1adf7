"""Small sets of channels, one for each kind of problem that both solvers take."""

from dataclasses import replace

import numpy as np

from cmbmerge.combination import Target
from cmbmerge.model import instruments
from cmbmerge.model.beams import Beam
from cmbmerge.model.channel import Correlation
from cmbmerge.model.dataset import DataSet
from cmbmerge.model.foregrounds import Emission, Foreground, Profile
from cmbmerge.model.noise import SpectralNoise
from cmbmerge.model.offsets import Offsets, group_templates
from cmbmerge.model.spectra import lcdm_spectrum
from cmbmerge.solvers.covariance import Covariance
from cmbmerge.sphere.pixels import HealpixPixels
from skies import blank_channel, disc, flat_pixels

LMAX = 32
SKY = {"spectrum": lcdm_spectrum()[: LMAX + 1], "lmax": LMAX}
FOREGROUNDS = (
    Foreground(
        name="synchrotron",
        emission=Emission(law="power_law", index=-3),
        reference_ghz=30,
        amplitude=30,
        slope=-2.6,
        coherence=5,
        profile=Profile(latitude_power=1, min_latitude_deg=15),
    ),
    Foreground(
        name="sources",
        emission=Emission(law="power_law", index=-2.2),
        reference_ghz=30,
        amplitude=5,
        slope=0,
    ),
)


def channel(name, fwhm, sigma, where=None, *, nside=8, frame="galactic", offsets=(), **more):
    """A blank map of uneven depth; `where` is a disc (lon, lat, radius), pixels, or all the sky."""
    if isinstance(where, tuple) or where is None:
        where = HealpixPixels(nside=nside, frame=frame, index=where and disc(nside, *where))
    return blank_channel(
        name, where, fwhm, sigma * (1 + 0.4 * where.vectors()[:, 0]), offsets, **more
    )


def with_knee(base):
    spectrum = base.pixels.area * (8 / np.maximum(np.arange(LMAX + 1), 1)) ** 2
    depth = np.sqrt(base.noise.diagonal())
    return replace(
        base, noise=SpectralNoise(pixels=base.pixels, depth=depth, spectrum=spectrum, white=1)
    )


def high_passed(base):
    return replace(
        base, response=replace(base.response, transfer=1 - np.exp(-((np.arange(LMAX) / 5) ** 2)))
    )


def striped(base):
    return replace(base, offsets=Offsets(templates=group_templates(np.arange(base.size) // 40)))


def chopped(name, where):
    directions = HealpixPixels(nside=4, frame="galactic", index=disc(4, *where)).vectors()
    response = instruments.patterned(
        directions, instruments.double_pattern(900), angle_deg=30, beam=Beam(fwhm_arcmin=900)
    )
    return replace(channel(name, 0, 4, where, nside=4), response=response)


def observed(channels, seed=0, **links):
    """A data set of the channels, with data drawn from their model."""
    rng = np.random.default_rng(seed)
    covariance = Covariance(channels, SKY["spectrum"], **links)
    data = covariance.draw_sky(rng)[1] + covariance.draw_noise(rng)
    for c, rows in zip(channels, covariance.slices, strict=True):
        data[rows] += c.offset_columns() @ rng.normal(0, 100, c.offset_columns().shape[1])
    filled = (replace(c, data=data[s]) for c, s in zip(channels, covariance.slices, strict=True))
    return DataSet(name="test", channels=tuple(filled), **links)


A, B, BOTH = (0, 50, 55), (40, 30, 55), (0, 1)
SHARED = (Correlation(first="a", second="b", coefficient=0.6),)

# name: (channels, what joins them, settings)
CAMPAIGNS = {
    "whole sky": ([channel("a", 600, 10), channel("b", 1200, 3, nside=4)], {}, {}),
    "cut, offsets": (
        [channel("a", 600, 10, A, offsets=BOTH), channel("b", 900, 4, A, offsets=BOTH)],
        {},
        {},
    ),
    "nested": ([channel("a", 600, 10, A, offsets=BOTH), channel("b", 1400, 2, nside=4)], {}, {}),
    "partial": ([channel("a", 600, 10, A), channel("b", 800, 4, B, offsets=(0,))], {}, {}),
    "frames": (
        [channel("a", 900, 10, A), channel("b", 1200, 4, frame="ecliptic", nside=4)],
        {},
        {},
    ),
    "flat": (
        [channel("a", 700, 8, flat_pixels("TAN", (12, 14), 5)), channel("b", 1400, 2, nside=4)],
        {},
        {},
    ),
    "smoothed": (
        [channel("a", 600, 10, A), channel("b", 800, 4, B)],
        {},
        {"target": Target(nside=4, fwhm_arcmin=1500)},
    ),
    "ground and satellite": (
        [high_passed(with_knee(channel("a", 600, 3, A))), channel("b", 1100, 8)],
        {},
        {},
    ),
    "stripes": ([striped(channel("a", 600, 10, A)), with_knee(channel("b", 600, 6, B))], {}, {}),
    "shared noise": (
        [channel("a", 600, 10, A), channel("b", 600, 6, B)],
        {"correlations": SHARED},
        {},
    ),
    "chopped": ([channel("a", 600, 10, A), chopped("b", (0, 50, 45))], {}, {}),
    "foregrounds": (
        [
            channel("a", 600, 4, A, offsets=BOTH, frequency_ghz=90),
            channel("b", 600, 5, A, offsets=BOTH, frequency_ghz=44),
            channel("c", 900, 5, A, offsets=BOTH, frequency_ghz=30),
        ],
        {"foregrounds": FOREGROUNDS},
        {},
    ),
}


def campaign(name):
    """The data set and the settings of one of CAMPAIGNS."""
    channels, links, settings = CAMPAIGNS[name]
    return observed(channels, **links), {**SKY, **settings}
