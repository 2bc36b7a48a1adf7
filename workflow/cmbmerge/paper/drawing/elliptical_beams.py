"""Conclusion 5."""

from matplotlib.figure import Figure

from cmbmerge.figures.style import MICROKELVIN
from cmbmerge.paper.drawing.panels import (
    POINTS_AND_LINES,
    TWO_COLUMNS,
    Numbers,
    errors_beside_maps,
    in_microkelvin,
    plot_errors,
)

SIZE = (TWO_COLUMNS, 4.0)
_LABELS = {"elliptical": "beams modelled", "round": "beams taken as round"}


def draw(figure: Figure, numbers: Numbers) -> None:
    axes = errors_beside_maps(figure, numbers["example"], _LABELS)
    plot_errors(axes, numbers["axis_ratio"], numbers["error_uk"], _LABELS)
    axes.set(
        xlabel="major axis / minor axis",
        ylabel=f"rms error of the combined map [{MICROKELVIN}]",
        xticks=numbers["axis_ratio"],
        ylim=(0, None),
    )


def caption(numbers: Numbers) -> str:
    modelled, round_ = (numbers["error_uk"][key] for key in _LABELS)
    first, second = numbers["angles_deg"]
    return (
        f"Simulated. Two detectors with elliptical beams at position angles of {first:g}\u00b0 and "
        f"{second:g}\u00b0 ({numbers['pixels']} pixels each, {numbers['noise_uk']:g} {MICROKELVIN} "
        f"a pixel) are combined into a map with a round {numbers['fwhm_arcmin']:g}' beam of the "
        f"same area, on pixels twice as wide. Left: the error in {numbers['simulations']} skies, "
        f"a degree or more from the edge. {POINTS_AND_LINES} At an axis ratio of "
        f"{numbers['axis_ratio'][-1]:g}, modelling the beams leaves {in_microkelvin(modelled, -1)} "
        f"and states {in_microkelvin(modelled, -1, 'stated')}; taking them as round leaves "
        f"{in_microkelvin(round_, -1)} and states {in_microkelvin(round_, -1, 'stated')}. Right: "
        "the errors in one sky at that ratio."
    )
