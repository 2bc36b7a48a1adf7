"""The terms of a fit that are not foregrounds."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from cmbmerge.arrays import Matrix
from cmbmerge.fitting.likelihood import Prior, Term
from cmbmerge.fitting.powers import Powers


def noise_term(priors: Mapping[str, Prior]) -> Term:
    """The noise, with the ln of a factor on the rms of each channel named in `priors`."""

    def expected(values: Mapping[str, float], powers: Powers) -> Matrix:
        factors = np.exp([values.get(channel.name, 0) for channel in powers.maps])
        return powers.noise * np.outer(factors, factors)

    return Term("(noise)", expected, priors)


def _cmb(values: Mapping[str, float], powers: Powers) -> Matrix:
    ell = np.maximum(np.arange(powers.cl.size), 1) / powers.view.edges[-1]
    return powers.cmb(powers.cl * np.exp(values["amplitude"]) * ell ** values["tilt"])


CMB = Term("(cmb)", _cmb, {"amplitude": Prior(0, 0.3), "tilt": Prior(0, 0.2)})
"""The CMB, loosely held to the given spectrum. Only the fit of a noise level uses it."""

ALIASING = Term(
    "(aliasing)",
    lambda values, powers: np.exp(values["amplitude"]) * powers.aliased,
    {"amplitude": Prior(-0.5, 1.0)},
)
"""What the pixels alias of the CMB."""
