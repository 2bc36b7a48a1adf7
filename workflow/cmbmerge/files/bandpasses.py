"""Tables with a row for each frequency: bandpasses and foreground spectra."""

import logging
import re
from pathlib import Path

import numpy as np
from scipy import constants

from cmbmerge.arrays import Vector
from cmbmerge.errors import InputError
from cmbmerge.files.columns import Column, Table, name_key
from cmbmerge.files.fits_files import Hdu
from cmbmerge.files.tables import read_table
from cmbmerge.model.units import Bandpass

log = logging.getLogger(__name__)

BANDPASS_HDUS = "BANDPASS"
FREQUENCY = ("frequencyghz", "frequency", "freq", "freqghz", "nu", "nughz", "ghz", "wavenumber")
_PER_CM = constants.c * 1e-7
_TO_GHZ = {"hz": 1e-9, "mhz": 1e-3, "ghz": 1.0, "thz": 1e3, "cm1": _PER_CM, "1cm": _PER_CM}
_LFI = re.compile(r"BANDPASS_0(30|44|70)")


def read_frequency_table(
    path: str | Path,
    *,
    column: Column | None = None,
    hdu: Hdu | None = None,
    encoding: str | None = None,
) -> tuple[Vector, Vector]:
    """Increasing frequencies in GHz, and a column's values at them."""
    return _by_frequency(read_table(path, hdu=hdu, encoding=encoding), column)


def read_bandpass(
    path: str | Path,
    *,
    column: Column | None = None,
    hdu: Hdu | None = None,
    encoding: str | None = None,
) -> Bandpass:
    """A transmission per unit of specific intensity.

    Planck LFI's tables weight the brightness temperature instead, and are divided by nu^2.
    """
    table = read_table(path, hdu=hdu, encoding=encoding, usual_hdu=BANDPASS_HDUS)
    frequency, transmission = _by_frequency(table, column)
    if _LFI.match(str(table.cards.get("EXTNAME", "")).upper()):
        log.info(f"{path}: an LFI bandpass weights brightness temperature; dividing it by nu^2.")
        transmission = transmission * (frequency.mean() / frequency) ** 2
    if not transmission.min() > -0.1 * transmission.max():
        raise InputError(
            f"{path}: the transmission runs from {transmission.min():.3g} to "
            f"{transmission.max():.3g}. Give it on a linear scale, not in dB, or check `column`."
        )
    return Bandpass(frequency, transmission)


def _by_frequency(table: Table, column: Column | None) -> tuple[Vector, Vector]:
    axis = table.find(FREQUENCY) or 0
    if column is None:
        named = table.find(["transmission"])
        column = named if named is not None else axis + 1 if axis + 1 < table.width else 0
    if table.position(column) == axis:
        raise InputError(f"{table.path} needs a column of frequencies and another of values.")
    frequency, values = table.finite(axis) * _ghz_per_unit(table, axis), table.finite(column)
    plausible = (frequency >= 0) & (frequency < 1e6)
    table.require(plausible, axis, frequency, "a frequency in GHz")
    order = np.argsort(frequency, kind="stable")
    order = order[frequency[order] > 0]  # HFI's tables start at zero
    repeated = np.flatnonzero(np.diff(frequency[order]) == 0)
    if repeated.size or order.size < 2:
        place = f", {table.locate(int(order[repeated[0] + 1]))}" if repeated.size else ""
        raise InputError(f"{table.path}{place}: give two or more frequencies, each only once.")
    return frequency[order], values[order]


def _ghz_per_unit(table: Table, axis: int) -> float:
    unit = name_key(table.units[axis] or "")
    if not unit and name_key(table.names[axis]) != "wavenumber":
        return 1.0
    if unit not in _TO_GHZ:
        stated = table.units[axis] or "no stated unit"
        raise InputError(
            f"{table.path}: column {table.title(axis)} is in {stated}. Head it with [GHz], [MHz], "
            "[Hz], [THz] or [cm-1]."
        )
    if unit != "ghz":
        log.info(f"{table.path}: frequencies from {table.units[axis]} to GHz.")
    return _TO_GHZ[unit]
