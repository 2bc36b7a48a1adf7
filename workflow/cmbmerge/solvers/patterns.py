"""The sky's monopole and dipole, and each channel's offsets, as columns of the stacked data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from cmbmerge.arrays import Matrix, Vector
from cmbmerge.model.channel import Channel
from cmbmerge.model.offsets import Offsets
from cmbmerge.model.response import Response

SKY = slice(0, 4)
"""The columns of the sky's monopole and dipole; those of the offsets follow."""

_ELEMENTS = 2**23  # of the columns that are held at a time


class Patterns:
    """That matrix P. It is made piece by piece when needed, since it is larger than the data."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        self._channels = channels
        self._edges = np.cumsum([SKY.stop, *map(_count, channels)])
        self.size, self.width = sum(channel.size for channel in channels), int(self._edges[-1])

    def _blocks(self, wanted: Vector | None = None) -> Iterator[tuple[slice, Vector, Matrix]]:
        """Rows, columns and values of each piece, or of those with any `wanted` column."""
        start = 0
        for c, channel in enumerate(self._channels):
            columns = np.r_[SKY, self._edges[c] : self._edges[c + 1]]
            if wanted is None or wanted[columns].any():
                for rows, response, offsets in _split(channel, _ELEMENTS // columns.size):
                    block = np.hstack([response.low_multipoles(), offsets.columns(response)])
                    yield slice(start + rows.start, start + rows.stop), columns, block
            start += channel.size

    def apply(self, amplitudes: Vector) -> Vector:
        """P c."""
        out = np.zeros(self.size)
        for rows, columns, block in self._blocks(amplitudes):
            out[rows] = block @ amplitudes[columns]
        return out

    def adjoint(self, data: Vector) -> Vector:
        """P' y."""
        out = np.zeros(self.width)
        for rows, columns, block in self._blocks():
            out[columns] += data[rows] @ block
        return out

    @cached_property
    def root(self) -> Matrix:
        """A small R with R' R = P' P, which keeps the digits that P' P would lose."""
        root = np.zeros((0, self.width))
        for _, columns, block in self._blocks():
            piece = np.zeros((min(block.shape), self.width))
            piece[:, columns] = np.linalg.qr(block, mode="r")
            root = np.linalg.qr(np.vstack([root, piece]), mode="r")
        return root

    def orthonormal(self, amplitudes: Matrix, floor: Vector | None = None) -> Matrix:
        """Combinations of the columns of `amplitudes` whose patterns are orthonormal.

        A pattern is dropped if it is negligible beside `floor`, by default its own norm.
        """
        patterns = self.root @ amplitudes
        scale = np.linalg.norm(patterns, axis=0) if floor is None else floor
        if not scale.any():
            return amplitudes[:, :0]
        scale = np.where(scale > 0, scale, 1)
        _, strength, right = linalg.svd(patterns / scale, full_matrices=False)
        kept = strength > 1e-9
        return amplitudes / scale @ right[kept].T / strength[kept]

    def offsets(self) -> Matrix:
        """Amplitudes of an orthonormal basis of the offsets."""
        each = np.eye(self.width)[:, SKY.stop :]
        return self.orthonormal(each) if each.size else each


def _count(channel: Channel) -> int:
    return next(offsets.columns(response).shape[1] for _, response, offsets in _split(channel, 1))


def _split(channel: Channel, height: int) -> Iterator[tuple[slice, Response, Offsets]]:
    """Consecutive rows of a map; any other channel whole."""
    response = channel.response
    if response.matrix is not None:
        yield slice(0, channel.size), response, channel.offsets
        return
    for start in range(0, channel.size, height):
        rows = slice(start, min(start + height, channel.size))
        yield rows, replace(response, pixels=response.pixels.take(rows)), channel.offsets.take(rows)
