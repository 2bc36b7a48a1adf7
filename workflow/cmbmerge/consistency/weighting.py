"""Inverse-variance weights with offsets projected out, without any n x n matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy import linalg

from cmbmerge.arrays import Index, Matrix, Vector
from cmbmerge.consistency.null import indefinite
from cmbmerge.model.offsets import orthonormal


class Patterns(ABC):
    """The offsets, as the `count` independent columns of a matrix T."""

    count: int

    @abstractmethod
    def gram(self, weights: Vector) -> Matrix:
        """T' W T."""

    @abstractmethod
    def overlaps(self, values: Vector) -> Vector:
        """T' v."""

    @abstractmethod
    def field(self, amplitudes: Vector) -> Vector:
        """T c, as a new array."""

    @abstractmethod
    def rows(self, rows: Index) -> Matrix:
        """Some rows of T."""


class Columns(Patterns):
    """Offsets that are held as a matrix."""

    def __init__(self, columns: Matrix) -> None:
        self.basis = orthonormal(columns)
        self.count = self.basis.shape[1]

    def gram(self, weights: Vector) -> Matrix:
        return (self.basis.T * weights) @ self.basis

    def overlaps(self, values: Vector) -> Vector:
        return values @ self.basis

    def field(self, amplitudes: Vector) -> Vector:
        return self.basis @ amplitudes

    def rows(self, rows: Index) -> Matrix:
        return self.basis[rows]


class Weighting:
    """N^-1 = W - U U', for W = diag(1 / `variance`) and U = W T `mixing`. Overwrites `variance`."""

    def __init__(self, variance: Vector, patterns: Patterns) -> None:
        if variance.min() <= 0:
            raise indefinite()
        self.weights = np.reciprocal(variance, out=variance)
        self.patterns = patterns
        self.dof = variance.size - patterns.count
        self.mixing = linalg.inv(linalg.cholesky(patterns.gram(self.weights)))

    def residual(self, values: Vector) -> Vector:
        """`values` less the offsets that fit them best, as a new array."""
        fit = self.mixing @ (self.patterns.overlaps(self.weights * values) @ self.mixing)
        result = self.patterns.field(-fit)
        result += values
        return result

    def solve(self, values: Vector) -> Vector:
        """N^-1 z."""
        result = self.residual(values)
        result *= self.weights
        return result


def projected_moments(
    trace: float, square: float, inner: Matrix, outer: float
) -> tuple[float, float]:
    """The null mean and variance of q, tr N^-1 S and 2 tr (N^-1 S)^2, for N^-1 = W - U U'.

    They follow from `trace` = tr W S, `square` = tr (W S)^2 = w' (S o S) w, `inner` = U' S U and
    `outer` = tr U' S W S U.
    """
    return float(trace - np.trace(inner)), float(2 * (square - 2 * outer + np.sum(inner**2)))
