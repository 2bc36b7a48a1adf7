"""Figure 1, on a simulated pair."""

from matplotlib.figure import Figure

from cmbmerge.figures.pairs import plot_scan
from cmbmerge.figures.style import MINUS, NU
from cmbmerge.paper.drawing.panels import TWO_COLUMNS, Numbers, verdict

SIZE = (TWO_COLUMNS, 3.0)


def draw(figure: Figure, numbers: Numbers) -> None:
    for axes, case in zip(figure.subplots(1, 2), ("calibrated", "miscalibrated"), strict=True):
        pair = numbers[case]["pair"]
        plot_scan(axes, pair)
        axes.set(yscale="linear", ylim=(-4, 1.3 * max(pair["scan"]["nu"])))
        axes.set_title(f"Simulated pair, true gain {numbers[case]['true_gain']:g}")


def caption(numbers: Numbers) -> str:
    good, bad = numbers["calibrated"], numbers["miscalibrated"]
    gain = bad["pair"]["calibration"]
    return (
        "Simulated data, not QMAP's. The number of standard deviations at which the null-buster "
        f"{NU} and chi-square detect signal in a {MINUS} r b, for two QMAP-like maps of "
        f"{numbers['pixels']} pixels with a {numbers['fwhm_arcmin']:g}' beam, whose noise is "
        "striped and partly shared. The ends of each curve test one map alone, and the band is the "
        f"68% interval of the gain. Left: equal gains; at r = 1, {verdict(good['pair'])}. Right: "
        f"the same sky and noise, with the gain of a {bad['true_gain']:g} times that of b; at "
        f"r = 1, {verdict(bad['pair'])}, and the gain is measured as {gain['r']:.2f} "
        f"({gain['low']:.2f} to {gain['high']:.2f})."
    )
