"""Saved figures, as a page can hold them."""

from __future__ import annotations

import base64
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from PIL import Image

_PAGE_DPI = 104  # of CSS pixels, so that a figure's text has about the page's size


@dataclass(frozen=True)
class Picture:
    """A figure as a data URL, with the title and caption that its file holds."""

    url: str
    title: str
    caption: str
    width: int

    @property
    def lead(self) -> str:
        """The caption's first sentence."""
        return self.caption.split(". ")[0].rstrip(".") + "."


def read_pictures(folders: Iterable[Path]) -> dict[str, Picture]:
    """The PNG files in `folders`, by their names without the suffix."""
    paths = (path for folder in folders for path in sorted(folder.glob("[!.]*.png")))
    return {path.stem: _read(path) for path in paths}


def _read(path: Path) -> Picture:
    with Image.open(path) as image:
        info, width = image.info, image.width
    return Picture(
        url="data:image/png;base64," + base64.b64encode(path.read_bytes()).decode(),
        title=info.get("Title", ""),
        caption=info.get("Description", ""),
        width=round(width * _PAGE_DPI / info.get("dpi", [_PAGE_DPI])[0]),
    )
