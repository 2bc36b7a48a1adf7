"""The look that all figures share, and saving them. Colours are safe for colour-blind readers."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import matplotlib.style
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from cmbmerge.files.atomic import atomic

# Okabe and Ito's palette, without its yellow, which is faint on white.
BLUE, VERMILION, GREEN, PURPLE = "#0072b2", "#d55e00", "#009e73", "#cc79a7"
ORANGE, SKY_BLUE = "#e69f00", "#56b4e9"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY_BLUE)
INK, GREY, UNOBSERVED = "#1a1a1a", "#767676", "#d4d4d4"
DIVERGING, SEQUENTIAL = "RdBu_r", "viridis"
WIDTH = 10.0
"""Inches across a figure that fills the report's column."""

NU, CHI2, SIGMA, ELL, MICROKELVIN = "\u03bd", "\u03c7\u00b2", "\u03c3", "\u2113", "\u00b5K"
MINUS = "\u2212"

_DASHES = ("-", "--", "-.", ":")
_SETTINGS: dict[str, Any] = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titley": 1.0,  # a fixed height saves measuring every tick label
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "figure.titlesize": 11,
    "figure.dpi": 130,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "image.cmap": SEQUENTIAL,
}


@contextmanager
def drawing(
    stem: str | Path,
    width: float = WIDTH,
    height: float = 3.2,
    *,
    title: str = "",
    caption: str = "",
    layout: Literal["constrained"] | None = "constrained",
) -> Iterator[Figure]:
    """A figure, sized in inches, that becomes `stem`.png and `stem`.pdf when the block ends.

    The files appear whole or not at all, hold no date, and ignore the user's matplotlibrc.
    `title` and `caption` are not drawn: they go in the files' metadata.
    """
    with matplotlib.style.context(["default", _SETTINGS]):
        figure = Figure(figsize=(width, height), layout=layout)
        yield figure
        with atomic(f"{stem}.png") as png, atomic(f"{stem}.pdf") as pdf:
            figure.savefig(png, metadata={"Title": title, "Description": caption})
            figure.set_layout_engine(None)  # the PDF reuses the PNG's layout
            figure.savefig(pdf, metadata={"Title": title, "Subject": caption, "CreationDate": None})


def plain(text: str, longest: int = 28) -> str:
    """The user's `text` as a label: never mathtext, on one line, cut in the middle if long."""
    text = "".join(c if c.isprintable() else " " for c in unicodedata.normalize("NFC", text))
    if len(text) > longest:
        text = f"{text[: longest // 2]}\u2026{text[-((longest - 1) // 2) :]}"
    return text.replace("$", r"\$")


def line(number: int) -> dict[str, Any]:
    """The colour and dashes of a plot's line `number`, so that colour is never the only clue."""
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def plain_ticks(axis: Axis) -> None:
    """Label a logarithmic axis 1, 2, 5, 10, and not in powers. Set its limits first."""
    low, high = sorted(axis.get_view_interval())
    if high < 5 * low:
        axis.set_major_locator(ticker.MaxNLocator(5))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def say(axes: Axes, message: str) -> None:
    """Fill a panel that has nothing to show with the reason."""
    axes.set_axis_off()
    axes.text(0.5, 0.5, message, ha="center", va="center", color=GREY, transform=axes.transAxes)
