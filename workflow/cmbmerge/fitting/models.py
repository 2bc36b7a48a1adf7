"""Components and instrument terms fitted to measured powers, and what can be said of the fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cmbmerge.arrays import Matrix
from cmbmerge.fitting.components import Candidate, describe
from cmbmerge.fitting.instrument_terms import NOISE
from cmbmerge.fitting.likelihood import Likelihood, Prior, Solution, Term, Values, completed
from cmbmerge.fitting.powers import Powers
from cmbmerge.model.foregrounds import Foreground

_SPATIAL = ("amplitude", "slope", "latitude_power")
_STRAINED = 3.5  # widths of its prior, by which a parameter is beyond belief
_GUESSED = 0.7  # the share of its prior's width that an unmeasured parameter keeps


@dataclass(frozen=True)
class Model:
    likelihood: Likelihood
    candidates: Sequence[Candidate]
    others: Sequence[Term]
    solution: Solution

    @classmethod
    def fitted(
        cls,
        likelihood: Likelihood,
        candidates: Sequence[Candidate],
        others: Sequence[Term],
        start: Model | None = None,
    ) -> Model:
        """Start from the values of `start`, with all free amplitudes scaled to suit the data."""
        terms = [*(candidate.term for candidate in candidates), *others]
        known = completed(terms, start.solution.values if start else {})

        def scaled(shift: float) -> Values:
            free = (c.name for c in candidates if "amplitude" in c.priors)
            return known | {
                n: known[n] | {"amplitude": known[n]["amplitude"] + shift} for n in free
            }

        shifts = sorted(range(-2, 3) if start else range(-6, 11), key=abs)
        best = min(map(scaled, shifts), key=lambda values: likelihood.misfit(terms, values))
        return cls(likelihood, candidates, others, likelihood.maximize(terms, best))

    @property
    def foregrounds(self) -> tuple[Foreground, ...]:
        return tuple(candidate.at(self.solution.values) for candidate in self.candidates)

    @property
    def noise(self) -> dict[str, tuple[float, float]]:
        """The factor on each map's noise rms, and its relative error."""
        values, errors = self.solution.values[NOISE], self.solution.errors[NOISE]
        return {name: (float(np.exp(values[name])), errors[name]) for name in values}

    def expected(self, powers: Powers) -> Matrix:
        """The covariance of each cell, but for the CMB that cancels."""
        terms = [*(candidate.term for candidate in self.candidates), *self.others]
        return np.sum([term.expected(self.solution.values, [powers])[0] for term in terms], axis=0)

    def guessed(self) -> list[str]:
        """The parameters whose errors are nearly as wide as their priors."""
        return self._where(lambda key, prior, value, error: error > _GUESSED * prior.width)

    def strained(self) -> list[str]:
        """The parameters of the spectra that the data have pulled far outside their priors."""

        def holds(key: str, prior: Prior, value: float, error: float) -> bool:
            pull = (prior.mean - value) / prior.width
            # A spectrum that is the same everywhere is no cause for doubt.
            return key not in _SPATIAL and (pull if key == "coherence" else abs(pull)) > _STRAINED

        return self._where(holds)

    def _where(self, holds: Callable[[str, Prior, float, float], bool]) -> list[str]:
        found, values, errors = [], self.solution.values, self.solution.errors
        for c in (candidate for candidate in self.candidates if type(candidate) is Candidate):
            keys = [
                k for k, p in c.priors.items() if holds(k, p, values[c.name][k], errors[c.name][k])
            ]
            found += [f"{c.name} ({', '.join(keys)})"] if keys else []
        return found

    def lines(self) -> list[str]:
        """The fitted parameters of each component, for the log."""
        values, errors = self.solution.values, self.solution.errors
        return [
            f"{c.name}: "
            + ", ".join(describe(key, values[c.name][key], errors[c.name][key]) for key in c.priors)
            for c in self.candidates
            if c.priors
        ]
