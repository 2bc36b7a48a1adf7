"""Checking that a FITS file holds what its headers declare, before a library trusts them."""

import gzip
import math
import os
import re
import shutil
import tempfile
from pathlib import Path
from typing import IO, Any, NamedTuple

from cmbmerge.errors import InputError
from cmbmerge.files import disks, limits
from cmbmerge.files.kinds import damaged, open_bytes

BLOCK = 2880
_CARD = 80
_SIZE_CARD = re.compile(rb"(BITPIX|NAXIS\d*|PCOUNT|TFIELDS) *= *([-+]?\d+)")


class Extent(NamedTuple):
    """Where an HDU starts in its file, its header, and the length of its padded data."""

    start: int
    header: bytes
    data_bytes: int


def checked_stream(path: Path) -> tuple[IO[bytes], list[Extent]]:
    """The file as a seekable stream, and its HDUs. Gzip is unpacked into a temporary file."""
    with open_bytes(path) as source:
        if not isinstance(source, gzip.GzipFile):
            found = extents(source, path)
            return path.open("rb"), found
        place = f"its unpacked copy in {tempfile.gettempdir()}"
        with disks.writing(place, elsewhere="set TMPDIR"), tempfile.TemporaryFile() as copy:
            found = extents(source, path, copy)
            source.read(1)  # reaching the end makes gzip verify its checksum
            copy.flush()
            return _reader_of(copy), found


def _reader_of(stream: IO[bytes]) -> IO[bytes]:
    reader = os.fdopen(os.dup(stream.fileno()), "rb")
    reader.seek(0)
    return reader


def extents(source: Any, path: Path, copy: IO[bytes] | None = None) -> list[Extent]:
    """The HDUs of a stream, each of which is also written to `copy`."""
    cards = total = 0
    hdus: list[Extent] = []
    for number in range(limits.FITS_HDUS + 1):
        start = source.tell()
        header = _next_header(source, path, number, limits.FITS_CARDS - cards)
        if header is None:
            return hdus
        size = _data_bytes(header, f"{path}, HDU {number}")
        cards, total = cards + len(header) // _CARD, total + size
        if total > limits.FITS_BYTES:
            raise InputError(
                f"{path} declares {total:,} bytes of data; the limit is {limits.FITS_BYTES:,}. "
                "The file is damaged, or must be cut into parts."
            )
        if copy:
            _check_room(size, path)
            copy.write(header)
        found = _pass_over(source, copy, size + -size % BLOCK, path)
        if found < size:
            raise damaged(
                path, f"HDU {number} declares {size:,} bytes of data, but {found:,} follow"
            )
        hdus.append(Extent(start, header, found))
    raise InputError(f"{path} has more than {limits.FITS_HDUS:,} HDUs, which is the limit.")


def _check_room(size: int, path: Path) -> None:
    folder = tempfile.gettempdir()
    if size > shutil.disk_usage(folder).free:
        raise InputError(
            f"{path} unpacks to {size:,} bytes, above the limit of free space in {folder}. "
            "Unpack it elsewhere, or set TMPDIR."
        )


def _next_header(source: Any, path: Path, number: int, cards_left: int) -> bytes | None:
    blocks = [source.read(BLOCK)]
    if number and not (blocks[0] and b"XTENSION".startswith(blocks[0][:8])):
        return None
    while len(blocks[-1]) == BLOCK:
        if any(blocks[-1][i : i + 8] == b"END     " for i in range(0, BLOCK, _CARD)):
            return b"".join(blocks)
        if len(blocks) * BLOCK > cards_left * _CARD:
            raise damaged(path, f"its headers pass the limit of {limits.FITS_CARDS:,} cards")
        blocks.append(source.read(BLOCK))
    raise damaged(path, f"it ends inside the header of HDU {number}")


def _data_bytes(header: bytes, place: str) -> int:
    matches = (_SIZE_CARD.match(header, i, i + _CARD) for i in range(0, len(header), _CARD))
    sizes = {match[1].decode(): int(match[2]) for match in matches if match}
    counts = (sizes.get("NAXIS", -1), sizes.get("TFIELDS", 0))
    if sizes.get("BITPIX") not in (8, 16, 32, 64, -32, -64) or not all(
        0 <= n < 1000 for n in counts
    ):
        raise damaged(place, "BITPIX, NAXIS or TFIELDS is missing or impossible")
    shape = [sizes.get(f"NAXIS{axis + 1}", -1) for axis in range(sizes["NAXIS"])]
    if min([*shape, sizes.get("PCOUNT", 0)]) < 0:
        raise damaged(place, "an axis has no length, or a negative one")
    return abs(sizes["BITPIX"]) // 8 * (math.prod(shape) + sizes.get("PCOUNT", 0)) if shape else 0


def _pass_over(source: Any, copy: IO[bytes] | None, size: int, path: Path) -> int:
    """Move on by `size` bytes, and say how many there were."""
    if copy is None:
        found = min(size, path.stat().st_size - source.tell())
        source.seek(found, 1)
        return found
    found = 0
    while found < size and (chunk := source.read(min(size - found, 2**22))):
        found += copy.write(chunk)
    return found
