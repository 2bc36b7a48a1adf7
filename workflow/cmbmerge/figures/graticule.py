"""Labelled lines of longitude and latitude on a view."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from cmbmerge.arrays import Matrix, Vector
from cmbmerge.figures import style
from cmbmerge.figures.views import View, WholeSky
from cmbmerge.model.frames import to_angles, to_vectors

_NAMES = {
    "galactic": ("Galactic longitude", "latitude"),
    "equatorial": ("Right ascension", "declination"),
    "ecliptic": ("Ecliptic longitude", "latitude"),
}
_STEPS = (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60)
_LABEL: dict[str, Any] = {"fontsize": 6.5, "color": style.INK, "in_layout": False}
_BACKED: dict[str, Any] = {"facecolor": "white", "edgecolor": "none", "alpha": 0.6, "pad": 0.5}


def draw_graticule(axes: Axes, view: View) -> None:
    """Draw the lines, and set the axes' limits, ticks and labels."""
    axes.set(xlim=view.extent[:2], ylim=view.extent[2:], aspect="equal", xticks=[], yticks=[])
    axes.tick_params(length=0, labelsize=7)
    lines = _whole_sky(axes) if isinstance(view, WholeSky) else _patch(axes, view)
    axes.add_collection(LineCollection(lines, colors=style.INK, linewidths=0.4, alpha=0.35))
    axes.spines[:].set(visible=not isinstance(view, WholeSky), color=style.GREY)
    axes.set_xlabel(" and ".join(_NAMES[view.frame]), fontsize=7.5, labelpad=2)


def _whole_sky(axes: Axes) -> list[Matrix]:
    along = np.linspace(-90, 90, 61)
    for lon in (120, 0, -120):
        x, y = WholeSky.place(lon, 0)
        label = _degrees(lon % 360)
        axes.text(float(x), float(y), label, ha="center", va="center", bbox=_BACKED, **_LABEL)
    for lat in (-60, -30, 30, 60):
        x, y = WholeSky.place(180, lat)
        side = "bottom" if lat > 0 else "top"
        axes.text(float(x), float(y), _degrees(lat), ha="right", va=side, **_LABEL)
    meridians = [WholeSky.place(lon, along) for lon in range(-180, 181, 60)]
    parallels = [WholeSky.place(2 * along, lat) for lat in range(-60, 61, 30)]
    return [np.column_stack(line) for line in meridians + parallels]


def _patch(axes: Axes, view: View) -> list[Matrix]:
    vectors = view.raster(60).reshape(-1, 3)
    lon, lat = to_angles(vectors[np.isfinite(vectors[:, 0])], view.frame)
    middle = lon[lon.size // 2]
    lon = (lon - middle + 180) % 360 - 180 + middle
    lons, lats = _span(lon, middle - 180, middle + 180), _span(lat, -90, 90)
    lines = []
    for axis, levels in enumerate((_levels(lons, 4), _levels(lats, 5))):
        ticks = {}
        for level in levels[abs(levels) < 90] if axis else levels:
            fixed = np.full(lons.size, level)
            angles = (lons, fixed) if axis else (fixed, lats)
            line = np.column_stack(view.project(to_vectors(*angles, view.frame)))
            lines.append(line)
            label = _degrees(level if axis else level % 360)
            crossing = _edge_crossing(line, view, axis)
            if crossing is not None:
                ticks[crossing] = label
            elif axis:
                _label_inside(axes, line, view, label)
        (axes.yaxis if axis else axes.xaxis).set_ticks(list(ticks), list(ticks.values()))
    return lines


def _span(angles: Vector, lowest: float, highest: float) -> Vector:
    """Angles over a little more than the range of these."""
    margin = 0.05 * np.ptp(angles)
    return np.linspace(max(angles.min() - margin, lowest), min(angles.max() + margin, highest), 120)


def _levels(span: Vector, most: int) -> Vector:
    """Up to about `most` round angles in `span`."""
    step = next((step for step in _STEPS if np.ptp(span) <= most * step), _STEPS[-1])
    return step * np.arange(np.ceil(span[0] / step), np.floor(span[-1] / step) + 1)


def _edge_crossing(line: Matrix, view: View, axis: int) -> float | None:
    """Where a line meets the bottom edge (`axis` 0) or the left one (1), if it does."""
    limits = np.reshape(view.extent, (2, 2))
    along, height = line[:, axis], line[:, 1 - axis] - limits[1 - axis, 0]
    for i in np.flatnonzero(height[:-1] * height[1:] < 0):
        place = along[i] + (along[i + 1] - along[i]) * height[i] / (height[i] - height[i + 1])
        if limits[axis, 0] < place < limits[axis, 1]:
            return float(place)
    return None


def _label_inside(axes: Axes, line: Matrix, view: View, label: str) -> None:
    """Label a parallel that circles a pole, at its leftmost point in the view."""
    low, high = np.reshape(view.extent, (2, 2)).T
    margin = 0.08 * (high - low)
    inside = line[((line > low + margin) & (line < high - margin)).all(axis=1)]
    if len(inside):
        x, y = inside[inside[:, 0].argmin()]
        axes.text(x, y, label, ha="center", va="center", bbox=_BACKED, **_LABEL)


def _degrees(angle: float) -> str:
    return f"{angle + 0.0:g}\u00b0".replace("-", style.MINUS)
