"""Checksums, and files that are given by URL and checksum."""

import hashlib
import logging
import re
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

from cmbmerge.errors import InputError
from cmbmerge.files.kinds import require_file

log = logging.getLogger(__name__)

_TIMEOUT_S = 60


def checksum(path: str | Path) -> str:
    """The SHA-256 of the file's bytes, as `sha256sum` prints it."""
    require_file(Path(path))
    try:
        with Path(path).open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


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


def fetch(url: str, sha256: str, folder: str | Path) -> Path:
    """The file of the URL's name in `folder`, downloaded if it is not there, and verified.

    A file that is there already is never replaced.
    """
    name, expected = url_name(url), sha256.strip().lower()
    if not re.fullmatch(r"[0-9a-f]{64}", expected):
        raise InputError(
            f"{url}: `sha256` must be the 64 hexadecimal digits that sha256sum prints."
        )
    local = Path(folder) / name
    if not local.exists():
        return _download(url, expected, local)
    if (found := checksum(local)) != expected:
        raise InputError(
            f"{local} has the wrong checksum: its SHA-256 is {found}, not {expected}. "
            "Move it away to download it again, or correct `sha256`."
        )
    return local


def _download(url: str, sha256: str, path: Path) -> Path:
    import ftplib

    import pooch  # slow to import, and most runs download nothing

    kind = pooch.FTPDownloader if url.lower().startswith("ftp") else pooch.HTTPDownloader
    log.info(f"{path}: fetching {url}")
    try:
        pooch.retrieve(
            url, f"sha256:{sha256}", path.name, path.parent, downloader=kind(timeout=_TIMEOUT_S)
        )
    except (OSError, EOFError, ftplib.Error) as error:
        raise InputError(
            f"{url} could not be downloaded: {error}. Check the `url`, or put {path.name} in "
            "`data_dir` yourself."
        ) from None
    except ValueError as error:
        found = re.search(r"but got ([0-9a-f]{64})", str(error))
        cause = f"its SHA-256 is {found[1]}, not {sha256}" if found else error
        raise InputError(
            f"{url} gave a file with the wrong checksum, which was not kept: {cause}. "
            "Correct `url` or `sha256`."
        ) from None
    return path
