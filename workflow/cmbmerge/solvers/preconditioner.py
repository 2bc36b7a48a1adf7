"""The choice of an approximate inverse for the contrasts' covariance."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from cmbmerge.arrays import Vector
from cmbmerge.model.channel import Channel
from cmbmerge.model.harmonics import variance
from cmbmerge.solvers.blocks import Block
from cmbmerge.solvers.covariance import Covariance
from cmbmerge.solvers.harmonic_inverse import HarmonicInverse, same_sky
from cmbmerge.solvers.local_covariance import LocalCovariance
from cmbmerge.solvers.neighbour_inverse import NeighbourInverse
from cmbmerge.solvers.planning import neighbour_bytes


class Preconditioner:
    """Filters in l suit the whole sky. Where a cut or a profile spoils them, predictions from
    neighbouring pixels take their place, if those fit in memory and the `contrast` Z is given."""

    def __init__(
        self,
        covariance: Covariance,
        blocks: Sequence[Block],
        contrast: Callable[[Vector], Vector] | None,
    ) -> None:
        maps = [block for block in blocks if block.response.is_map]
        self._loose = [
            (block.rows, np.median(covariance.channels[block.channel].noise.diagonal()))
            for block in blocks
            if not block.response.is_map
        ]
        uniform = all(map(_suits_filters, covariance.channels))
        uniform &= not any(part.profile for part in covariance.foregrounds)
        self._parts: Sequence[HarmonicInverse | NeighbourInverse]
        if (
            contrast
            and maps
            and not uniform
            and neighbour_bytes([block.response.size for block in maps])
        ):
            self._parts = [NeighbourInverse(LocalCovariance(covariance, maps, contrast))]
        else:
            self._parts = [HarmonicInverse(covariance, group) for group in same_sky(maps)]

    def apply(self, residual: Vector) -> Vector:
        out = np.zeros_like(residual)
        for rows, level in self._loose:
            out[rows] = residual[rows] / level
        for part in self._parts:
            part.add_to(out, residual)
        return out


def _suits_filters(channel: Channel) -> bool:
    """Whether a channel covers the sky, with noise that was not smoothed along with it."""
    noise, area = channel.noise.stationary(channel.pixels.area), channel.pixels.area
    return channel.pixels.is_whole_sky and noise.white > 0.05 * area * variance(noise.spectrum)
