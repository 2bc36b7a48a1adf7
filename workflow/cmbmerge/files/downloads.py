"""Downloading a file, with further tries after the failures that tend to pass."""

import ftplib
import logging
import time
from http import HTTPStatus
from pathlib import Path

import pooch
import requests

from cmbmerge.errors import InputError
from cmbmerge.files.atomic import atomic
from cmbmerge.files.disks import lack_of_room

log = logging.getLogger(__name__)

WAITS_S = (1, 2, 4, 8, 16)
"""The pause before each further try."""
_TIMEOUT_S = 60
_CHUNK_BYTES = 2**20
_BUSY = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
_DROPPED = (
    *(requests.ConnectionError, requests.Timeout, requests.exceptions.ChunkedEncodingError),
    *(ConnectionError, TimeoutError, EOFError, ftplib.error_temp),  # as ftplib raises them
)


def download(url: str, sha256: str, path: Path) -> None:
    """Write `path`, if the URL gives a file with this checksum, and else leave nothing."""
    log.info(f"{path}: fetching {url}")
    with atomic(path) as temporary:
        try:
            found = _persevere(url, sha256, temporary)
        except (OSError, EOFError, ValueError, ftplib.Error) as error:
            if lack_of_room(error):
                raise
            tries = f" in {len(WAITS_S) + 1} tries" if _may_pass(error) else ""
            raise InputError(
                f"{url} could not be downloaded{tries}: {str(error) or 'the connection was lost'}. "
                f"Check the `url`, or put {path.name} in `data_dir` yourself."
            ) from None
        if found != sha256:
            raise InputError(
                f"{url} gave a file with the wrong checksum, which was not kept: its SHA-256 is "
                f"{found}, not {sha256}. Correct `url` or `sha256`."
            )


def _persevere(url: str, sha256: str, path: Path) -> str:
    """The checksum of what arrived in the end.

    If a server states no length, only the checksum shows that a file was cut short. A wrong one
    is therefore believed only when it comes twice.
    """
    believed = {sha256}
    for wait in WAITS_S:
        try:
            if (found := _transfer(url, path)) in believed:
                return found
            believed.add(found)
            cause = "it has the wrong checksum"
        except Exception as error:
            if not _may_pass(error):
                raise
            cause = repr(error)
        log.info(f"{url}: {cause}. Trying again in {wait} s.")
        time.sleep(wait)
    return _transfer(url, path)


def _transfer(url: str, path: Path) -> str:
    kind = pooch.FTPDownloader if url.lower().startswith("ftp") else pooch.HTTPDownloader
    kind(timeout=_TIMEOUT_S, chunk_size=_CHUNK_BYTES)(url, str(path), None)
    return pooch.file_hash(str(path), "sha256")


def _may_pass(error: Exception) -> bool:
    if isinstance(error, requests.HTTPError) and error.response is not None:
        status = error.response.status_code
        return status >= HTTPStatus.INTERNAL_SERVER_ERROR or status in _BUSY
    return isinstance(error, _DROPPED)
