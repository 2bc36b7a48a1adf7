"""Text formats that describe their columns in a header of their own: ECSV and IPAC."""

import warnings
from pathlib import Path

from cmbmerge.files.kinds import damaged

Heading = tuple[list[str], list[str | None]]


def described_columns(above: list[str], path: Path) -> Heading | None:
    """The names and units in the lines above the data, if these are in one of the formats."""
    if above and above[0].startswith("# %ECSV"):
        return _ecsv(above, path)
    rows = [line.strip().strip("|").split("|") for line in above if line.startswith("|")]
    if len(rows) < 2 or not all(_is_ipac_type(cell.strip(" -")) for cell in rows[1]):
        return None
    names = [cell.strip(" -") for cell in rows[0]]
    units = rows[2] if len(rows) > 2 and len(rows[2]) == len(names) else [""] * len(names)
    return names, [unit.strip(" -") or None for unit in units]


def _is_ipac_type(word: str) -> bool:
    """IPAC allows a type's name to be cut short."""
    kinds = ("double", "float", "real", "integer", "long", "char", "date")
    return bool(word) and any(kind.startswith(word.lower()) for kind in kinds)


def _ecsv(header: list[str], path: Path) -> Heading:
    from astropy.table import meta  # slow to import

    lines = [line[2:] for line in header[1:] if line.startswith("# ")]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            columns = meta.get_header_from_yaml(lines)["datatype"]
        names = [str(column["name"]) for column in columns]
        return names, [str(column.get("unit") or "") or None for column in columns]
    except (meta.YamlParseError, LookupError, TypeError, AttributeError):
        raise damaged(path, "its ECSV header does not list its columns") from None
