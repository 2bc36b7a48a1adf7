"""The YAML that `inspect` prints."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

from cmbmerge.files.yaml_files import parse_yaml

FILL = "FILL_IN"

Lines = Iterator[str]


def scalar(value: object) -> str:
    """A value as YAML, quoted wherever it could be taken for something else."""
    text = str(value)
    if isinstance(value, int):
        return text
    bare = re.fullmatch(r"[A-Za-z0-9_/][\w/.+-]*", text) and parse_yaml(text, "") == text
    return text if bare else json.dumps(text, ensure_ascii=not text.isprintable())


def source(path: Path, **keys: object) -> str:
    given = {"file": path} | {key: value for key, value in keys.items() if value is not None}
    listed = (f"{key}: {'true' if v is True else scalar(v)}" for key, v in given.items())
    return "{" + ", ".join(listed) + "}"


def channel(path: Path, keys: list[str]) -> Lines:
    if any(FILL in key for key in keys):
        yield f"# Replace each {FILL}: the file does not state it."
    yield from ("experiments:", "  my_experiment:", "    channels:", "      my_channel:")
    yield from (f"        {key}" for key in (f"file: {scalar(path)}", *keys))


class UnrecognizedError(Exception):
    """Why a file gets no entry. A wrong one would be pasted, and then run."""
