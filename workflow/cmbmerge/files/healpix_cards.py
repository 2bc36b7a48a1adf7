"""The cards that say which HEALPix pixels a table's rows are, and whether the rows agree."""

import logging

import numpy as np

from cmbmerge.errors import InputError
from cmbmerge.files.columns import Table, name_key
from cmbmerge.files.fits_files import card_number

log = logging.getLogger(__name__)


def explicit_card(table: Table) -> str | None:
    """The card which says that a column holds each row's pixel number, if there is one."""
    cards = table.cards
    scheme, grain = name_key(cards.get("INDXSCHM", "")), card_number(cards, "GRAIN") or 0
    if scheme not in ("", "implicit", "explicit"):
        raise InputError(
            f"{table.path} has INDXSCHM = {cards['INDXSCHM']!r}. Only IMPLICIT and EXPLICIT "
            f"indexing are read, and not {scheme} indexing: write the map in one of those."
        )
    if grain not in (0, 1):
        raise InputError(
            f"{table.path} has GRAIN = {grain:g}, so one pixel number stands for several values. "
            "Write the map with a number for each pixel, or as a whole sky."
        )
    if scheme:
        return "INDXSCHM = 'EXPLICIT'" if scheme == "explicit" else None
    if name_key(cards.get("OBJECT")) == "partial":
        return "OBJECT = 'PARTIAL'"
    return "GRAIN = 1" if grain and table.width > 1 and _is_numbered(table, 0) else None


def _is_numbered(table: Table, position: int) -> bool:
    values = table.load(position)
    return values.dtype.kind != "f" or bool(np.all(values == np.round(values)))


def check_extent(table: Table, position: int | None) -> None:
    """Refuse cards that contradict the rows, whose pixel numbers are in the column `position`."""
    cards, path = table.cards, table.path
    if not name_key(cards.get("PIXTYPE", "healpix")).startswith(("heal", "hp")):
        raise InputError(
            f"{path} has PIXTYPE = {cards['PIXTYPE']!r}, so its pixels are not HEALPix ones. Give "
            "each row's position with `columns: {lon: ..., lat: ...}`, or correct the card."
        )
    if position is None:
        _check_implicit(table)
        return
    card = explicit_card(table)
    if card and (table.width == 1 or not _is_numbered(table, position)):
        raise InputError(
            f"{path} has {card}, but its column {table.title(position)} is not a list of pixel "
            "numbers beside the map. Name such a column with `columns: {pixel: ...}`, or, if "
            "the rows are the whole sky in order, correct the card."
        )
    if (count := card_number(cards, "OBS_NPIX")) not in (None, table.size):
        log.warning(f"{path} has OBS_NPIX = {count:g}, but {table.size:,} rows, which are read.")


def _check_implicit(table: Table) -> None:
    nside = card_number(table.cards, "NSIDE")
    whole = not nside or table.size == 12 * nside**2
    first, last = (card_number(table.cards, key) for key in ("FIRSTPIX", "LASTPIX"))
    spans_rows = last is not None and last - (first or 0) + 1 == table.size
    if not first and (last is None or (whole and spans_rows)):
        return
    stated = " and ".join(
        f"{key} = {table.cards[key]}" for key in ("FIRSTPIX", "LASTPIX") if key in table.cards
    )
    message = f"{table.path} has {stated}, and {table.size:,} rows"
    # Some software counts from 1. Any later start would move every pixel.
    if (first or 0) > 1 or (spans_rows and not whole):
        raise InputError(
            f"{message}. Rows without pixel numbers are read only as the whole sky, from pixel 0. "
            "Add a column PIXEL, fill the rest of the sky with UNSEEN, or correct the cards."
        )
    if whole:  # else the caller names the lengths that disagree
        log.warning(f"{message}. They are read as the whole sky, from pixel 0.")
