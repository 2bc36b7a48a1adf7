"""A map's frequency and beam width, from header cards whose value or comment gives their unit."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from cmbmerge.files import measures
from cmbmerge.files.fits_files import FitsFile, card_number

FREQUENCY_CARDS = ("FREQ", "FREQUENC", "FREQ_GHZ")
WIDTH_CARDS = ("FWHM_AM", "FWHM", "BEAMSZ", "BEAMFWHM", "BMAJ", "BMIN")
_BY_DEFINITION = {"FREQ_GHZ": "GHz", "FWHM_AM": "arcmin", "BMAJ": "deg", "BMIN": "deg"}
_SAME = 0.01  # cards that differ by more describe an ellipse, or contradict each other


def stated_frequency_ghz(file: FitsFile, number: int) -> float | None:
    found = _quantities(file, number, FREQUENCY_CARDS, measures.is_spectral)
    return _agreed([float(measures.in_ghz(np.array(value), unit)) for value, unit in found])


def stated_width_arcmin(file: FitsFile, number: int) -> float | None:
    """The FWHM of a round beam."""
    found = _quantities(file, number, WIDTH_CARDS, _is_angle)
    return _agreed([60 * value * measures.DEGREES[measures.unit_key(u)] for value, u in found])


def _is_angle(text: str) -> bool:
    return measures.unit_key(text) in measures.DEGREES


def _agreed(values: list[float]) -> float | None:
    return values[0] if values and max(values) <= (1 + _SAME) * min(values) else None


def _quantities(
    file: FitsFile, number: int, keys: tuple[str, ...], is_unit: Callable[[str], bool]
) -> Iterator[tuple[float, str]]:
    """Each card's positive number and its unit, if it has both."""
    cards = file.cards(number)
    for key in (key for key in keys if key in cards):
        text = re.fullmatch(r"\s*(.*?\d\.?)\s*([^\d\s.]\D*)?", str(cards[key]))
        value = card_number({key: text[1]}, key) if text else None
        if text is None or value is None or value <= 0:
            continue
        remark = _comment(file, number, key)
        unit = (
            text[2]
            or (remark if is_unit(remark) else measures.stated_in(remark, is_unit))
            or _BY_DEFINITION.get(key)
        )
        if unit and is_unit(unit) and not re.search(r"sigma|deviation", remark, re.IGNORECASE):
            yield value, unit


def _comment(file: FitsFile, number: int, key: str) -> str:
    for hdu in (number, 0):
        with file.reading(), suppress(KeyError):
            return str(file.hdus[hdu].header.comments[key])
    return ""
