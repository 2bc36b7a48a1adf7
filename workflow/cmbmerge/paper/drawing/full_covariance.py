"""Conclusion 4."""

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
_LABELS = {"full_covariance": "full covariance", "per_pixel": "average in each pixel"}


def draw(figure: Figure, numbers: Numbers) -> None:
    axes = errors_beside_maps(figure, numbers["example"], _LABELS)
    plot_errors(axes, numbers["angle_deg"], numbers["error_uk"], _LABELS)
    axes.set(
        xlabel="angle between the two maps' scans [degrees]",
        ylabel=f"rms error of the combined map [{MICROKELVIN}]",
        xticks=numbers["angle_deg"],
    )


def caption(numbers: Numbers) -> str:
    errors, angle = numbers["error_uk"], numbers["angle_deg"][-1]
    return (
        f"Simulated. Two maps of the same {numbers['pixels']} pixels, each with "
        f"{numbers['white_uk']:g} {MICROKELVIN} of white noise and {numbers['stripes_uk']:g} "
        f"{MICROKELVIN} of stripes along its scans, are combined with their full noise covariances "
        f"and pixel by pixel. Left: the error in {numbers['simulations']} skies, the same "
        f"at each angle. {POINTS_AND_LINES} With parallel scans the noise correlations are "
        f"identical, and so are the results. At {angle:g}\u00b0 the full covariance leaves "
        f"{in_microkelvin(errors['full_covariance'], -1)} and the average "
        f"{in_microkelvin(errors['per_pixel'], -1)}. Right: the errors in one sky at that angle."
    )
