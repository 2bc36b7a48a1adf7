"""Panels with fixed margins, for figures drawn by the dozen: automatic layout is slow."""

from __future__ import annotations

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

MAP_HEIGHT = 1.9
"""Inches for a row of maps that are each a third of the page wide."""


def cells(figure: Figure, rows: int, widths: Sequence[float]) -> list[Bbox]:
    """The figure cut into `rows` of columns with these relative `widths`, row by row."""
    edges = {"left": 0, "right": 1, "bottom": 0, "top": 1, "wspace": 0, "hspace": 0}
    grid = figure.add_gridspec(rows, len(widths), width_ratios=widths, **edges)
    return [grid[place].get_position(figure) for place in range(rows * len(widths))]


def plot_axes(figure: Figure, cell: Bbox, *, right: float = 0.15) -> Axes:
    """Axes with room for a title and both axis labels, and `right` inches for a legend."""
    return _inside(figure, cell, left=0.68, right=right, bottom=0.47)


def map_axes(figure: Figure, cell: Bbox) -> Axes:
    """Axes with room for a title, the graticule's labels and a colour bar."""
    return _inside(figure, cell, left=0.32, right=0.75, bottom=0.36)


def _inside(figure: Figure, cell: Bbox, *, left: float, right: float, bottom: float) -> Axes:
    width, height = figure.get_size_inches()
    x, y = cell.x0 + left / width, cell.y0 + bottom / height
    return figure.add_axes((x, y, cell.x1 - right / width - x, cell.y1 - 0.3 / height - y))
