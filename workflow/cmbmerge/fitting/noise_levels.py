"""The level of a map's noise, where only its shape is known."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmbmerge.arrays import Vector
from cmbmerge.errors import InputError
from cmbmerge.fitting.catalogue import automatic, with_correlation
from cmbmerge.fitting.instrument_terms import ALIASING, CMB, known_noise, noise_term
from cmbmerge.fitting.likelihood import Likelihood, Prior
from cmbmerge.fitting.maps import MOST_PIXELS, in_order, overlapping, simplified
from cmbmerge.fitting.measurements import Measurements
from cmbmerge.fitting.models import Model
from cmbmerge.fitting.powers import Powers
from cmbmerge.fitting.views import own_view, views_of
from cmbmerge.model.channel import Channel
from cmbmerge.model.pixels import HealpixPixels

log = logging.getLogger(__name__)

_UNKNOWN = 3.0  # the width of the prior on the ln of a level that is to be fitted
_GOOD_ALONE = 0.02  # a relative error at which other channels are not needed
_WORST = 0.25  # and that at which a level is not determined


@dataclass(frozen=True)
class _Level:
    factor: float
    error: float
    helpers: tuple[str, ...]


def fit_noise(channel: Channel, others: Sequence[Channel], cl: Vector) -> Channel:
    """`channel` with its noise scaled to the level that the data show.

    The map's own small scales are used if they suffice; else the maps among `others` that overlap
    it, which are then named in `fitted_with`. The levels of any of those whose `fitted_with` is
    not None are taken as unknown too.
    """
    if not channel.response.is_map:
        raise InputError(
            f"{channel.name}: `noise: fit` needs a map on HEALPix or image pixels. State the noise."
        )
    channel = replace(channel, fitted_with=())
    level = _fit(channel, Measurements(own_view(_thinned(channel), cl), cl, {}))
    if level.error > _GOOD_ALONE:
        joint = _fit(channel, _with_others(channel, others, cl))
        level = min(level, joint, key=lambda found: found.error)
    if level.error > _WORST:
        raise InputError(
            f"{channel.name}: its noise level cannot be fitted, since the sky outweighs the noise "
            "at all of its scales, and no map that overlaps it tells them apart. State the noise, "
            "as in `noise: {sigma: ...}`, or add another map of that sky."
        )
    noise = channel.noise.scaled(level.factor)
    rms = float(np.sqrt(np.median(noise.diagonal())))
    log.log(
        logging.WARNING if level.error > 0.1 else logging.INFO,
        "%s: the noise is %.4g uK a pixel, +- %.1f%%, from %s",
        *(channel.name, rms, 100 * level.error, ", ".join(level.helpers) or "its own small scales"),
    )
    record = {"factor": level.factor, "rms_uk": rms, "relative_error": level.error}
    provenance = channel.provenance | {"noise_fit": record}
    return replace(channel, noise=noise, fitted_with=level.helpers, provenance=provenance)


def _thinned(channel: Channel) -> Channel:
    """A map at its full resolution, but if it is huge, only tiles spread over its footprint."""
    tiles = HealpixPixels(nside=4, frame="galactic")
    if (every := channel.size // (4 * MOST_PIXELS)) > 1:
        tile = np.concatenate(
            [tiles.cells_at(block.vectors()) for block in channel.pixels.blocks()]
        )
        channel = channel.take(np.isin(tile, np.unique(tile)[::every]))
    return simplified(channel, coarsen=False)


def _with_others(channel: Channel, others: Sequence[Channel], cl: Vector) -> Measurements:
    maps = [simplified(m) for m in in_order([channel, *others])]
    groups = overlapping(maps) if len(maps) > 1 else []
    mine = [group for group in groups if any(m.name == channel.name for m in group)]
    views = [view for group in mine for view in views_of(group, cl, with_cmb=True)]
    return Measurements(views, cl, {})


def _fit(channel: Channel, measurements: Measurements) -> _Level:
    """The CMB is in this likelihood, since two maps' difference cannot say whose the noise is."""
    maps = measurements.maps
    if channel.name not in (m.name for m in maps):
        return _Level(1.0, np.inf, ())
    powers = measurements.powers()
    unknown = (m.name for m in maps if m.fitted_with is not None)
    priors = known_noise(maps) | {n: Prior(_highest(n, powers), _UNKNOWN) for n in unknown}
    frequencies = [m.frequency_ghz for m in maps if m.frequency_ghz is not None]
    candidates = (
        with_correlation(automatic(frequencies), maps) if len(frequencies) == len(maps) else []
    )
    likelihood = Likelihood(powers, accuracy=0.02, with_cmb=True)
    model = Model.fitted(likelihood, candidates, [noise_term(priors), ALIASING, CMB])
    helpers = tuple(sorted(m.name for m in maps if m.name != channel.name))
    return _Level(*model.noise[channel.name], helpers)


def _highest(name: str, powers: Sequence[Powers]) -> float:
    """The ln of the factor at which the noise is all that other maps do not explain."""
    ratios = []
    for own in (p for p in powers if name in p.view.names):
        c, cells = own.view.names.index(name), own.modes >= np.median(own.modes)
        left = 1 / (np.linalg.pinv(own.observed[cells], hermitian=True)[:, c, c] + 1e-300)
        ratios.append(np.min(left / own.noise[cells, c, c]))
    return float(np.log(min(ratios)) / 2)
