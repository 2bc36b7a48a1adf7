"""Conclusion 6."""

import numpy as np
from matplotlib.figure import Figure

from cmbmerge.figures import style
from cmbmerge.figures.style import MICROKELVIN
from cmbmerge.paper.drawing.panels import TWO_COLUMNS, Numbers, series

SIZE = (TWO_COLUMNS, 3.2)
_LABELS = {
    "both": "latitude and index scatter",
    "neither": "neither",
    "latitude": "latitude only",
    "scatter": "index scatter only",
}


def draw(figure: Figure, numbers: Numbers) -> None:
    absolute, relative = figure.subplots(1, 2)
    relative.axhline(1, color=style.GREY, linewidth=0.6)
    for number, (model, label) in enumerate(_LABELS.items()):
        error = {key: np.array(row) for key, row in numbers["error_uk"][model].items()}
        look = series(number) | {"elinewidth": 0.8, "linewidth": 1.2, "label": label}
        for axes, unit in ((absolute, 1), (relative, error["stated"])):
            values = error["measured"] / unit, error["standard_error"] / unit
            axes.errorbar(numbers["latitude_deg"], *values, **look)
    xlabel = "Galactic latitude [degrees]"
    absolute.set(xlabel=xlabel, ylabel=f"rms error of the CMB map [{MICROKELVIN}]", ylim=(0, None))
    relative.set(xlabel=xlabel, ylabel="error / stated error", ylim=(0, None))
    absolute.legend(title="the model has", title_fontsize=8, handlelength=2.8, alignment="left")


def caption(numbers: Numbers) -> str:
    bands = ", ".join(f"{frequency:g}" for frequency in numbers["frequency_ghz"])
    overall = "; ".join(
        f"{label}, {error['measured']:.1f} ({error['stated']:.1f})"
        for model, label in _LABELS.items()
        for error in [numbers["overall_error_uk"][model]]
    )
    return (
        f"Simulated. Noise and residual foregrounds in a CMB map merged from {bands} GHz "
        f"(unequal beams, {numbers['noise_uk']:g} {MICROKELVIN} a pixel), in "
        f"{numbers['simulations']} skies on a strip of {numbers['pixels']} pixels. Synchrotron and "
        f"dust grow about as 1 / sin(b)^{numbers['latitude_power']:g}, and their "
        f"spectral indices vary over the sky by {numbers['index_scatter']:g}. All four models have "
        "the true mean spectra, scale dependence and total power. Bars are standard errors. Over "
        f"the whole strip the measured (and stated) errors in {MICROKELVIN} are: {overall}."
    )
