"""FITS files: choosing an HDU, and reading its cards, columns and image planes."""

import math
import re
import warnings
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from cmbmerge.arrays import Matrix, Vector
from cmbmerge.errors import CmbmergeError, InputError
from cmbmerge.files import limits
from cmbmerge.files.columns import Table, array_table
from cmbmerge.files.fits_layout import checked_stream
from cmbmerge.files.kinds import damaged
from cmbmerge.files.numerals import to_number

Hdu: TypeAlias = str | int
"""An extension's name in any case, or its position, where 0 is the primary HDU."""

_CHUNK_BYTES = 2**23


def card_number(cards: Mapping[str, Any], key: str) -> float | None:
    """A card's number, even if it was saved as a string; None if it has none."""
    with suppress(ValueError):
        value = to_number(str(cards.get(key, "")).strip())
        return value if math.isfinite(value) else None
    return None


class FitsFile:
    """A checked FITS file, open for reading for as long as anything refers to it."""

    def __init__(self, path: Path) -> None:
        from astropy.io import fits  # slow to import, and many jobs read no FITS

        self.path = path
        self._stream = checked_stream(path)
        weakref.finalize(self, self._stream.close)
        with self.reading():
            self.hdus = fits.open(self._stream, memmap=False, lazy_load_hdus=False)
            self.names = [str(hdu.name) for hdu in self.hdus]
            self.shapes = [_shape(hdu) for hdu in self.hdus]

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turn whatever astropy raises on a malformed file into a message."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                yield
        except (CmbmergeError, MemoryError):
            raise
        except Exception as error:
            raise damaged(self.path, f"{type(error).__name__}: {error}") from None

    def is_table(self, number: int) -> bool:
        return not self.hdus[number].is_image

    def with_data(self) -> list[int]:
        return [number for number, shape in enumerate(self.shapes) if shape and all(shape)]

    def listing(self, numbers: list[int]) -> str:
        """Some HDUs, for a message."""
        return ", ".join(f"{number}: {self.names[number] or 'unnamed'}" for number in numbers[:40])

    def position(self, hdu: Hdu) -> int:
        """The number of an HDU that holds data."""
        held = self.with_data()
        found = [n for n in held if isinstance(hdu, str) and self.names[n].upper() == hdu.upper()]
        found = found or [n for n in held if str(n) == str(hdu)]
        if len(found) != 1:
            raise InputError(
                f"{self.path} has {len(found) or 'no'} HDUs {hdu!r} with data. Set `hdu:` to one "
                f"of {self.listing(held)}."
            )
        return found[0]

    def choose(self, hdu: Hdu | None, usual: str | None = None) -> int:
        """The HDU asked for, else the only one whose name matches `usual`, else the only one."""
        if hdu is not None:
            return self.position(hdu)
        held = self.with_data()
        if not held:
            raise InputError(f"{self.path} holds headers but no data. It may be cut short.")
        likely = [n for n in held if usual and re.search(usual, self.names[n].upper())] or held
        if len(likely) > 1:
            raise InputError(
                f"{self.path} has several HDUs that could be meant. Set `hdu:` to one of "
                f"{self.listing(likely)}."
            )
        return likely[0]

    def cards(self, number: int) -> dict[str, Any]:
        """The HDU's cards, and those of the primary header that it does not replace."""
        from astropy.io import fits

        inherited = number and not self.shapes[0]  # else they describe the primary's own data
        headers = [self.hdus[n].header for n in ([0, number] if inherited else [number])]
        cards: dict[str, Any] = {}
        with self.reading():
            for card in (card for header in headers for card in header.cards):
                with suppress(fits.VerifyError):
                    if isinstance(card.value, str | int | float) and card.value != "":
                        cards[card.keyword.upper()] = card.value
        return cards

    def image(self, number: int, plane: tuple[int, ...] = ()) -> Matrix:
        """An image, or the part at `plane` of its leading axes, as float64 with NaN for BLANK."""
        limits.check_shape(self.shapes[number][len(plane) :], self.path)
        with self.reading():
            return np.array(self.hdus[number].section[(*plane, ...)], dtype=float)

    def table(self, number: int) -> Table:
        """An HDU as a table. Rows that hold many values each, as HEALPix writes, are unrolled."""
        cards = self.cards(number)
        if not self.is_table(number):
            return array_table(self.path, self.image(number), cards)
        with self.reading():
            columns = self.hdus[number].columns
            repeats = [math.prod(columns.dtype[i].shape) for i in range(len(columns))]
            size = self.shapes[number][0] * repeats[0]
            names = tuple(str(column.name or "").strip() for column in columns)
            units = tuple(str(column.unit or "").strip() or None for column in columns)
        limits.check_shape([self.shapes[number][0], max(repeats)], self.path)

        def load_labels(position: int) -> Vector:
            with self.reading():
                values = self._column(number, position)
            if values.size != size:
                raise InputError(
                    f"{self.path}: column {names[position]} has {values.size} values, but "
                    f"{names[0]} has {size}. Name a column of the same length."
                )
            return values

        def load(position: int) -> Vector:
            values = load_labels(position)
            if values.dtype.kind not in "biuf":
                raise InputError(f"{self.path}: column {names[position]} does not hold numbers.")
            return values

        return Table(
            path=self.path,
            names=names,
            units=units,
            size=size,
            load=load,
            load_labels=load_labels,
            cards=cards,
        )

    def _column(self, number: int, position: int) -> Vector:
        hdu = self.hdus[number]
        column = hdu.columns[position]
        if hdu.header["XTENSION"] == "TABLE" or column.format.format not in "BIJKED":
            return np.array(hdu.data.field(position)).ravel()
        raw = self._raw_column(hdu, position)
        scale, zero = (1 if column.bscale in (None, "") else column.bscale), column.bzero or 0
        has_null = raw.dtype.kind != "f" and column.null not in (None, "")
        if scale == 1 and zero == 0 and not has_null:
            return raw
        values = raw.astype(float) * scale + zero
        if has_null:
            values[raw == int(column.null)] = np.nan
        return values

    def _raw_column(self, hdu: Any, position: int) -> Vector:
        """One column, read in chunks: astropy would hold all ten columns of a Planck map."""
        record = hdu.columns.dtype.newbyteorder(">")
        if record.itemsize != hdu.header["NAXIS1"]:
            raise damaged(self.path, "the widths of its columns do not add up to NAXIS1")
        rows, kind = hdu.header["NAXIS2"], record[position]
        values = np.empty((rows, *kind.shape), kind.base.newbyteorder("="))
        step = max(1, _CHUNK_BYTES // record.itemsize)
        self._stream.seek(hdu.fileinfo()["datLoc"])
        for start in range(0, rows, step):
            chunk = self._stream.read(min(step, rows - start) * record.itemsize)
            values[start : start + step] = np.frombuffer(chunk, record)[record.names[position]]
        return values.ravel()


def _shape(hdu: Any) -> tuple[int, ...]:
    """An image's axes, or a table's rows and columns."""
    return tuple(hdu.shape) if hdu.is_image else (hdu.header["NAXIS2"], hdu.header["TFIELDS"])
