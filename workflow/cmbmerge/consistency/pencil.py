"""The covariance of u - r v for every r, from explicit matrices."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmbmerge.arrays import Matrix, Vector
from cmbmerge.consistency.p_values import standardized
from cmbmerge.consistency.quadratic_test import Null, NullBuster, root_of
from cmbmerge.linalg import tiled
from cmbmerge.linalg.inverse import DiagonalInverse, projected_moments
from cmbmerge.linalg.matrices import added, diagonal_of
from cmbmerge.linalg.templates import Columns

_BATCH = 512  # columns that the template multiplies at once


@dataclass(frozen=True, eq=False, kw_only=True)
class Pencil:
    """K(r) = uu - r (uv + uv') + r^2 vv, with `offsets` projected out.

    Each of the three is a matrix or its diagonal; `uv` is None if it is zero. `multipoles` are
    the monopoles and dipoles in z, which only `solver` projects out.
    """

    uu: Matrix
    vv: Matrix
    uv: Matrix | None = None
    offsets: Matrix
    multipoles: Matrix | None = None

    @property
    def all_offsets(self) -> Matrix:
        return (
            self.offsets if self.multipoles is None else np.hstack([self.offsets, self.multipoles])
        )

    def covariance(self, r: float) -> Matrix:
        """K(r), as a new array."""
        total = added(self.uu, r**2 * self.vv)
        return total if self.uv is None else added(total, -r * (self.uv + self.uv.T))

    def null(self, r: float) -> Null:
        return Null(self.covariance(r), self.offsets, consume=True)

    def solver(self, r: float) -> Null | _Rotated:
        """Something whose `solve` is K(r)^-1, in O(n^2) for each new r where that is possible."""
        if self._diagonal is None:
            return self.null(r).without(self.all_offsets)
        return _Rotated(self._diagonal, r)

    def scan(self, gains: Vector, u: Vector, v: Vector, template: Matrix) -> tuple[Vector, Vector]:
        """nu and chi-square of u - r v for each r in `gains`."""
        if self._diagonal is not None:
            return self._diagonal.scan(gains, u, v, template)
        nu, chi2 = np.transpose(
            [NullBuster(self.null(r), template).measure(u - r * v) for r in gains]
        )
        return nu, chi2

    @cached_property
    def _diagonal(self) -> _Diagonal | None:
        """The same pencil in a basis in which it is diagonal, if there is one."""
        if all(part is None or part.ndim == 1 for part in (self.uu, self.uv, self.vv)):
            return _Diagonal(self, None, Columns(self.offsets))
        if self.uv is not None:
            return None
        ratio = diagonal_of(self.uu).sum() / max(diagonal_of(self.vv).sum(), 1e-300)
        balance = min(ratio, 1.0)  # so that rounding in vv does not swamp a small uu
        vv = np.diag(self.vv) if self.vv.ndim == 1 else self.vv
        values, basis = tiled.eigh(vv, root_of(added(self.uu, balance * vv), consume=True))
        values = np.maximum(values, 0)
        rotated = Pencil(
            uu=np.maximum(1 - balance * values, 1e-12),
            vv=values,
            offsets=basis.T @ self.offsets,
            multipoles=None if self.multipoles is None else basis.T @ self.multipoles,
        )
        return _Diagonal(rotated, basis, Columns(rotated.offsets))


@dataclass(frozen=True, eq=False)
class _Diagonal:
    """A diagonal pencil for the data `basis`' z."""

    pencil: Pencil
    basis: Matrix | None
    columns: Columns

    @cached_property
    def all_columns(self) -> Columns:
        return Columns(self.pencil.all_offsets)

    def rotate(self, values: Matrix) -> Matrix:
        return values if self.basis is None else self.basis.T @ values

    def weighting(self, r: float) -> DiagonalInverse:
        return DiagonalInverse(self.pencil.covariance(r), self.columns)

    def scan(self, gains: Vector, u: Vector, v: Vector, template: Matrix) -> tuple[Vector, Vector]:
        u, v = self.rotate(u), self.rotate(v)
        template = self.rotate(self.rotate(template).T)
        step = max(1, _BATCH // (self.columns.count + 1))
        batches = (gains[start : start + step] for start in range(0, len(gains), step))
        nu, chi2 = np.hstack([self._batch(batch, u, v, template) for batch in batches])
        return nu, chi2

    def _batch(self, gains: Vector, u: Vector, v: Vector, template: Matrix) -> Matrix:
        """Several r in one pass over the template, which is what takes the time."""
        weightings = [self.weighting(r) for r in gains]
        weights = np.array([each.weights for each in weightings])
        residuals = [each.residual(u - r * v) for each, r in zip(weightings, gains, strict=True)]
        rows = weights[:, None] * np.array(
            [
                [residual, *(self.columns.basis @ each.mixing).T]
                for each, residual in zip(weightings, residuals, strict=True)
            ]
        )
        products = (rows.reshape(-1, len(u)) @ template).reshape(rows.shape)
        forms = rows @ products.transpose(0, 2, 1)
        traces, squares = weights @ np.diagonal(template), _squared_forms(template, weights)
        outer = np.einsum("rki,rki,ri->r", products[:, 1:], products[:, 1:], weights)
        moments = map(projected_moments, traces, squares, forms[:, 1:, 1:], outer)
        nu = [standardized(q, *pair) for q, pair in zip(forms[:, 0, 0], moments, strict=True)]
        return np.array([nu, np.sum(rows[:, 0] * residuals, axis=1)])


@dataclass(frozen=True, eq=False)
class _Rotated:
    diagonal: _Diagonal
    r: float

    @cached_property
    def _weighting(self) -> DiagonalInverse:
        return DiagonalInverse(self.diagonal.pencil.covariance(self.r), self.diagonal.all_columns)

    def solve(self, values: Vector) -> Vector:
        solved = self._weighting.solve(self.diagonal.rotate(values))
        return solved if self.diagonal.basis is None else self.diagonal.basis @ solved


def _squared_forms(template: Matrix, weights: Matrix) -> Vector:
    """w' (S o S) w for each row w, from the lower triangle of S in blocks."""
    total, height = np.zeros(len(weights)), 128
    for start in range(0, len(template), height):
        stop = start + height
        block = np.square(template[start:stop, :stop])
        block[:, start:] /= 2
        total += 2 * np.sum((weights[:, :stop] @ block.T) * weights[:, start:stop], axis=1)
    return total
