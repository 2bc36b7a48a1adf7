"""From bytes to text: the one place that knows of encodings and line endings."""

import codecs
import gzip
import logging
from pathlib import Path

from cmbmerge.errors import InputError
from cmbmerge.files import limits
from cmbmerge.files.kinds import open_bytes

log = logging.getLogger(__name__)

_BYTES_PER_CHARACTER = 8  # what parsing a table takes at its peak
_MARKS = {  # UTF-32 first: its little-endian mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, *, encoding: str | None = None, limit: int = limits.TEXT_BYTES) -> str:
    """The file's text, with "\\n" for every line ending and no byte-order mark."""
    text = _decode(_read_bytes(path, limit), path, encoding)
    if "\0" in text:
        raise InputError(
            f"{path} holds binary data and is not FITS, .npy or .npz. It may be damaged; "
            "if it is text, save it as UTF-8."
        )
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _read_bytes(path: Path, limit: int) -> bytes:
    with open_bytes(path) as stream:
        # Seeking unpacks a gzipped file that far, without keeping any of it.
        size = stream.seek(limit + 1) if isinstance(stream, gzip.GzipFile) else path.stat().st_size
        if size > limit:
            raise InputError(
                f"{path} holds more than {limit // 2**20} MiB of text, which is the limit for "
                "this kind of file. Keep large arrays in FITS or .npy files."
            )
        limits.check_memory(_BYTES_PER_CHARACTER * size, path)
        stream.seek(0)
        return stream.read()


def _decode(content: bytes, path: Path, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    try:
        if marked:  # a mark is no claim that could be mistaken, so it beats `encoding`
            return content.decode(marked)
        return content.decode(encoding or _unmarked(content))
    except LookupError:
        raise InputError(
            f"{path}: unknown `encoding` {encoding!r}. Use a name such as utf-8 or cp1252."
        ) from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if marked or encoding or b"\0" in content:
            raise InputError(
                f"{path}, line {line}: this is not {error.encoding} text, nor FITS, .npy or .npz. "
                "The file may be damaged; if it is text, save it as UTF-8."
            ) from None
    log.warning(
        f"{path}, line {line} is not UTF-8, and is read as Windows-1252. Numbers are the same in "
        "every code page; if a name comes out wrong, save the file as UTF-8."
    )
    return "\n".join(_decode_line(line) for line in content.split(b"\n"))


def _decode_line(line: bytes) -> str:
    """Line by line, because a file that two editors have touched may be in both encodings."""
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def _unmarked(content: bytes) -> str:
    """UTF-16 without a mark shows itself by a zero in every other byte."""
    start = content[:400]
    for name, high, low in (("le", start[1::2], start[::2]), ("be", start[::2], start[1::2])):
        if high.count(0) > 0.7 * len(high) and low.count(0) < 0.1 * len(low):
            return f"utf-16-{name}"
    return "utf-8"
