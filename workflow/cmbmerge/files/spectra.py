"""Power spectra from CAMB, CLASS, Planck and HEALPix files."""

import logging
import re
from pathlib import Path

import numpy as np

from cmbmerge.arrays import Vector
from cmbmerge.errors import InputError
from cmbmerge.files.columns import Column, Table, name_key
from cmbmerge.files.fits_files import Hdu
from cmbmerge.files.multipoles import by_multipole, choose_column
from cmbmerge.files.overrides import settle
from cmbmerge.files.tables import read_table
from cmbmerge.files.units import stated_unit
from cmbmerge.model.spectra import lcdm_spectrum
from cmbmerge.model.units import T_CMB

log = logging.getLogger(__name__)

SPECTRUM_COLUMNS = ("tt", "cltt", "dltt", "cl", "dl", "cell", "dell")
_TO_UK2 = {"uK2": 1.0, "mK2": 1e6, "K2": 1e12, "dimensionless": (T_CMB * 1e6) ** 2}
_KINDS = "cl for C_l, or dl for l(l+1)C_l/2pi as CAMB, CLASS and Planck write"
_IMPLAUSIBLE = 1e3  # in power; the nearest mistake of unit is 1e6


def read_spectrum(
    path: str | Path,
    *,
    kind: str | None = None,
    unit: str | None = None,
    column: Column | None = None,
    hdu: Hdu | None = None,
    encoding: str | None = None,
    default_unit: str = "uK2",
) -> Vector:
    """C_l in uK^2 from l = 0, with zeros below the table's start.

    `kind` (cl or dl) and `unit` (uK2, mK2, K2 or dimensionless) override the file's.
    `default_unit` applies where neither states one: the default leaves the numbers as they are.
    """
    table = read_table(path, hdu=hdu, encoding=encoding, usual_hdu="SPECTRUM")
    position = choose_column(table, column, SPECTRUM_COLUMNS)
    start, values = by_multipole(table, position)
    kind = settle(path, "kind", kind, stated_kind(table, position), _KINDS)
    stated = stated_spectrum_unit(table, position)
    unit = settle(path, "unit", unit, stated, ", ".join(_TO_UK2), default_unit)
    if kind not in ("cl", "dl"):
        raise InputError(f"{path}: unknown `kind` {kind!r}. Use {_KINDS}.")
    if unit not in _TO_UK2:
        raise InputError(f"{path}: unknown unit {unit!r}. Set `unit:` to {', '.join(_TO_UK2)}.")
    power = np.concatenate([np.zeros(start), values]) * _TO_UK2[unit]
    if power.min() < 0:
        raise InputError(
            f"{path}: column {table.title(position)} is negative at l = {np.argmax(power < 0)}, so "
            "it is no temperature spectrum. Name the right `column`."
        )
    log.info(f"{path}: column {table.title(position)} from {kind} in {unit} to C_l in uK^2.")
    if kind == "dl":
        power[0] = 0
        power[1:] /= _dl_per_cl(np.arange(1, len(power)))
    return power


def check_cmb_spectrum(cl: Vector, path: str | Path) -> None:
    """Refuse a spectrum whose size can only be a slip of `unit`, and warn of one of `kind`."""
    ell = np.arange(2, min(len(cl), 1001))
    ratio = cl[ell] / lcdm_spectrum()[ell]
    ell, ratio = ell[ratio > 0], ratio[ratio > 0]
    if not ell.size:
        raise InputError(f"{path} is zero from l = 2 on. Name the right `column`.")

    def distance(factor: Vector | float) -> float:
        return float(np.median(np.abs(np.log(ratio * factor))))

    typical = f"{path} has about {np.median(ratio):.2g} times the power of the real CMB"
    for kind, factor in (("dl", 1 / _dl_per_cl(ell)), ("cl", _dl_per_cl(ell))):
        if distance(factor) < 0.3 and distance(1.0) > 2:
            raise InputError(f"{typical}, but matches it as `kind: {kind}`. Set that.")
    for unit, size in _TO_UK2.items():
        if distance(size) < 0.7 and distance(1.0) > np.log(_IMPLAUSIBLE):
            raise InputError(f"{typical}, as if it were in {unit}. Check `unit:`.")
    if distance(1.0) > np.log(10):
        log.warning(f"{typical}. Check its `kind`, `unit` and `column`.")


def stated_kind(table: Table, position: int) -> str | None:
    """What a column's name or CLASS's comment says; HEALPix's FITS files hold C_l."""
    name = name_key(table.names[position])
    if re.fullmatch(r"(tt)?d(l|ell)(tt)?|ll1cl.*2pi.*", name):
        return "dl"
    if re.search(r"\[l\(l\+1\)/2pi\] C_l", table.comments):
        return "dl"
    return "cl" if table.cards or re.fullmatch(r"(tt)?c(l|ell)(tt)?", name) else None


def stated_spectrum_unit(table: Table, position: int) -> str | None:
    """The file's unit: by our name for it if there is one, else as it is spelled."""
    text = table.units[position]
    if text is None or text.lower() == "unknown":
        return "dimensionless" if re.search(r"dimensionless.*C_l", table.comments) else None
    stated = stated_unit(text)
    return f"{stated.base.removesuffix('_CMB')}2" if stated and stated.power == 2 else text


def _dl_per_cl(ell: Vector) -> Vector:
    return ell * (ell + 1) / (2 * np.pi)
