"""Telling when a write failed for lack of room, which libraries report in many ways."""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cmbmerge.errors import CmbmergeError, NoRoomError

_CAUSES = {
    errno.ENOSPC: "its disk is full (no space left on device). Free some space",
    errno.EDQUOT: "the disk quota is used up. Free some space or have the quota raised",
    errno.EFBIG: "it would pass the limit on the size of a file. Raise `ulimit -f`",
}
_TRIAL_BYTES = 2**16  # more than a file system keeps beside a file's name, or in a started block


@contextmanager
def writing(path: str | Path, *, elsewhere: str = "use another disk") -> Iterator[None]:
    """Raise `NoRoomError` if the block fails for lack of room for `path`, a file or a folder."""
    try:
        yield
    except CmbmergeError:
        raise
    except Exception as error:
        if (number := lack_of_room(error)) is None:
            raise
        raise NoRoomError(
            number, f"{path} could not be written: {_CAUSES[number]}, or {elsewhere}."
        ) from None


def lack_of_room(error: BaseException | None) -> int | None:
    """The errno of a full disk or the like, if that is `error` or what led to it."""
    while error is not None:
        if isinstance(error, OSError) and error.errno in _CAUSES:
            return error.errno
        error = error.__context__
    return None


def try_to_grow(path: Path) -> None:
    """Add to a file that is about to be thrown away, and raise the error if there is no room."""
    with _only_lack_of_room(), path.open("ab") as stream:
        _write_trial(stream.fileno())


def require_room(folder: str | Path) -> None:
    """Raise `NoRoomError` if not even a small file fits into `folder`, which need not exist yet.

    Only a write can tell: the free space that a disk reports takes no account of quotas.
    """
    nearest = next(p for p in (Path(folder), *Path(folder).parents) if os.path.isdir(p))  # noqa: PTH112
    with writing(folder), _only_lack_of_room(), tempfile.TemporaryFile(dir=nearest) as stream:
        _write_trial(stream.fileno())


def _write_trial(descriptor: int) -> None:
    left = _TRIAL_BYTES
    while left:
        left -= os.write(descriptor, os.urandom(left))  # a disk that compresses would drop zeros
    os.fsync(descriptor)  # NFS may tell only now


@contextmanager
def _only_lack_of_room() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in _CAUSES:
            raise
