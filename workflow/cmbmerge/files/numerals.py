"""Numbers as people and programs write them in text."""

import re
from collections.abc import Iterable

_NUMBER = re.compile(
    r"([-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+))"
    r"(?:[eEdD]([-+]?[0-9]+)|(?<=[0-9]{4})([-+][0-9]{3}))?"  # Fortran drops the E before 3 digits
)
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_BLANKS = frozenset(
    ("", "-", "--", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "null", "none", "unseen")
)
_INFINITE = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _INFINITE.fullmatch(cell))


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def commas_are_decimal(cells: Iterable[str]) -> bool:
    """Whether a table proves that: no number has a point, and some comma cannot mark thousands."""
    proven = False
    for cell in cells:
        if "." in cell and _NUMBER.fullmatch(cell):
            return False
        if not proven and "," in cell:
            proven = bool(_NUMBER.fullmatch(cell)) and not _GROUPED.fullmatch(cell)
    return proven


def to_number(cell: str, *, decimal_comma: bool) -> float:
    """The cell's value, NaN if it is blank. A ValueError says what is wrong and how to mend it."""
    match = _NUMBER.fullmatch(cell)
    if match is None:
        if is_blank(cell):
            return float("nan")
        if _INFINITE.fullmatch(cell):
            return float(cell)
        raise ValueError(
            "is not a number. Write numbers plainly, with no unit and no thousands separator, "
            "and start a remark with #"
        )
    if "," in cell and not decimal_comma:
        raise ValueError(
            "is ambiguous: its comma may mark decimals or thousands. Use one decimal mark in the "
            "whole table, best a point, and no thousands separator"
        )
    return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
