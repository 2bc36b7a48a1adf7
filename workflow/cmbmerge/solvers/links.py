"""Linear maps of the stacked data, put together from pieces that each read one channel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from cmbmerge.arrays import AnyMatrix, Index, Matrix, Vector
from cmbmerge.model.response import Response
from cmbmerge.solvers.patterns import Patterns
from cmbmerge.threads import in_parallel

_STRETCH = 2**16  # numbers that stay in the cache


class Carrier(Protocol):
    """A linear map from one channel's data."""

    def apply(self, values: Vector) -> Vector: ...
    def adjoint(self, values: Vector) -> Vector: ...
    def matrix(self) -> AnyMatrix: ...


@dataclass(frozen=True)
class Explicit:
    """A carrier that is a matrix."""

    values: AnyMatrix

    def apply(self, values: Vector) -> Vector:
        return self.values @ values

    def adjoint(self, values: Vector) -> Vector:
        return values @ self.values

    def matrix(self) -> AnyMatrix:
        return self.values


@dataclass(frozen=True)
class Mixed:
    """A carrier to the points of a response, followed by that response's weighted sums."""

    carrier: Carrier
    response: Response

    def apply(self, values: Vector) -> Vector:
        return self.response.mix(self.carrier.apply(values))

    def adjoint(self, values: Vector) -> Vector:
        return self.carrier.adjoint(self.response.unmix(values))

    def matrix(self) -> AnyMatrix:
        return self.response.mix(self.carrier.matrix())


@dataclass(frozen=True)
class Link:
    """`carrier` (None copies) of some `columns` of the input, added with `sign` to some `rows`."""

    rows: slice | Index
    columns: slice | Index
    carrier: Carrier | None
    sign: float = 1.0


class Linked:
    """The sum of `links`, from `width` numbers to `size`."""

    def __init__(self, size: int, width: int, links: Sequence[Link]) -> None:
        self.size, self.width, self.links = size, width, tuple(links)

    def apply(self, data: Vector) -> Vector:
        out = np.zeros(self.size)
        for link in self.links:
            part = data[link.columns]
            if part.any():
                add_scaled(
                    out, link.rows, link.carrier.apply(part) if link.carrier else part, link.sign
                )
        return out

    def adjoint(self, values: Vector) -> Vector:
        out = np.zeros(self.width)
        for link in self.links:
            part = values[link.rows]
            add_scaled(
                out, link.columns, link.carrier.adjoint(part) if link.carrier else part, link.sign
            )
        return out

    def image_of(self, patterns: Patterns, amplitudes: Matrix) -> tuple[Matrix, Matrix]:
        """Q and R, with orthonormal Q, such that Q R is the map of some patterns of unit norm."""
        count = amplitudes.shape[1]
        basis, factor, rank = np.empty((self.size, count), order="F"), np.zeros((count, count)), 0
        for i, column in enumerate(amplitudes.T):
            image = self.apply(patterns.apply(column))
            for _ in range(2):  # a second pass restores the digits that the first one lost
                known = image @ basis[:, :rank]
                image -= basis[:, :rank] @ known
                factor[:rank, i] += known
            if (norm := np.linalg.norm(image)) > 1e-7:
                basis[:, rank], factor[rank, i], rank = image / norm, norm, rank + 1
        return basis[:, :rank], factor[:rank]

    @cached_property
    def _matrices(self) -> list[AnyMatrix | None]:
        return [link.carrier.matrix() if link.carrier else None for link in self.links]

    def times(self, matrix: Matrix) -> Matrix:
        """The map of all columns of a matrix, through the carriers' dense forms."""
        out = np.zeros((self.size, matrix.shape[1]))
        for link, carrier in zip(self.links, self._matrices, strict=True):
            part = matrix[link.columns]
            add_scaled(out, link.rows, part if carrier is None else carrier @ part, link.sign)
        return out


def add_scaled(out: Matrix, rows: slice | Index, values: Matrix, factor: float) -> None:
    """out[rows] += factor * values, for a stretch of a vector with no large temporary."""
    if not isinstance(rows, slice) or out.ndim > 1:
        out[rows] += values if factor == 1 else factor * values
        return

    def add(start: int) -> None:
        part = slice(start, start + _STRETCH)
        out[rows][part] += values[part] if factor == 1 else factor * values[part]

    in_parallel(add, range(0, len(values) if factor else 0, _STRETCH))
