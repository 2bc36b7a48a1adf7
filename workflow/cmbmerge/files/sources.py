"""Checksums, and files that are given by URL and checksum."""

import hashlib
import json
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

from cmbmerge.errors import InputError
from cmbmerge.files.kinds import require_file

_FINE_TICK_S, _COARSE_TICK_S = 0.02, 2.0  # of a file's times, with and without parts of a second
_CLOCK_SKEW_S = 60  # that a file server may have
_memory: ContextVar[Path | None] = ContextVar("folder of checksums", default=None)


@contextmanager
def remembering_checksums(folder: Path) -> Iterator[None]:
    """Let `checksum` keep its answers in `folder`, for any process, until their files change."""
    token = _memory.set(folder)
    try:
        yield
    finally:
        _memory.reset(token)


def checksum(path: str | Path) -> str:
    """The SHA-256 of the file's bytes, as `sha256sum` prints it."""
    require_file(Path(path))
    try:
        folder = _memory.get()
        return _hashed(Path(path)) if folder is None else _remembered(Path(path), folder)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _hashed(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _remembered(path: Path, folder: Path) -> str:
    entry = folder / hashlib.sha256(bytes(path.resolve())).hexdigest()[:32]
    stamp = _stamp(path)
    with suppress(OSError, ValueError, TypeError, KeyError):  # no entry, or a damaged one
        known = json.loads(entry.read_bytes())
        if known["stamp"] == stamp:
            return str(known["sha256"])
    _outwait_tick(stamp["ctime_ns"])
    digest = _hashed(path)
    if _stamp(path) == stamp:
        with suppress(OSError):  # without the entry, the file is only read again
            folder.mkdir(parents=True, exist_ok=True)
            entry.write_text(json.dumps({"stamp": stamp, "sha256": digest}), encoding="utf-8")
    return digest


def _stamp(path: Path) -> dict[str, int]:
    """What any write changes, since ctime cannot be set back.

    The path stands in for the device, whose number differs between the nodes of a cluster.
    """
    with path.open("rb") as stream:  # NFS refreshes what it knows of a file when that is opened
        status = os.fstat(stream.fileno())
    return {key: getattr(status, f"st_{key}") for key in ("ino", "size", "mtime_ns", "ctime_ns")}


def _outwait_tick(ctime_ns: int) -> None:
    """Wait until another write to a fresh file could no longer be given the same time."""
    if time.time() - ctime_ns / 1e9 < _CLOCK_SKEW_S:
        time.sleep(_FINE_TICK_S if ctime_ns % 10**9 else _COARSE_TICK_S)


def url_name(url: str) -> str:
    """The bare file name in a URL: the end of its path, or of its query as in Planck's archive."""
    try:
        parts = urlsplit(url)
    except ValueError as error:
        raise InputError(f"{url} is not a valid `url`: {error}.") from None
    if parts.scheme not in ("http", "https", "ftp") or not parts.hostname:
        raise InputError(f"{url} is not an http, https or ftp `url`. Give a local file by name.")
    candidates = [unquote(parts.path), *(value for _, value in parse_qsl(parts.query))]
    names = [re.split(r"[/\\]", candidate)[-1] for candidate in candidates]
    name = next((name for name in names if "." in name.strip(".")), names[0])
    if not name.strip(".") or not name.isprintable():
        raise InputError(f"{url} does not end in a file name. Give the `url` of the file itself.")
    return name


def fetch(url: str, sha256: str, folder: str | Path, *, name: str | None = None) -> Path:
    """The file of the URL's name, or of `name`, in `folder`: downloaded if need be, and verified.

    A file that is there already is never replaced.
    """
    own_name, expected = url_name(url), sha256.strip().lower()
    if not re.fullmatch(r"[0-9a-f]{64}", expected):
        raise InputError(
            f"{url}: `sha256` must be the 64 hexadecimal digits that sha256sum prints."
        )
    local = Path(folder) / (name or own_name)
    if not local.exists():
        from cmbmerge.files.downloads import download  # slow to import, and seldom needed

        download(url, expected, local)
    elif (found := checksum(local)) != expected:
        raise InputError(
            f"{local} has the wrong checksum: its SHA-256 is {found}, not {expected}. "
            "Move it away to download it again, or correct `sha256`."
        )
    return local
