"""Conclusion 3."""

import numpy as np
from matplotlib.figure import Figure

from cmbmerge.figures import style
from cmbmerge.figures.style import ELL, MICROKELVIN
from cmbmerge.paper.drawing.panels import POINTS_AND_LINES, TWO_COLUMNS, Numbers, plot_errors

SIZE = (TWO_COLUMNS, 3.2)
_LABELS = {
    "combined": "combined",
    "smoothed_down": "smoothed down and averaged",
    "sharp": "sharp map alone",
    "wide": "wide map alone",
}


def draw(figure: Figure, numbers: Numbers) -> None:
    ell, errors = numbers["multipole"], numbers["error_uk_arcmin"]
    absolute, relative = figure.subplots(1, 2)
    plot_errors(absolute, ell, errors, _LABELS)
    plot_errors(relative, ell, _over_combined(errors), _LABELS)
    absolute.set_ylabel(f"error, beam divided out [{MICROKELVIN} arcmin]")
    relative.set_ylabel("error / the combination's stated error")
    relative.legend().remove()
    for axes in (absolute, relative):
        axes.set(xlabel=f"multipole {ELL}", yscale="log")
        axes.set_ylim(0.85 * axes.dataLim.ymin, 1.15 * axes.dataLim.ymax)
        style.plain_ticks(axes.yaxis)


def _over_combined(errors: Numbers) -> Numbers:
    unit = np.array(errors["combined"]["stated"])
    return {name: {key: row / unit for key, row in table.items()} for name, table in errors.items()}


def caption(numbers: Numbers) -> str:
    fwhm, noise, ell = numbers["fwhm_arcmin"], numbers["noise_uk"], numbers["multipole"]
    errors = numbers["error_uk_arcmin"]
    loss = np.divide(errors["smoothed_down"]["measured"], errors["combined"]["measured"])
    return (
        f"Simulated. The error per angular scale of a sharp map ({fwhm['sharp']:g}', "
        f"{noise['sharp']:g} {MICROKELVIN} a pixel), a wide one ({fwhm['wide']:g}', "
        f"{noise['wide']:g} {MICROKELVIN}), their minimum-variance combination, and the average, "
        "weighted by each pixel's variance, of the wide map and the sharp one smoothed down to it. "
        f"{POINTS_AND_LINES} There are {numbers['simulations']} skies of {numbers['pixels']} "
        f"pixels; a border of {numbers['border_deg']:g}\u00b0, where smoothing lacks data, is left "
        f"out. Smoothing down has {loss[0]:.1f} times the combination's error at {ELL} = "
        f"{ell[0]:.0f}, and {loss[-1]:.1f} times at {ELL} = {ell[-1]:.0f}."
    )
