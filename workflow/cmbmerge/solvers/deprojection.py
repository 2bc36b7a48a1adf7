"""The sky's monopole and dipole, and each channel's offsets, as columns of the stacked data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg

from cmbmerge.arrays import Matrix, Vector
from cmbmerge.linalg.operators import BlockOperator
from cmbmerge.linalg.projection import gram_schmidt
from cmbmerge.model.channel import Channel
from cmbmerge.model.offsets import Offsets
from cmbmerge.sphere import transforms
from cmbmerge.sphere.frames import rotate
from cmbmerge.sphere.pixels import HealpixPixels

SKY = slice(0, 4)
"""The columns of the sky's monopole and dipole; those of the offsets follow."""

_CANCELLED = 1e-7  # the share of a pattern's norm, below which an operator has removed it
_DEPENDENT = 1e-9  # and that below which the other patterns hold it
_LARGE = 100_000  # pixels, above which a HEALPix map's multipoles are transforms, not columns
_ELEMENTS = 2**20  # of a map's columns that are held at a time


class _Stored:
    """One channel's rows of P, as a matrix."""

    def __init__(self, channel: Channel) -> None:
        self._matrix = np.hstack([channel.response.low_multipoles(), channel.offset_columns()])
        self.width = self._matrix.shape[1]

    def apply(self, amplitudes: Vector) -> Vector:
        return self._matrix @ amplitudes

    def adjoint(self, data: Vector) -> Vector:
        return data @ self._matrix

    def roots(self) -> Iterator[Matrix]:
        yield _triangle(self._matrix)


class _OnRings:
    """The same for a large HEALPix map, as mixtures of 1, x, y, z and its templates."""

    def __init__(self, channel: Channel) -> None:
        self._response, self._offsets = channel.response, replace(channel.offsets, multipoles=())
        degrees, templates = np.array([0, 1, 1, 1]), channel.offsets.templates
        own = [np.eye(4)[:, degrees == ell] for ell in channel.offsets.multipoles]
        low = np.hstack([np.diag(channel.response.window(2)[degrees]), *own])
        self._mixing = linalg.block_diag(
            low, np.eye(0 if templates is None else templates.shape[1])
        )
        self._turn = linalg.block_diag(1, rotate(np.eye(3), "galactic", channel.pixels.frame).T)
        self.width = self._mixing.shape[1]

    def apply(self, amplitudes: Vector) -> Vector:
        mixed, templates = self._mixing @ amplitudes, self._offsets.templates
        values = transforms.low_field(self._turn @ mixed[SKY], self._response.pixels)
        return values if templates is None else values + templates @ mixed[SKY.stop :]

    def adjoint(self, data: Vector) -> Vector:
        low, templates = transforms.low_sums(data, self._response.pixels), self._offsets.templates
        rest = [] if templates is None else templates.T @ data
        return np.concatenate([low @ self._turn, rest]) @ self._mixing

    def roots(self) -> Iterator[Matrix]:
        height = max(_ELEMENTS // len(self._mixing), 4 * len(self._mixing))
        for start in range(0, self._response.size, height):
            rows = slice(start, start + height)
            part = replace(self._response, pixels=self._response.pixels.take(rows))
            columns = Offsets(multipoles=(0, 1), templates=self._offsets.take(rows).templates)
            yield _triangle(columns.columns(part)) @ self._mixing


class Patterns:
    """That matrix P, which is larger than the data and so is held only where it is small."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        parts = [_OnRings(c) if _is_large_healpix(c) else _Stored(c) for c in channels]
        rows = np.cumsum([0, *(channel.size for channel in channels)])
        columns = np.cumsum([SKY.stop, *(part.width - SKY.stop for part in parts)])
        self.size, self.width = int(rows[-1]), int(columns[-1])
        self._parts = [
            (slice(*here), np.r_[SKY, slice(*own)], part)
            for here, own, part in zip(pairwise(rows), pairwise(columns), parts, strict=True)
        ]

    def apply(self, amplitudes: Vector) -> Vector:
        """P c."""
        out = np.zeros(self.size)
        for rows, columns, part in self._parts:
            if amplitudes[columns].any():
                out[rows] = part.apply(amplitudes[columns])
        return out

    def adjoint(self, data: Vector) -> Vector:
        """P' y."""
        out = np.zeros(self.width)
        for rows, columns, part in self._parts:
            out[columns] += part.adjoint(data[rows])
        return out

    @cached_property
    def root(self) -> Matrix:
        """A small R with R' R = P' P, which keeps the digits that P' P would lose."""
        root = np.zeros((0, self.width))
        for _, columns, part in self._parts:
            for own in part.roots():
                piece = np.zeros((len(own), self.width))
                piece[:, columns] = own
                root = _triangle(np.vstack([root, piece]))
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
        kept = strength > _DEPENDENT
        return amplitudes / scale @ right[kept].T / strength[kept]

    def image(self, operator: BlockOperator, amplitudes: Matrix) -> tuple[Matrix, Matrix]:
        """Q and R, with orthonormal Q, of what `operator` makes of some patterns of unit norm."""
        images = ((operator.apply(self.apply(column)), _CANCELLED) for column in amplitudes.T)
        return gram_schmidt(images, operator.size, amplitudes.shape[1])

    def sparing(self, amplitudes: Matrix, channel: int) -> Matrix:
        """Those of offsets, rotated among themselves so that few of them touch one channel."""
        own = self._parts[channel][1][SKY.stop :]
        rotated = amplitudes @ np.linalg.qr(amplitudes[own].T, mode="complete")[0]
        rotated[own, own.size :] = 0
        return rotated

    def offsets(self) -> Matrix:
        """Amplitudes of an orthonormal basis of the offsets."""
        return self.orthonormal(np.eye(self.width)[:, SKY.stop :])


def _triangle(matrix: Matrix) -> Matrix:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _is_large_healpix(channel: Channel) -> bool:
    on_rings = channel.response.is_map and isinstance(channel.pixels, HealpixPixels)
    return on_rings and channel.size > _LARGE
