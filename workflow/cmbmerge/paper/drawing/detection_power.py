"""Conclusion 1."""

import numpy as np
from matplotlib.figure import Figure

from cmbmerge.figures import style
from cmbmerge.figures.style import CHI2, MICROKELVIN
from cmbmerge.paper.drawing.panels import TWO_COLUMNS, Numbers, series

SIZE = (TWO_COLUMNS, 2.8)
_FAULTS = {
    "gain_percent": "gain error [%]",
    "pointing_arcmin": "pointing error [arcmin]",
    "noise_percent": "unstated excess of noise rms [%]",
}
_TESTS = {
    "cmb": "null-buster, S of the CMB",
    "chi_square": f"{CHI2} (the null-buster with S = N)",
    "gradient": "null-buster, S of the CMB's gradient",
}


def draw(figure: Figure, numbers: Numbers) -> None:
    panels, handles = figure.subplots(1, 3, sharey=True), {}
    for axes, (fault, label) in zip(panels, _FAULTS.items(), strict=True):
        axes.axhline(100 * numbers["false_alarms"], color=style.GREY, linewidth=0.6)
        for test, share in numbers[fault]["power"].items():
            power = np.array(share)
            error = np.sqrt(power * (1 - power) / numbers["simulations"])
            look = series(list(_TESTS).index(test)) | {"elinewidth": 0.8, "linewidth": 1.2}
            handles[test] = axes.errorbar(numbers[fault]["size"], 100 * power, 100 * error, **look)
        axes.set(xlabel=label, ylim=(0, 103))
    panels[0].set_ylabel("faults found [%]")
    figure.legend(
        [handles[test][0] for test in _TESTS],
        _TESTS.values(),
        loc="outside upper center",
        ncols=3,
        handlelength=2.8,
    )


def _half(curves: Numbers, test: str) -> float:
    """The size of fault that is found half of the time."""
    return float(np.interp(0.5, curves["power"][test], curves["size"]))


def caption(numbers: Numbers) -> str:
    gain, shift = numbers["gain_percent"], numbers["pointing_arcmin"]
    return (
        f"Simulated. How often a fault in one of two equal maps ({numbers['pixels']} pixels, "
        f"{numbers['fwhm_arcmin']:g}' beam, {numbers['noise_uk']:g} {MICROKELVIN} of noise) "
        f"is found in {numbers['simulations']} skies, at an exact false-alarm rate of "
        f"{numbers['false_alarms']:.0%} (grey line). Bars are binomial errors. Left: the "
        f"null-buster finds a gain error of {_half(gain, 'cmb'):.0f}% half of the time, and "
        f"chi-square one of {_half(gain, 'chi_square'):.0f}%. Middle: for a pointing error, "
        f"chi-square needs {_half(shift, 'chi_square'):.0f}', the null-buster "
        f"{_half(shift, 'cmb'):.0f}' with the CMB as its template S, and "
        f"{_half(shift, 'gradient'):.0f}' with the CMB's gradient along the shift. Right: a fault "
        "that is shaped like the noise, for which chi-square is itself the best test."
    )
