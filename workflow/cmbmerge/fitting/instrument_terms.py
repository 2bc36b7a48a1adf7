"""The terms of a fit that are not foregrounds. No component can have one of their names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from cmbmerge.arrays import Matrix
from cmbmerge.fitting.bandpowers import Bandpowers
from cmbmerge.fitting.likelihood import Prior, Term, Values
from cmbmerge.model.channel import Channel

NOISE = "(noise)"

STATED_ERROR = 0.15
"""The relative error that a stated noise rms is allowed."""


def known_noise(maps: Sequence[Channel]) -> dict[str, Prior]:
    """Room for each noise level to be somewhat off, lest that be taken for a foreground."""
    return {channel.name: Prior(0, STATED_ERROR) for channel in maps}


def noise_term(priors: Mapping[str, Prior]) -> Term:
    """The noise, with the ln of a factor on the rms of each channel named in `priors`."""

    def expected(values: Values, powers: Sequence[Bandpowers]) -> list[Matrix]:
        factors = (np.exp([values[NOISE].get(name, 0) for name in p.view.names]) for p in powers)
        return [p.noise * np.outer(f, f) for p, f in zip(powers, factors, strict=True)]

    return Term(NOISE, expected, priors)


def _cmb(values: Values, powers: Sequence[Bandpowers]) -> list[Matrix]:
    own, cl = values[CMB.name], powers[0].cl
    ell = np.maximum(np.arange(cl.size), 1) / max(p.view.edges[-1] for p in powers)
    return [p.cmb(cl * np.exp(own["amplitude"]) * ell ** own["tilt"]) for p in powers]


def _aliasing(values: Values, powers: Sequence[Bandpowers]) -> list[Matrix]:
    return [np.exp(values[ALIASING.name]["amplitude"]) * p.aliased for p in powers]


CMB = Term("(cmb)", _cmb, {"amplitude": Prior(0, 0.3), "tilt": Prior(0, 0.2)})
"""The CMB, loosely held to the given spectrum. Only the fit of a noise level uses it."""

ALIASING = Term("(aliasing)", _aliasing, {"amplitude": Prior(-0.5, 1.0)})
"""What the pixels alias of the CMB."""
