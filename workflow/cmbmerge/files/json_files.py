"""JSON that every parser reads: no NaN and no Infinity."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from cmbmerge.files.atomic import write_text


def to_json(content: Any, *, compact: bool = False) -> str:
    """ASCII JSON of plain and NumPy values and paths. A number that is not finite is an error."""
    layout: dict[str, Any] = {"separators": (",", ":")} if compact else {"indent": 2}
    return json.dumps(content, **layout, allow_nan=False, default=_plain)


def write_json(content: Any, path: str | Path) -> None:
    """Write `content` atomically. Say "no value" with None."""
    write_text(to_json(content) + "\n", path)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Path):
        return str(value)
    raise TypeError(f"{type(value).__name__} cannot be written as JSON")
