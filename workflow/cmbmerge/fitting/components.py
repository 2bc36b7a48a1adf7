"""The components that a fit may use, their priors, and their parameters as plain numbers."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmbmerge.fitting.likelihood import Prior, Term
from cmbmerge.model.foregrounds import Emission, Foreground, Profile
from cmbmerge.errors import InputError

_SPECTRAL = ("index", "temperature_k", "peak_ghz", "width")
_LOGARITHMIC = ("amplitude", "coherence", "temperature_k", "peak_ghz", "width")

_WIDTHS = {
    "amplitude": 5.0,
    "slope": 1.0,
    "index": 0.5,
    "temperature_k": 0.3,
    "peak_ghz": 0.3,
    "width": 0.3,
    "coherence": 1.0,
    "latitude_power": 1.0,
}
"""Of the priors in a list of the user's; those of `_LOGARITHMIC` are in the natural logarithm."""

_GALACTIC_WIDTH = 3.0  # of the ln amplitude that the Galactic components share


@dataclass(frozen=True)
class Candidate:
    """A component, and the priors of the parameters that are free.

    Components of one `family` share a template. An `optional` one must earn its place.
    """

    part: Foreground
    priors: Mapping[str, Prior]
    family: str | None = None
    optional: bool = False

    def at(self, values: Mapping[str, float]) -> Foreground:
        """The component with these values of its free parameters."""
        numbers = {k: float(np.exp(v) if k in _LOGARITHMIC else v) for k, v in values.items()}
        spectral = {key: numbers.pop(key) for key in _SPECTRAL if key in numbers}
        part = replace(self.part, emission=replace(self.part.emission, **spectral))  # type: ignore[arg-type]
        if "latitude_power" in numbers:
            power = numbers.pop("latitude_power")
            part = replace(part, profile=replace(part.profile or Profile(), latitude_power=power))
        return replace(part, **numbers)  # type: ignore[arg-type]

    @staticmethod
    def describe(key: str, value: float, error: float) -> str:
        if key in _LOGARITHMIC:
            return f"{key} {np.exp(value):.3g} +- {error:.0%}"
        return f"{key} {value:.2f} +- {error:.2f}"

    @property
    def term(self) -> Term:
        return Term(self.part.name, lambda x, powers: powers.foreground(self.at(x)), self.priors)


def _priors(part: Foreground, widths: Mapping[str, float]) -> dict[str, Prior]:
    """Priors centred on the values that `part` has."""
    holders = dict.fromkeys(_SPECTRAL, part.emission) | {"latitude_power": part.profile or Profile()}
    values = {key: getattr(holders.get(key, part), key) for key in widths}
    for key in widths.keys() & _LOGARITHMIC:
        if not 0 < values[key] < np.inf:
            raise InputError(f"{part.name}: a fit of `{key}` needs a positive, finite start.")
        values[key] = np.log(values[key])
    return {key: Prior(float(values[key]), width) for key, width in widths.items()}


def listed(part: Foreground, free: Collection[str]) -> Candidate:
    """A component of the user's, with the parameters `free` to be fitted."""
    if unknown := set(free) - _WIDTHS.keys():
        raise InputError(f"{part.name}: cannot fit {min(unknown)!r}. Use {', '.join(_WIDTHS)}.")
    return Candidate(part, _priors(part, {k: w for k, w in _WIDTHS.items() if k in free}))


def automatic(frequencies_ghz: Sequence[float]) -> list[Candidate]:
    """The components that can matter at these frequencies, at their typical strength.

    Each is stated at the lowest or the highest frequency, where it is measured best.
    """
    bands = np.unique(frequencies_ghz)
    low, high = float(bands[0]), float(bands[-1])
    chosen = [_typical("dust", high, "dust")]
    if low < 200:
        chosen += [_typical("synchrotron", low, "radio"), _typical("free_free", low, "radio")]
        chosen.append(_typical("point_sources", low))
    if len(bands) > 3 and np.sum(bands < 50) > 1:
        chosen.append(replace(_typical("spinning_dust", low, "dust"), optional=True))
    if len(bands) > 2 and high > 200:
        chosen.append(_typical("infrared_background", high))
    return chosen


_DUST = Emission(law="modified_blackbody", index=1.55, temperature_k=19.6)

# The mean spectrum; a frequency, and the amplitude there away from the Galactic plane; the
# slope; the scatter of the index; and the widths of the priors.
_TYPICAL: dict[str, tuple[Emission, float, float, float, float, dict[str, float]]] = {
    "synchrotron": (
        Emission(law="power_law", index=-3.0), 30, 15, -2.6, 0.15,
        {"amplitude": 0.8, "slope": 0.4, "index": 0.2, "coherence": 0.7},
    ),
    "free_free": (
        Emission(law="free_free", temperature_k=7000), 30, 12, -2.4, 0.02,
        {"amplitude": 0.8, "slope": 0.4},
    ),
    "dust": (
        _DUST, 353, 20, -2.6, 0.1,
        {"amplitude": 0.8, "slope": 0.4, "index": 0.15, "temperature_k": 0.15, "coherence": 0.7},
    ),
    "spinning_dust": (
        Emission(law="spinning_dust", peak_ghz=25, width=0.45), 30, 12, -2.6, 0.3,
        {"amplitude": 1.0, "slope": 0.4, "peak_ghz": 0.2, "width": 0.2, "coherence": 0.5},
    ),
    "point_sources": (
        Emission(law="power_law", index=-2.3), 30, 0.5, 0.0, 0.3,
        {"amplitude": 2.0, "index": 0.3, "coherence": 0.5},
    ),
    "infrared_background": (
        replace(_DUST, index=1.4, temperature_k=14), 353, 0.5, -1.1, 0.3,
        {"amplitude": 2.0, "slope": 0.3, "index": 0.2, "coherence": 0.5},
    ),
}  # fmt: skip


def _typical(name: str, reference_ghz: float, family: str | None = None) -> Candidate:
    emission, frequency, amplitude, slope, scatter, widths = _TYPICAL[name]
    known, wanted = emission.brightness(np.array([frequency, reference_ghz]))
    part = Foreground(
        name=name,
        emission=emission,
        reference_ghz=reference_ghz,
        amplitude=amplitude * wanted / known,
        slope=slope,
        coherence=1 / scatter,
    )
    priors = _priors(part, widths)
    if family:
        priors["amplitude"] = replace(priors["amplitude"], shared=_GALACTIC_WIDTH)
    return Candidate(part, priors, family, optional=family is None)
