"""`foregrounds: auto`: a uniform fit, templates from it, and the components that the data need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cmbmerge.fitting.catalogue import automatic, with_correlation
from cmbmerge.fitting.components import Candidate
from cmbmerge.fitting.likelihood import Likelihood, Term
from cmbmerge.fitting.maps import band_count
from cmbmerge.fitting.measurements import Measurements
from cmbmerge.fitting.models import Model
from cmbmerge.fitting.powers import Powers
from cmbmerge.fitting.templates import low_and_high
from cmbmerge.model.foregrounds import Profile

_DETECTION = 12.0  # the gain in -2 ln(posterior) by which foregrounds show themselves at all
_ADMISSION = 8.0  # and that by which an optional component does
_TEMPLATE_L = 60  # about the scale that templates are made from


def automatic_model(measurements: Measurements, others: Sequence[Term]) -> Model:
    """The model has no components if noise alone describes the differences between the bands."""
    maps, likelihood = measurements.maps, Likelihood(measurements.powers())
    possible = automatic([channel.frequency_ghz or 0 for channel in maps])

    def fitted(chosen: Sequence[Candidate], start: Model | None) -> Model:
        return Model.fitted(likelihood, with_correlation(chosen, maps), others, start)

    empty, model = fitted([], None), fitted([c for c in possible if not c.optional], None)
    profiles = _profiles(model) if empty.solution.cost - model.solution.cost > _DETECTION else {}
    possible = [replace(c, part=replace(c.part, profile=profiles.get(c.tracer))) for c in possible]
    chosen = [candidate for candidate in possible if not candidate.optional]
    if any(profiles.values()):
        likelihood = Likelihood(measurements.powers(list(profiles.values()), zones=2))
        model = fitted(chosen, model)
    for candidate in (c for c in possible if c.optional):
        richer = fitted([*chosen, candidate], model)
        if model.solution.cost - richer.solution.cost > _ADMISSION:
            chosen, model = [*chosen, candidate], richer
    detected = any(profiles.values()) or empty.solution.cost - model.solution.cost > _DETECTION
    return model if detected else empty


def _profiles(model: Model) -> dict[str | None, Profile | None]:
    """The templates, from the view with the most sky and bands."""

    def merit(powers: Powers) -> tuple[float, bool]:
        view = powers.view
        sky = view.pixels.size * view.pixels.area
        return sky * (band_count(view.maps) - 1), view.edges[0] <= _TEMPLATE_L < view.edges[-1]

    powers = max(model.likelihood.powers, key=merit)
    own = np.sum([powers.foreground(part) for part in model.foregrounds], axis=0)
    return dict(
        zip(("low", "high"), low_and_high(powers, own, model.expected(powers)), strict=True)
    )
