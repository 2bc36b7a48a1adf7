"""The Wishart likelihood of measured powers, for a model that is a sum of terms."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy import linalg

from cmbmerge.arrays import Matrix, Vector
from cmbmerge.fitting.powers import Powers

_STEP = 1e-5
_MOST_ITERATIONS = 100
_ENOUGH = 0.02  # a gain in -2 ln(posterior) that is not worth another iteration


@dataclass(frozen=True)
class Prior:
    """A Gaussian of this `mean` and `width`. Priors with `shared` > 0 also move together by it."""

    mean: float
    width: float
    shared: float = 0.0


@dataclass(frozen=True, eq=False)
class Term:
    """A part of the covariance: `expected(parameters, powers)` is (cells, maps, maps)."""

    name: str
    expected: Callable[[Mapping[str, float], Powers], Matrix]
    priors: Mapping[str, Prior] = field(default_factory=dict)


@dataclass(frozen=True)
class Solution:
    """The most probable `values` and their `errors`, by term and parameter.

    `misfit` is -2 ln(likelihood) there, up to a constant.
    """

    values: dict[str, dict[str, float]]
    errors: dict[str, dict[str, float]]
    misfit: float


class Likelihood:
    """Of the contrasts between maps, which hold no CMB; `with_cmb`, of the maps themselves.

    No cell is trusted to better than the fraction `accuracy`. Otherwise the smallest scales, by
    their sheer number of modes, would decide everything about a model that is only approximate.
    """

    def __init__(
        self, powers: Sequence[Powers], *, accuracy: float = 0.05, with_cmb: bool = False
    ) -> None:
        self.powers = powers
        self._bases = [np.eye(len(p.maps)) if with_cmb else p.contrasts for p in powers]
        self._observed = [z @ p.observed @ z.T for z, p in zip(self._bases, powers, strict=True)]
        self._modes = [1 / (1 / p.modes + accuracy**2 / 2) for p in powers]

    def _expected(self, term: Term, values: Vector) -> list[Matrix]:
        named = dict(zip(term.priors, values, strict=True))
        pairs = zip(self._bases, self.powers, strict=True)
        return [z @ term.expected(named, powers) @ z.T for z, powers in pairs]

    def _misfit(self, parts: Sequence[list[Matrix]]) -> tuple[float, list[Matrix]]:
        """-2 ln(likelihood), and the matrices that whiten each cell."""
        misfit, whiteners = 0.0, []
        for observed, modes, *terms in zip(self._observed, self._modes, *parts, strict=True):
            total = np.sum(terms, axis=0)
            try:
                root = np.linalg.cholesky(total * (1 + 1e-12 * np.eye(total.shape[-1])))
            except np.linalg.LinAlgError:
                return np.inf, []
            inverse = np.linalg.inv(root)
            trace = np.einsum("cab,cab->c", inverse @ observed, inverse)
            misfit += modes @ (trace + 2 * np.log(np.einsum("caa->ca", root)).sum(axis=1))
            whiteners.append(inverse)
        return (misfit if np.isfinite(misfit) else np.inf), whiteners

    def _whitened(self, matrices: Sequence[Matrix], whiteners: list[Matrix]) -> Vector:
        """All cells in one vector, scaled so that its dot products are Fisher's."""
        cells = zip(matrices, whiteners, self._modes, strict=True)
        return np.concatenate(
            [(w @ m @ w.mT * np.sqrt(n / 2)[:, None, None]).ravel() for m, w, n in cells]
        )

    def _linearized(
        self, terms: Sequence[Term], values: list[Vector], parts: list[list[Matrix]]
    ) -> tuple[Matrix, Vector]:
        """The Fisher matrix, and the gradient of ln(likelihood)."""
        whiteners, rows = self._misfit(parts)[1], []
        for term, own, part in zip(terms, values, parts, strict=True):
            for step in _STEP * np.eye(own.size):
                moved = zip(self._expected(term, own + step), part, strict=True)
                rows.append(self._whitened([(a - b) / _STEP for a, b in moved], whiteners))
        residuals = [observed - sum(t) for observed, *t in zip(self._observed, *parts, strict=True)]
        jacobian = np.array(rows)
        return jacobian @ jacobian.T, jacobian @ self._whitened(residuals, whiteners)

    def misfit(self, terms: Sequence[Term], values: Mapping[str, Mapping[str, float]]) -> float:
        """-2 ln(likelihood); a parameter that is not in `values` has its prior's mean."""
        return self._misfit([self._expected(term, _start(term, values)) for term in terms])[0]

    def maximize(
        self, terms: Sequence[Term], start: Mapping[str, Mapping[str, float]] | None = None
    ) -> Solution:
        """The peak of the posterior, by Fisher scoring with Levenberg's damping."""
        priors = [prior for term in terms for prior in term.priors.values()]
        mean, width, shared = np.array([(p.mean, p.width, p.shared) for p in priors]).T
        precision = np.linalg.inv(np.diag(width**2) + np.outer(shared, shared))
        cuts = list(pairwise(np.cumsum([0, *(len(term.priors) for term in terms)])))

        def evaluate(x: Vector) -> tuple[float, float, list[list[Matrix]]]:
            with np.errstate(all="ignore"):  # a wild step is simply turned down
                parts = [self._expected(t, x[a:b]) for t, (a, b) in zip(terms, cuts, strict=True)]
                misfit = self._misfit(parts)[0]
            return misfit + (x - mean) @ precision @ (x - mean), misfit, parts

        x = np.concatenate([_start(term, start or {}) for term in terms])
        (cost, misfit, parts), damping = evaluate(x), 1.0
        stride = np.minimum(width, 1)
        for _ in range(_MOST_ITERATIONS):
            fisher, gradient = self._linearized(terms, [x[a:b] for a, b in cuts], parts)
            fisher, gradient = fisher + precision, gradient - precision @ (x - mean)
            if gradient @ linalg.cho_solve(linalg.cho_factor(fisher), gradient) < _ENOUGH:
                break
            while damping < 1e15:
                step = np.linalg.solve(fisher + np.diag(damping / stride**2), gradient)
                if np.abs(step / stride).max() < 2 and (trial := evaluate(x + step))[0] < cost:
                    break
                damping *= 4
            else:
                break
            x, (cost, misfit, parts), damping = x + step, trial, max(damping / 8, 1e-3)

        def named(numbers: Vector) -> dict[str, dict[str, float]]:
            pairs = zip(terms, cuts, strict=True)
            return {t.name: dict(zip(t.priors, numbers[a:b], strict=True)) for t, (a, b) in pairs}

        return Solution(named(x), named(np.sqrt(np.diagonal(np.linalg.inv(fisher)))), misfit)


def _start(term: Term, values: Mapping[str, Mapping[str, float]]) -> Vector:
    known = values.get(term.name, {})
    return np.array([known.get(key, prior.mean) for key, prior in term.priors.items()], float)
