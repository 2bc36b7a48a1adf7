"""Temperature units. Everything inside cmbmerge is in uK_CMB."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import constants

from cmbmerge.arrays import Vector
from cmbmerge.errors import InputError

T_CMB = 2.7255
KELVIN_PER_GHZ = constants.h * 1e9 / constants.k

_MICROKELVIN = {"K": 1e6, "mK": 1e3, "uK": 1.0}
_JANSKY = {"MJy/sr": 1e6, "kJy/sr": 1e3, "Jy/sr": 1.0}
UNITS = (*(f"{k}_{kind}" for kind in ("CMB", "RJ") for k in _MICROKELVIN), *_JANSKY)


@dataclass(frozen=True, eq=False)
class Bandpass:
    """Transmission per unit of specific intensity, at increasing frequencies."""

    frequency_ghz: Vector
    transmission: Vector

    def __post_init__(self) -> None:
        frequency = self.frequency_ghz
        if len(frequency) < 2 or frequency[0] <= 0 or np.any(np.diff(frequency) <= 0):
            raise InputError("A bandpass needs two or more positive, increasing frequencies.")
        if not np.trapezoid(self.transmission, frequency) > 0:
            raise InputError("A bandpass must have a positive, finite total transmission.")

    def in_cmb_units(self, brightness: Vector) -> float:
        """What a Rayleigh-Jeans spectrum, given at `frequency_ghz`, reads as in CMB units."""
        weight = self.transmission * self.frequency_ghz**2
        cmb = weight / cmb_per_rj(self.frequency_ghz)
        return float(
            np.trapezoid(weight * brightness, self.frequency_ghz)
            / np.trapezoid(cmb, self.frequency_ghz)
        )


def cmb_per_rj(frequency_ghz: Vector | float) -> Vector:
    """dT_CMB / dT_RJ = (e^x - 1)^2 / (x^2 e^x), with x = h nu / k T_CMB."""
    half = KELVIN_PER_GHZ * np.asarray(frequency_ghz) / T_CMB / 2
    return (np.sinh(half) / half) ** 2


def to_uk_cmb(unit: str, frequency_ghz: float | None, bandpass: Bandpass | None = None) -> float:
    """The factor from one of `UNITS` to uK_CMB.

    With a bandpass, RJ units assume a flat brightness temperature across it, and Jy/sr the
    convention of IRAS and Planck, nu I_nu constant, at `frequency_ghz`.
    """
    if unit not in UNITS:
        raise InputError(f"Unknown unit {unit!r}. Use one of {', '.join(UNITS)}.")
    prefix, _, kind = unit.partition("_")
    if kind == "CMB":
        return _MICROKELVIN[prefix]
    if frequency_ghz is None:
        raise InputError(f"Converting {unit} to uK_CMB needs a frequency. Add `frequency_ghz:`.")
    if kind == "RJ":
        rj, index = _MICROKELVIN[prefix], 0
    else:
        per_kelvin = 2 * constants.k * (frequency_ghz * 1e9 / constants.c) ** 2 * 1e26
        rj, index = _JANSKY[unit] / per_kelvin * 1e6, -3
    if bandpass is None:
        return rj * float(cmb_per_rj(frequency_ghz))
    return rj * bandpass.in_cmb_units((bandpass.frequency_ghz / frequency_ghz) ** index)
