"""Figure 1, on the COBE DMR maps."""

from matplotlib.figure import Figure

from cmbmerge.figures.pairs import plot_scan
from cmbmerge.figures.style import MINUS, NU
from cmbmerge.paper.drawing.panels import ONE_COLUMN, Numbers, verdict

SIZE = (ONE_COLUMN, 3.0)


def draw(figure: Figure, numbers: Numbers) -> None:
    axes = figure.subplots()
    plot_scan(axes, numbers["pair"])
    axes.set_title("COBE DMR, 53 against 90 GHz")


def caption(numbers: Numbers) -> str:
    pair = numbers["pair"]
    return (
        f"Real data. The number of standard deviations at which the null-buster {NU} and "
        f"chi-square detect signal in the COBE DMR four-year difference map (53 GHz) {MINUS} r "
        f"(90 GHz), on {numbers['pixels']:,} pixels with monopole and dipole projected out. The "
        f"band is the 68% interval of the gain. At r = 1, {verdict(pair)}; the least {NU} of the "
        f"scan is {min(pair['scan']['nu']):.1f}. This is a test of the files whose checksums are "
        "with the plotted numbers, and not of NASA's own release."
    )
