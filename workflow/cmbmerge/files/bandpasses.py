"""Bandpasses, in the conventions in which experiments publish them."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

from cmbmerge.arrays import Vector
from cmbmerge.errors import InputError
from cmbmerge.files import measures
from cmbmerge.files.columns import Column, Table
from cmbmerge.files.fits_files import Hdu
from cmbmerge.files.frequency_tables import by_frequency, read_frequency_table, value_column
from cmbmerge.files.overrides import settle
from cmbmerge.files.tables import read_table
from cmbmerge.model.units import Bandpass, RjConvention

__all__ = [
    "BANDPASS_HDUS",
    "BandpassFile",
    "read_bandpass",
    "read_bandpass_file",
    "read_frequency_table",
    "recognize",
    "transmission_curve",
]

Convention: TypeAlias = Literal["intensity", "rayleigh_jeans"]
"""What a table is the response to: a flat intensity, or a flat Rayleigh-Jeans temperature."""

BANDPASS_HDUS = "BANDPASS"
_LFI = re.compile(r"BANDPASS_F?0(30|44|70)")
_HFI = re.compile(r"BANDPASS_(?:F|PSB)?(100|143|217|353|545|857)")
_WMAP = re.compile(r"wmap_bandpass_\w+\.cbp")
_ACT = re.compile(r"bandpass_pa\d_f\d{3}\.txt|pa\d_avg_passband_\w*werr\w*\.txt")
_PSPIPE = re.compile(r"passband_dr6_pa\d_f\d{3}\.dat")
_MOST_NEGATIVE = 0.1  # of the peak: the noise of a measured curve stays well within this
_AXIS_SLIPS = ("Hz", "kHz", "MHz", "THz", "cm-1")


@dataclass(frozen=True)
class Origin:
    """Who published a table, and in what conventions. `nominal_ghz` is where their Jy/sr hold."""

    name: str
    convention: Convention
    rj_convention: RjConvention = "flat"
    nominal_ghz: float | None = None


@dataclass(frozen=True, eq=False)
class BandpassFile:
    """A bandpass, the `convention` in which its table was read, and its origin if that is known."""

    bandpass: Bandpass
    convention: Convention
    origin: Origin | None


def recognize(table: Table) -> Origin | None:
    """Planck's tables by their HDU, and others by their published name and their three columns."""
    hdu, name = str(table.cards.get("EXTNAME", "")).upper(), table.path.name.lower()
    if _LFI.match(hdu):
        return Origin("Planck LFI", "rayleigh_jeans")
    if (hfi := _HFI.match(hdu)) and table.has("wavenumber"):
        return Origin("Planck HFI", "intensity", "planck", float(hfi[1]))
    if _WMAP.match(name) and table.width == 3:
        return Origin("WMAP", "rayleigh_jeans")
    if _ACT.match(name) and table.width == 3:
        return Origin("ACT", "rayleigh_jeans")
    return Origin("PSpipe", "intensity") if _PSPIPE.match(name) else None


def read_bandpass_file(
    path: str | Path,
    *,
    column: Column | None = None,
    hdu: Hdu | None = None,
    encoding: str | None = None,
    convention: Convention | None = None,
    rj_convention: RjConvention | None = None,
    frequency_ghz: float | None = None,
) -> BandpassFile:
    """A transmission per unit of specific intensity, which must suit `frequency_ghz`.

    The two conventions default to those of a recognized file, else to `intensity` and `flat`.
    """
    table = read_table(path, hdu=hdu, encoding=encoding, usual_hdu=BANDPASS_HDUS)
    origin, curve = recognize(table), transmission_curve(table, column)
    if frequency_ghz is not None:
        _check_band(curve, frequency_ghz, path)
    known: Convention | None = origin.convention if origin else None
    used: Convention = settle(path, "convention", convention, known, "", "intensity")
    bandpass = curve.over_frequency_squared() if used == "rayleigh_jeans" else curve
    rj_convention = rj_convention or (origin.rj_convention if origin else "flat")
    return BandpassFile(replace(bandpass, rj_convention=rj_convention), used, origin)


def read_bandpass(path: str | Path, **options: Any) -> Bandpass:
    """The bandpass alone, with the options of `read_bandpass_file`."""
    return read_bandpass_file(path, **options).bandpass


def transmission_curve(table: Table, column: Column | None = None) -> Bandpass:
    """The table's own curve, on a linear scale, whatever its convention."""
    position = value_column(table, column)
    frequency, values = by_frequency(table, position)
    transmission = _linear(table, position, values)
    if not transmission.min() > -_MOST_NEGATIVE * transmission.max():
        raise InputError(
            f"{table.path}: the transmission runs from {transmission.min():.3g} to "
            f"{transmission.max():.3g}. Give it on a linear scale and not in dB, or head it "
            "with [dB]; or check `column`."
        )
    try:
        return Bandpass(frequency, transmission)
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None


def _linear(table: Table, position: int, values: Vector) -> Vector:
    def is_decibel(unit: str | None) -> bool:
        return measures.unit_key(unit) == "db"

    name = table.names[position]
    if any(
        map(is_decibel, (table.units[position], name, measures.split_name(name, is_decibel)[1]))
    ):
        return 10 ** ((values - values.max()) / 10)
    return values


def _check_band(curve: Bandpass, frequency_ghz: float, path: str | Path) -> None:
    if curve.suits(frequency_ghz):
        return
    mend = "Check that it is this channel's, and check `hdu`."
    for unit in _AXIS_SLIPS:
        if curve.suits(frequency_ghz / measures.GHZ[measures.unit_key(unit)]):
            mend = (
                f"It would fit if its axis were in {unit}. If so, head that column with [{unit}]."
            )
    low, high = curve.edges_ghz
    raise InputError(
        f"{path} passes {low:.4g} to {high:.4g} GHz, but `frequency_ghz` is "
        f"{frequency_ghz:g}. {mend}"
    )
