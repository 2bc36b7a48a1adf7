"""The memory that a job found it needs, for its retry and for the jobs that repeat its solve.

How finely a solve divides its pixels depends on the noise and the dipole in the maps. Only a job
reads those, and the memory can be many times that which the sizes of the maps suggest.
"""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cmbmerge.errors import TooLargeError
from cmbmerge.jobs.paths import STATE
from cmbmerge.jobs.receipts import digest

_FOLDER = STATE / "needs"


@contextmanager
def sharing(job: Any) -> Iterator[None]:
    """Record what a refused job needs. Once it succeeds, its `estimate` inherits the record."""
    datasets = job.input.get("datasets", ())
    try:
        yield
    except TooLargeError as error:
        if error.needed_bytes:
            _note(datasets, error.needed_bytes)
        raise
    if (estimate := job.output.get("estimate")) and (needed := noted(datasets)):
        _note([estimate], needed)


def _note(datasets: Iterable[str], needed_bytes: float) -> None:
    with suppress(OSError):  # without the note, a retry only doubles its memory
        _FOLDER.mkdir(parents=True, exist_ok=True)
        _entry(datasets).write_text(str(round(needed_bytes)), encoding="utf-8")


def noted(datasets: Iterable[str]) -> int:
    """The bytes that were recorded for these data sets, or 0."""
    try:
        return int(_entry(datasets).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return 0


def forget() -> None:
    """Start afresh, since a new run may have other settings or data."""
    shutil.rmtree(_FOLDER, ignore_errors=True)


def _entry(datasets: Iterable[str]) -> Path:
    return _FOLDER / digest(list(map(str, datasets)))
