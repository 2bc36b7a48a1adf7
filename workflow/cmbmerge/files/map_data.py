"""What every reader of maps gives back."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cmbmerge.arrays import Index, Vector
from cmbmerge.files.columns import Column
from cmbmerge.files.fits_files import card_number
from cmbmerge.model.pixels import Pixels

log = logging.getLogger(__name__)

UNSEEN = -1.6375e30
_BLANK_BELOW, _BLANK_ABOVE = -1e20, 1e29  # UNSEEN, also in another unit or squared


class Layer(NamedTuple):
    """One column or image plane, in the order of the pixels."""

    name: str
    values: Vector
    unit: str | None


@dataclass(frozen=True, eq=False, kw_only=True)
class MapData:
    """One column of a map file, at every pixel that the file lists, with NaN where unobserved.

    `values` are float64 in the file's own `unit`, which is spelled as in the file. `order` is the
    file's row for each row here, or None if they are the same. `ordering` is the file's; the
    pixels are always RING. `unit_beside` is the unit of the column that this one was reached from.
    """

    path: Path
    pixels: Pixels
    name: str
    values: Vector
    unit: str | None
    names: tuple[str, ...]
    load: Callable[[Column], Layer]
    order: Index | None = None
    ordering: str | None = None
    fwhm_arcmin: float | None = None
    unit_beside: str | None = None

    def column(self, column: Column) -> MapData:
        """Another column or plane of the same file, on the same pixels."""
        name, values, unit = self.load(column)
        return replace(self, name=name, values=values, unit=unit, unit_beside=self.unit)

    def at(self, pixels: Pixels) -> Vector:
        """The value in the cell that holds each centre of `pixels`, or NaN where there is none."""
        if pixels.same(self.pixels):
            return self.values
        rows = self.pixels.rows_at(pixels)
        return np.where(rows >= 0, self.values[rows], np.nan)


def blanked(raw: Vector, cards: Mapping[str, Any], place: str) -> Vector:
    """`raw` as float64, with NaN for UNSEEN, BAD_DATA and infinities. May overwrite `raw`."""
    with np.errstate(invalid="ignore"):
        values = raw.astype(float, copy=False)
    blank = ~((values > _BLANK_BELOW) & (values < _BLANK_ABOVE))
    bad = card_number(cards, "BAD_DATA")
    if bad is not None and _BLANK_BELOW < bad < _BLANK_ABOVE:
        blank |= (values == bad) | (values == float(np.float32(bad)))
    if count := np.count_nonzero(blank):
        log.info(
            f"{place}: {count:,} of {values.size:,} values are blank, and count as unobserved."
        )
        values[blank] = np.nan
    return values
