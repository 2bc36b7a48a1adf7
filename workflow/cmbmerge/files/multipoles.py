"""Tables with a row for each multipole: what beams, filters and spectra have in common."""

import logging
from pathlib import Path

import numpy as np

from cmbmerge.arrays import Index, Vector
from cmbmerge.errors import InputError
from cmbmerge.files import limits
from cmbmerge.files.columns import Column, Table, name_key
from cmbmerge.files.fits_files import Hdu, card_number
from cmbmerge.files.tables import read_table

log = logging.getLogger(__name__)

ELL = ("l", "ell", "ells", "multipole", "\u2113")
_TEMPERATURE = ("temperature", "tt", "t")
_TRANSFER = ("transfer", "tl", "fl")


def read_multipoles(
    path: str | Path,
    *,
    column: Column | None = None,
    hdu: Hdu | None = None,
    encoding: str | None = None,
) -> Vector:
    """A function of l from l = 0, such as a filter. Its first value also holds below its start."""
    table = read_table(path, hdu=hdu, encoding=encoding, usual_hdu="TRANSFER|WINDOW")
    start, values = by_multipole(table, choose_column(table, column, _TRANSFER))
    return np.concatenate([np.full(start, values[0]), values])


def ell_column(table: Table) -> int | None:
    """The column of l: by its name, else a first column of whole numbers. FITS may have none."""
    named = table.find(ELL)
    if named is not None or table.width == 1:
        return named
    first = table.column(0)
    return 0 if np.all(first == np.round(first)) and np.unique(first).size > 2 else None


def choose_column(table: Table, column: Column | None, usual: tuple[str, ...]) -> int:
    """The column asked for, else one with a `usual` name, else the first after l."""
    if column is not None:
        return table.position(column)
    ell, named = ell_column(table), table.find((*usual, *_TEMPERATURE))
    if (
        named is not None and named != ell
    ):  # a title of as many words as there are columns may name l so
        return named
    position = 0 if ell is None else ell + 1
    if position == table.width:
        position = 0 if ell else table.position(position)
    if name_key(table.names[position]) in ("ee", "bb", "te", "pp", "lmin", "lmax"):
        raise InputError(f"{table.path} has {table.listing()}. Name the right one with `column:`.")
    if table.width > 2:
        log.info(f"{table.path}: reading column {table.title(position)} of {table.width}.")
    return position


def by_multipole(table: Table, position: int) -> tuple[int, Vector]:
    """The first l, which is at most 2, and a column's values at every l from there."""
    if not 3 <= table.size <= limits.MULTIPOLES:
        raise InputError(
            f"{table.path} has {table.size:,} rows. A table needs one for each multipole: at "
            f"least 3, and at most {limits.MULTIPOLES:,}."
        )
    ell, values = _multipoles(table), table.finite(position)
    order = np.argsort(ell, kind="stable")
    ell, values = ell[order], values[order]
    gaps = np.flatnonzero(np.diff(ell) != 1)
    if gaps.size:
        raise InputError(
            f"{table.path}, {table.locate(int(order[gaps[0] + 1]))}: l = {ell[gaps[0] + 1]} "
            f"follows l = {ell[gaps[0]]}. Give every l exactly once; interpolate a binned table."
        )
    if not 0 <= ell[0] <= 2:
        raise InputError(f"{table.path} starts at l = {ell[0]}. It must start at l = 0, 1 or 2.")
    if np.all(np.diff(values) == 1):
        raise InputError(
            f"{table.path}: column {table.title(position)} counts up by one, as l or row numbers "
            "do. Name the column of values with `column:`, and head the multipoles `l`."
        )
    return int(ell[0]), values


def _multipoles(table: Table) -> Index:
    ell = ell_column(table)
    if ell is not None:
        return table.integers(ell)
    if table.width > 1 and not table.cards and np.all(np.diff(table.column(0)) > 0):
        raise InputError(
            f"{table.path}: its first column is not whole multipoles. Give a row for every l; "
            "binned tables and profiles in angle are not read."
        )
    start = int(card_number(table.cards, "L_MIN") or card_number(table.cards, "LMIN") or 0)
    if not table.cards:
        log.warning(f"{table.path} has no column of l, so its first row is taken as l = 0.")
    return start + np.arange(table.size)
