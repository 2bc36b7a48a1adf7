"""Writing a file so that it appears whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cmbmerge.files import disks


@contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """A hidden, unused name beside `path`, with its suffix; renamed to `path` on success.

    If there is no room for the file, that is the error, whatever the writer made of it.
    """
    path = Path(path)
    temporary = path.with_name(f".partial-{uuid.uuid4().hex[:12]}{path.suffix}")
    with disks.writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("rb") as stream:
                os.fsync(stream.fileno())
            temporary.replace(path)
        except OSError as error:
            if error.errno is None:  # NumPy and astropy drop it
                disks.try_to_grow(temporary)
            raise
        finally:
            temporary.unlink(missing_ok=True)


def write_text(text: str, path: str | Path) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
