"""Fetching a file that the configuration gives by URL."""

from pathlib import Path

from cmbmerge.files.sources import fetch


def download(url: str, sha256: str, path: str) -> None:
    """Put the file at `path`, once its checksum is right. The URL may end in another name."""
    fetch(url, sha256, Path(path).parent, name=Path(path).name)
