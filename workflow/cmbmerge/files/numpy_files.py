"""NumPy's .npy and .npz files, with sizes checked before allocation and nothing unpickled."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from cmbmerge.arrays import Matrix
from cmbmerge.errors import InputError
from cmbmerge.files import limits
from cmbmerge.files.kinds import damaged, open_bytes

_CHUNK_BYTES = 2**23
_WIDEST_ITEM = 1024


def read_npy(path: Path) -> Matrix:
    with open_bytes(path) as stream:
        return _read(stream, str(path))


def npz_shapes(path: Path) -> dict[str, tuple[int, ...]]:
    """The name and shape of each array, without reading any."""
    with _archive(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise InputError(
                f"{path} is a zip archive with no NumPy arrays. Unpack it; or, if it is a "
                "spreadsheet, save the table as CSV."
            )
        shapes = {}
        for name in names:
            with archive.open(name) as stream:
                shapes[name.removesuffix(".npy")] = _header(stream, f"{path}, {name}")[0]
        return shapes


def read_npz(path: Path, key: str) -> Matrix:
    """One array of an archive."""
    with _archive(path) as archive:
        if f"{key}.npy" not in archive.namelist():
            held = ", ".join(npz_shapes(path))
            raise InputError(f"{path} has no array `{key}`. It has {held}.")
        with archive.open(f"{key}.npy") as stream:
            return _read(stream, f"{path}, array `{key}`")


def real(array: Matrix, place: object) -> Matrix:
    """The array as float64, if it holds real numbers."""
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"{place} holds {array.dtype} values, not real numbers. Give the real and imaginary "
            "parts of complex data as separate rows."
        )
    return array.astype(float, copy=False)


@contextmanager
def _archive(path: Path) -> Iterator[zipfile.ZipFile]:
    with open_bytes(path) as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                yield archive
        except (zipfile.BadZipFile, zlib.error, RuntimeError, UnicodeError) as error:
            raise damaged(path, error) from None


def _header(stream: IO[bytes], place: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        first = npy.read_magic(stream) == (1, 0)
        if not first and int.from_bytes(stream.read(4), "little") > 2**16:
            raise ValueError("its header is too long")
        stream.seek(npy.MAGIC_LEN)
        return (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise damaged(place, error) from None


def _read(stream: IO[bytes], place: str) -> Matrix:
    shape, fortran, dtype = _header(stream, place)
    if dtype.hasobject:
        raise InputError(
            f"{place} holds pickled Python objects, which are never loaded because they can run "
            "code. Save plain arrays of numbers, and a sparse matrix by its parts."
        )
    if not 0 < dtype.itemsize <= _WIDEST_ITEM:
        raise InputError(f"{place} holds items of {dtype.itemsize} bytes. Save plain numbers.")
    limits.check_shape(shape, place, max(dtype.itemsize, 8))
    size = math.prod(shape) * dtype.itemsize
    content = bytearray()  # grows with what is really there, whatever the header claims
    while len(content) < size and (chunk := stream.read(min(_CHUNK_BYTES, size - len(content)))):
        content += chunk
    if len(content) < size:
        raise damaged(place, f"it declares {size:,} bytes of data, but {len(content):,} follow")
    stream.read(1)  # reaching the end makes zip and gzip verify their checksums
    return np.frombuffer(content, dtype).reshape(shape, order="F" if fortran else "C")
