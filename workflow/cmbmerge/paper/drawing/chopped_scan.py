"""Conclusion 2."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cmbmerge.figures import style
from cmbmerge.figures.sky import plot_map
from cmbmerge.figures.style import MINUS, SIGMA
from cmbmerge.figures.views import view_of
from cmbmerge.paper.drawing.panels import TWO_COLUMNS, Numbers, healpix

SIZE = (TWO_COLUMNS, 3.5)
_BINS = np.arange(-4, 12.1, 0.5)


def draw(figure: Figure, numbers: Numbers) -> None:
    methods = list(numbers["sigma"])
    panels = figure.subplot_mosaic([["sky", method] for method in methods], width_ratios=(1, 1.15))
    _plot_scan(panels["sky"], numbers)
    for method in methods:
        _plot_significances(panels[method], numbers, method)
    panels[methods[0]].tick_params(labelbottom=False)
    panels[methods[0]].legend(loc="upper right", borderaxespad=0, labelspacing=0.2)
    panels[methods[-1]].set_xlabel(f"significance of the disagreement [{SIGMA}]")


def _plot_scan(axes: Axes, numbers: Numbers) -> None:
    pixels, scan = healpix(numbers["map"]), numbers["scan"]
    plot_map(axes, pixels, np.array(numbers["map"]["values_uk"]))
    project = view_of(pixels).project
    axes.scatter(
        *project(np.array(scan["directions"])), 7, style.INK, edgecolors="w", linewidths=0.4
    )
    circle = {"boxstyle": "circle,pad=0.15", "facecolor": "w", "linewidth": 0.6}
    places = zip(*project(np.array(scan["beams_of_last"])), (MINUS, "+", MINUS), strict=True)
    for x, y, sign in places:
        axes.text(x, y, sign, ha="center", va="center", bbox=circle)
    axes.set_title("The map and the scan's pointings")


def _plot_significances(axes: Axes, numbers: Numbers, method: str) -> None:
    labels = {
        "none": "no fault",
        "gain": f"gain {numbers['gain']:g}",
        "pointing": f"pointing {numbers['shift_arcmin']:g}' off",
    }
    for number, (fault, label) in enumerate(labels.items()):
        sigma = np.clip(numbers["sigma"][method][fault], _BINS[0], _BINS[-1])
        density = np.histogram(sigma, _BINS, density=True)[0]
        axes.stairs(density, _BINS, label=label, linewidth=1.3, **style.line(number))
    x = np.linspace(-4, 4, 200)
    normal = np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    axes.fill_between(
        x, normal, color=style.UNOBSERVED, linewidth=0, label="unit Gaussian", zorder=0
    )
    axes.axvline(numbers["threshold_sigma"], color=style.INK, linewidth=0.8, linestyle=":")
    axes.set(
        title=f"Method: {method}", ylabel=f"density [1/{SIGMA}]", xlim=_BINS[[0, -1]], ylim=(0, 0.7)
    )


def _outcome(numbers: Numbers, method: str) -> str:
    sigma = {fault: np.array(values) for fault, values in numbers["sigma"][method].items()}
    gain, shift = (np.mean(sigma[f] > numbers["threshold_sigma"]) for f in ("gain", "pointing"))
    return (
        f"The {method} method gives a mean of {sigma['none'].mean():.2f}{SIGMA} and a spread of "
        f"{sigma['none'].std():.2f}{SIGMA} with no fault, and finds the gain error in {gain:.0%} "
        f"of the skies and the pointing error in {shift:.0%}."
    )


def caption(numbers: Numbers) -> str:
    return (
        f"Simulated. A map with a {numbers['map_fwhm_arcmin']:g}' beam is tested against "
        f"{len(numbers['scan']['directions'])} data of a triple beam "
        f"({numbers['scan_fwhm_arcmin']:g}', thrown {numbers['throw_arcmin']:g}'), with an unknown "
        "offset on each of its three circles. Left: one sky, with the pointings and the beams "
        f"of one. Right: the significance in {numbers['simulations']} skies, with and without a "
        "fault in the scan; the last bin holds all larger values, and the dotted line is the "
        "threshold. " + " ".join(_outcome(numbers, method) for method in numbers["sigma"])
    )
