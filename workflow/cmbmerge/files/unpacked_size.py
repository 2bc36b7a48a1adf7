"""The size of a file once it is unpacked, found without unpacking it wherever that can be done.

A map that is mostly blank packs a thousandfold, so no fixed ratio will do.
"""

import gzip
import math
import os
import zipfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from cmbmerge.files import limits
from cmbmerge.files.fits_files import FitsFile
from cmbmerge.files.fits_layout import BLOCK
from cmbmerge.files.kinds import file_kind, open_bytes

_GZIP_WRAP = 2**32  # gzip records the size modulo this
_GZIP_RATIO = 1032  # the most that its format can pack
_LAST_PART = 2**20  # a size below this may be of the last part alone, as bgzip writes many
_LEADING_BYTES = 20 * BLOCK  # where the header of a first extension is looked for


def unpacked_bytes(path: str | Path) -> int:
    """The bytes in a gzipped file, an .npz archive or tile-compressed FITS; else the file's own."""
    status = Path(path).stat()
    return _unpacked(Path(path).absolute(), status.st_size, status.st_mtime_ns)


@cache
def _unpacked(path: Path, size: int, mtime_ns: int) -> int:
    kind = file_kind(path)
    with open_bytes(path) as stream:
        if isinstance(stream, gzip.GzipFile):
            recorded = _recorded(path, size, is_fits=kind == "fits")
            return recorded or stream.seek(limits.FITS_BYTES)  # which unpacks it, to its end
        if kind == "npz":
            with suppress(zipfile.BadZipFile), zipfile.ZipFile(stream) as archive:
                return sum(member.file_size for member in archive.infolist())
        if kind == "fits" and b"ZIMAGE  =" in stream.read(_LEADING_BYTES):
            file = FitsFile(path)
            images = (shape for n, shape in enumerate(file.shapes) if not file.is_table(n))
            return size + 4 * sum(map(math.prod, images))  # as single precision
    return size


def _recorded(path: Path, packed: int, *, is_fits: bool) -> int | None:
    """The size in gzip's last four bytes, if that can be the size of the whole.

    Of the sizes that those bytes allow, only one is a whole number of FITS blocks.
    """
    with path.open("rb") as stream:
        stream.seek(-4, os.SEEK_END)
        remainder = int.from_bytes(stream.read(), "little")
    sizes = range(remainder, min(_GZIP_RATIO * packed, limits.FITS_BYTES), _GZIP_WRAP)
    fitting = (size for size in sizes if size >= 0.99 * packed and not (is_fits and size % BLOCK))
    return next(fitting, None) if remainder > _LAST_PART else None
