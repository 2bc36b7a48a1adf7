"""Panels and phrases that several figures share."""

from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cmbmerge.figures import style
from cmbmerge.figures.sky import colour_limit, plot_map
from cmbmerge.figures.style import MICROKELVIN, NU, SIGMA
from cmbmerge.sphere.pixels import HealpixPixels

Numbers: TypeAlias = dict[str, Any]

TWO_COLUMNS, ONE_COLUMN = 7.2, 3.5
"""A journal's widths, in inches."""

POINTS_AND_LINES = (
    "Points are measured against the true sky, with their standard errors; lines are the errors "
    "that each analysis states."
)
_MARKERS = "os^v"


def series(number: int) -> dict[str, Any]:
    """The colour, dashes and marker of a panel's series `number`."""
    return {**style.line(number), "marker": _MARKERS[number], "markersize": 4}


def plot_errors(axes: Axes, x: list[float], errors: Numbers, labels: dict[str, str]) -> None:
    """For each key of `labels`, the measured errors as points and the stated ones as a line."""
    for number, (key, label) in enumerate(labels.items()):
        error, look = errors[key], series(number)
        axes.plot(x, error["stated"], linewidth=1.2, **style.line(number))
        points: dict[str, Any] = look | {
            "linestyle": "none",
            "elinewidth": 0.8,
            "zorder": 6 - number,
        }
        axes.errorbar(x, error["measured"], error["standard_error"], **points)
        axes.plot([], [], label=label, linewidth=1.2, **look)
    axes.legend(
        title="points: measured; lines: stated",
        title_fontsize=8,
        handlelength=2.8,
        alignment="left",
    )


def healpix(numbers: Numbers) -> HealpixPixels:
    index = np.array(numbers["ring_pixels"])
    return HealpixPixels(nside=numbers["nside"], frame="galactic", index=index)


def errors_beside_maps(figure: Figure, example: Numbers, titles: dict[str, str]) -> Axes:
    """Draw two maps of errors on one colour scale, and return an empty panel on their left."""
    panels = figure.subplot_mosaic([["curves", key] for key in titles], width_ratios=(1.6, 1))
    maps = {key: np.array(example["error_uk"][key]) for key in titles}
    limit = max(map(colour_limit, maps.values()))
    for key, title in titles.items():
        plot_map(
            panels[key], healpix(example), maps[key], label=f"error [{MICROKELVIN}]", limit=limit
        )
        panels[key].set_title(title)
    return panels["curves"]


def verdict(pair: Numbers) -> str:
    """Both tests of a pair at r = 1, with their exact significances."""
    return (
        f"{NU} = {pair['nu']:.1f}, a significance of {pair['sigma']:.1f}{SIGMA}, where chi-square "
        f"gives {pair['chi2_sigma']:.1f}{SIGMA}"
    )


def in_microkelvin(errors: Numbers, row: int, key: str = "measured") -> str:
    return f"{errors[key][row]:.1f} {MICROKELVIN}"
