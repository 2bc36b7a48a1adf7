"""Equation ComboEq3 in general: a first guess, less the part of its error that contrasts reveal.

    x = B y - Cov(B y - x, z) Cov(z)^-1 z,   z = Z y

The CMB cancels in z, so x is unbiased however loosely Cov(z)^-1 z is solved. Both solvers use
the same B and Z; the dense one also gives the covariance of x.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from cmbmerge.arrays import Matrix, Vector
from cmbmerge.combination.first_guess import contrasts, first_guess
from cmbmerge.combination.gauge import fix_gauge, multipole_basis
from cmbmerge.combination.problem import Problem
from cmbmerge.model.dataset import SkyMap
from cmbmerge.model.offsets import orthonormal, project_out
from cmbmerge.model.response import signal_covariance
from cmbmerge.solvers.contrasts import by_sharpness


@dataclass(frozen=True)
class Corrected:
    """A map before its unmeasured modes are fixed; v = Z' Cov(z)^-1 z; and how the solve went."""

    values: Vector
    weighted_residual: Vector
    chi2: float
    iterations: int
    residual: float


class Correction:
    """The estimator, which can be applied to the data and to simulations of them."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.covariance = problem, problem.covariance
        self.guess = first_guess(problem)
        self.contrasts = contrasts(problem, self.guess)
        # Multipoles that nothing measures are fitted to one channel, and the rest follow it.
        self._anchor = by_sharpness(problem.channels)[0]
        self.basis, self._amplitudes, null = self._split_offsets()
        self.null_modes = self._guess_of(null)

    def _offsets(self, c: int) -> Matrix:
        channel, dropped = self.problem.channels[c], self.problem.removed
        offsets = channel.offsets.without(dropped) if c == self._anchor else channel.offsets
        return orthonormal(offsets.columns(channel.response))

    def _split_offsets(self) -> tuple[Matrix, Matrix, Matrix]:
        """A basis Q of the offsets in z, the amplitudes that give Q, and those that z misses."""
        slices = enumerate(self.covariance.slices)
        seen = np.hstack([self.contrasts.of_columns(rows, self._offsets(c)) for c, rows in slices])
        if seen.size == 0:
            return seen[:, :0], np.zeros((seen.shape[1], 0)), np.eye(seen.shape[1])
        squares, directions = linalg.eigh(seen.T @ seen)
        known = squares > 1e-11
        amplitudes = directions[:, known] / np.sqrt(squares[known])
        basis = seen @ amplitudes
        polish = linalg.inv(linalg.cholesky(basis.T @ basis))  # the Gram matrix lost some digits
        del seen
        return basis @ polish, amplitudes @ polish, directions[:, ~known]

    def _offsets_of(self, amplitudes: Vector) -> Vector:
        """U c, in the stacked data."""
        out, start = np.zeros(self.covariance.size), 0
        for c, rows in enumerate(self.covariance.slices if amplitudes.any() else ()):
            columns = self._offsets(c)
            out[rows] = columns @ amplitudes[start : start + columns.shape[1]]
            start += columns.shape[1]
        return out

    def _guess_of(self, amplitudes: Matrix) -> Matrix:
        """B U c for each column c."""
        maps = [self.guess.apply(self._offsets_of(column)) for column in amplitudes.T]
        return np.reshape(maps, (len(maps), self.guess.size)).T

    def _anchored(self, data: Vector) -> Vector:
        """`data`, changed in place, less the anchor's best fit of the removed multipoles."""
        rows, anchor = self.covariance.slices[self._anchor], self.problem.channels[self._anchor]
        free = tuple(ell for ell in self.problem.removed if ell in anchor.offsets.multipoles)
        data[rows] = project_out(data[rows], multipole_basis(anchor.response, free))
        return data

    def map_of(self, data: Vector, solved: Vector) -> tuple[Vector, Vector]:
        """The map and v, given Cov(z)^-1 z or any approximation to it."""
        weighted = self.contrasts.adjoint(solved)
        rest = self.covariance.apply(weighted)
        np.subtract(data, rest, out=rest)
        if self.basis.size:
            rest -= self._offsets_of(self._amplitudes @ (self.contrasts.apply(rest) @ self.basis))
        sky = self.problem.target.apply(
            self.covariance.signal_part(weighted), self.covariance.frame
        )
        sky += self.guess.apply(rest)
        return sky, weighted

    def apply(
        self,
        data: Vector,
        tolerance: float,
        *,
        label: str | None = None,
        watch: Callable[[Vector], None] | None = None,
    ) -> Corrected:
        """The estimate from stacked `data`, which is changed, by conjugate gradients."""
        data = self._anchored(data)
        z = self.contrasts.apply(data)
        limit = self.problem.settings.max_iterations
        solution = self.contrasts.solve(
            z, self.basis, tolerance=tolerance, max_iterations=limit, label=label, watch=watch
        )
        chi2 = float(project_out(z, self.basis) @ solution.values)
        del z
        values, weighted = self.map_of(data, solution.values)
        return Corrected(values, weighted, chi2, solution.iterations, solution.residual)

    def iterative(self) -> SkyMap:
        """The map of the real data, without errors."""
        problem = self.problem
        result = self.apply(
            self.covariance.data(), problem.settings.tolerance, label=problem.dataset.name
        )
        details = {"iterations": result.iterations, "residual": result.residual}
        sky = self._finish(result.values, None, result.weighted_residual, result.chi2)
        return replace(sky, details=sky.details | details)

    def dense(self) -> SkyMap:
        """The map of the real data with its covariance, by a Cholesky factorization."""
        problem, guess, contrast = self.problem, self.guess, self.contrasts
        target, data = problem.target, self._anchored(self.covariance.data())
        total = self.covariance.dense()
        root = contrast.times(contrast.times(total).T)
        cross = np.vstack(
            [signal_covariance(c.response, target, problem.cl) for c in problem.channels]
        )
        error = guess.times(total).T - cross  # Cov(y, B y - x)
        del total
        covariance = guess.times(error) - guess.times(cross).T
        covariance += signal_covariance(target, target, problem.cl)
        values, solved, z = guess.apply(data), np.zeros(0), contrast.apply(data)
        if z.size:
            root = self.covariance.factor(root)
            stacked = np.column_stack([z, self.basis, contrast.times(error)])
            stacked = linalg.solve_triangular(root, stacked, lower=True, overwrite_b=True)
            white, offsets, error = np.split(stacked, [1, 1 + self.basis.shape[1]], axis=1)
            offsets, triangle = np.linalg.qr(offsets)
            spread = self._guess_of(self._amplitudes) @ np.linalg.inv(triangle) - error.T @ offsets
            values -= white[:, 0] @ error + spread @ (white[:, 0] @ offsets)
            covariance += spread @ spread.T - error.T @ error
            solved = linalg.solve_triangular(
                root, project_out(white[:, 0], offsets), lower=True, trans="T"
            )
        covariance = (covariance + covariance.T) / 2
        return self._finish(values, covariance, contrast.adjoint(solved), float(z @ solved))

    def _finish(
        self, values: Vector, covariance: Matrix | None, weighted: Vector, chi2: float
    ) -> SkyMap:
        problem = self.problem
        sky = fix_gauge(
            problem.target, values, covariance, problem.removed, self.null_modes, problem.cl
        )
        return replace(
            sky,
            weighted_residual=weighted if problem.dataset.foregrounds else None,
            details={"chi2": chi2, "dof": self.contrasts.size - self.basis.shape[1]},
        )
