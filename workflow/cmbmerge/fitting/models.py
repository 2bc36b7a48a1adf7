"""The steps from measurements to a model: a uniform fit, templates, and the choice of components."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmbmerge.fitting.components import Candidate, automatic
from cmbmerge.fitting.instrument_terms import ALIASING, noise_term
from cmbmerge.fitting.likelihood import Likelihood, Prior, Solution, Term
from cmbmerge.fitting.maps import band_count
from cmbmerge.fitting.measurements import Measurements
from cmbmerge.fitting.powers import Powers
from cmbmerge.fitting.templates import profile_of, E
from cmbmerge.model.channel import Channel
from cmbmerge.model.foregrounds import Foreground

_STATED_NOISE = 0.1  # the width of the prior on the ln of a factor on a noise rms
_DETECTION = 16.0  # the gain in -2 ln(likelihood) by which foregrounds show themselves at all
_ADMISSION = 8.0  # and that by which an optional component does
_ZONES = int(E("ZONES",2))
_TEMPLATE_L = 60  # about the scale that templates are made from


@dataclass(frozen=True)
class Model:
    """Components and instrument terms, fitted to the powers of a likelihood."""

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
        """From the values of `start`, and with all free amplitudes scaled to suit the data."""
        terms = [*(candidate.term for candidate in candidates), *others]
        known = start.solution.values if start else {}

        def scaled(shift: float) -> dict[str, dict[str, float]]:
            values = dict(known)
            for candidate in candidates:
                own = {k: p.mean for k, p in candidate.priors.items()}
                own |= known.get(candidate.part.name, {})
                if "amplitude" in own:
                    values[candidate.part.name] = own | {"amplitude": own["amplitude"] + shift}
            return values

        shifts = sorted(range(-3, 4) if start else range(-6, 11), key=abs)
        best = min(map(scaled, shifts), key=lambda values: likelihood.misfit(terms, values))
        return cls(likelihood, candidates, others, likelihood.maximize(terms, best))

    @property
    def foregrounds(self) -> tuple[Foreground, ...]:
        return tuple(c.at(self.solution.values[c.part.name]) for c in self.candidates)

    @property
    def noise(self) -> dict[str, tuple[float, float]]:
        """The factor on each map's noise rms, and its relative error."""
        values, errors = self.solution.values["(noise)"], self.solution.errors["(noise)"]
        return {name: (float(np.exp(values[name])), float(errors[name])) for name in values}

    def expected(self, powers: Powers) -> np.ndarray:
        terms = [*(candidate.term for candidate in self.candidates), *self.others]
        return np.sum([t.expected(self.solution.values[t.name], powers) for t in terms], axis=0)

    def guessed(self) -> list[str]:
        """The parameters whose errors are nearly as wide as their priors."""
        found = []
        for candidate in self.candidates:
            errors = self.solution.errors[candidate.part.name]
            keys = [k for k, prior in candidate.priors.items() if errors[k] > 0.7 * prior.width]
            found += [f"{candidate.part.name} ({', '.join(keys)})"] if keys else []
        return found

    def describe(self, name: str) -> str:
        """A line for the log."""
        candidate = next(c for c in self.candidates if c.part.name == name)
        values, errors = self.solution.values[name], self.solution.errors[name]
        shown = (candidate.describe(key, values[key], errors[key]) for key in values)
        return f"{name}: {', '.join(shown) or 'fixed'}"

    def without(self, dropped: Sequence[Candidate]) -> Model:
        kept = [c for c in self.candidates if not any(c is other for other in dropped)]
        return Model.fitted(self.likelihood, kept, self.others, self)


def noise_priors(maps: Sequence[Channel]) -> dict[str, Prior]:
    """Room for each noise level to be a little off, lest that be taken for a foreground."""
    return {channel.name: Prior(0, _STATED_NOISE) for channel in maps}


def listed_model(
    measurements: Measurements, candidates: Sequence[Candidate], noise: Mapping[str, Prior]
) -> Model:
    """The free parameters of a given list of components."""
    profiles = [candidate.part.profile for candidate in candidates]
    likelihood = Likelihood(measurements.powers(profiles, zones=4))
    return Model.fitted(likelihood, candidates, [noise_term(noise), ALIASING])


def automatic_model(measurements: Measurements, noise: Mapping[str, Prior]) -> Model:
    """The components that the frequencies call for, with templates where the data show some."""
    candidates = automatic([channel.frequency_ghz or 0 for channel in measurements.maps])
    likelihood = Likelihood(measurements.powers(), accuracy=E("ACC",0.05))
    model = Model.fitted(likelihood, candidates, [noise_term(noise), ALIASING])
    empty = model.without(candidates)
    if empty.solution.misfit - model.solution.misfit < _DETECTION:
        return empty
    for _ in range(int(E("ROUNDS",1))):
        model = _with_templates(model, measurements)
    for candidate in [c for c in model.candidates if c.optional]:
        simpler = model.without([candidate])
        if simpler.solution.misfit - model.solution.misfit < _ADMISSION:
            model = simpler
    return model


def _with_templates(model: Model, measurements: Measurements) -> Model:
    def merit(powers: Powers) -> tuple[float, bool]:
        view = powers.view
        sky = view.pixels.size * view.pixels.area
        return sky * (band_count(view.maps) - 1), view.edges[0] <= _TEMPLATE_L < view.edges[-1]

    powers = max(model.likelihood.powers, key=merit)
    families: dict[str | None, list[Foreground]] = {}
    # Two bands have one difference, and so one template.
    single = band_count(powers.maps) < 3 or E("SINGLE",0)
    family = [c.family and ("all" if single else c.family) for c in model.candidates]
    for name, part in zip(family, model.foregrounds, strict=True):
        families.setdefault(name, []).append(part)
    total = model.expected(powers)
    profiles = {name: profile_of(parts, powers, total) for name, parts in families.items() if name}
    if not any(profiles.values()):
        return model
    candidates = [
        replace(candidate, part=replace(candidate.part, profile=profiles.get(name or "")))
        for name, candidate in zip(family, model.candidates, strict=True)
    ]
    likelihood = Likelihood(measurements.powers(list(profiles.values()), _ZONES), accuracy=E("ACC",0.05))
    return Model.fitted(likelihood, candidates, model.others, model)
