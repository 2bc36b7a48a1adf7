"""Fetching a file that the configuration gives by URL."""

from pathlib import Path
from tempfile import TemporaryDirectory

from cmbmerge.files.sources import fetch


def download(url: str, sha256: str, path: str) -> None:
    """Put the file at `path`, once its checksum is right. The URL may end in another name."""
    with TemporaryDirectory(prefix=".partial-", dir=Path(path).parent) as folder:
        fetch(url, sha256, folder).replace(path)
