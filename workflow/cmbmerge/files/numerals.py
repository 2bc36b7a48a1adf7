"""Numbers as people and programs write them in text."""

import re
from collections.abc import Iterable

_NUMBER = re.compile(
    r"([-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+))"
    r"(?:[eEdD]([-+]?[0-9]+)|(?<=[0-9]{4})([-+][0-9]{3}))?"  # Fortran drops the E before 3 digits
)
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_BLANKS = frozenset(
    ("", "-", "--", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "null", "none", "unseen")
)
_INFINITE = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _INFINITE.fullmatch(cell))


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def decimal_marks(cells: Iterable[str]) -> str:
    """Which of "." and "," stand in some number where they cannot mark thousands."""
    found = ""
    for cell in cells:
        for mark in ".,":
            if mark in cell and mark not in found and is_number(cell):
                found += "" if _GROUPED.fullmatch(cell) else mark
    return found


def to_number(cell: str, mark: str = ".") -> float:
    """The cell's value, NaN if it is blank. A ValueError says what is wrong and how to mend it.

    1.234 and 1,234 are read only with the decimal `mark` that is known to be in use, if one is.
    """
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
    if _GROUPED.fullmatch(cell) and cell[-4] != mark:
        raise ValueError(
            f"is ambiguous: its {cell[-4]!r} may mark decimals or thousands. Use one decimal mark "
            "in the whole table, best a point, and no thousands separator"
        )
    return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
