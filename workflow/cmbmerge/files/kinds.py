"""Opening a file for reading, and telling its format by its content rather than its name."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from typing import Any, Literal, TypeAlias

from cmbmerge.errors import InputError

Kind: TypeAlias = Literal["fits", "npy", "npz", "hdf5", "text"]

_SIGNATURES: dict[bytes, Kind] = {
    b"SIMPLE  =": "fits",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"PK\x05\x06": "npz",
    b"\x89HDF": "hdf5",
}
_REFUSED = {
    (b"version https://git-lfs",): "a Git LFS pointer, not the data. Fetch it with `git lfs pull`",
    (b"<!DOCTYPE", b"<!doctype", b"<html"): "a web page, not data. Download the raw file",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "a Python pickle, which is never loaded because it can run code. Save it as .npy or .npz"
    ),
    (b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "compressed, and not by gzip. Unpack it first",
    (b"\xd0\xcf\x11\xe0",): "a spreadsheet or document. Save the table as CSV",
}


def require_file(path: Path) -> None:
    """Refuse anything but an ordinary file; a pipe or a device could be read for ever."""
    try:
        if path.is_file():
            return
        cause = "is not an ordinary file" if path.exists() else _absent(path)
    except OSError as error:
        cause = f"cannot be read ({error.strerror})"
    raise InputError(f"{path} {cause}. Check its name, and `data_dir`.")


def _absent(path: Path) -> str:
    """Point to a near name, which may differ only in case or in how an accent is stored."""
    names = [p.name for p in islice(path.parent.iterdir(), 2000)] if path.parent.is_dir() else []
    near = get_close_matches(path.name, names, n=1, cutoff=0.8)
    return f"does not exist, but {near[0]!a} does" if near else "does not exist"


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    """A binary stream of the file's content, through gzip if it is compressed."""
    require_file(path)
    try:
        with path.open("rb") as stream:
            compressed = stream.read(2) == b"\x1f\x8b"
            stream.seek(0)
            yield gzip.GzipFile(fileobj=stream) if compressed else stream
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise damaged(path, error) from None
    except OSError as error:
        cause = str(error.strerror or error).rstrip(".")
        raise InputError(f"{path} cannot be read: {cause}.") from None


def damaged(place: object, cause: object) -> InputError:
    """The error for a file that breaks its own format."""
    reason = " ".join(str(cause).split())[:300].rstrip(".")
    return InputError(f"{place} is truncated or damaged: {reason}. Download or write it again.")


def file_kind(path: str | Path) -> Kind:
    """The format of a file, gzipped or not. Files that are known to hold no data are refused."""
    path = Path(path)
    with open_bytes(path) as stream:
        start = stream.read(64)
    if not start:
        raise InputError(f"{path} is empty. Download or write it again.")
    for signatures, what in _REFUSED.items():
        if start.lstrip().startswith(signatures):
            raise InputError(f"{path} is {what}.")
    return next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), "text")
