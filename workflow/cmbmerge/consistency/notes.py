"""What the numbers of a pair mean, in sentences."""

from __future__ import annotations

import numpy as np

from cmbmerge.consistency.calibration import relative_error
from cmbmerge.consistency.results import NoiseLevel, NullTest, PairResult
from cmbmerge.consistency.verdicts import describe_gain
from cmbmerge.model.channel import Channel


def noise_level(
    a: Channel, b: Channel, test: NullTest, mean_nu: float, threshold: float
) -> tuple[NoiseLevel, list[str]]:
    """What chi-square says of the stated noise. `mean_nu` is the null mean of q over its spread."""
    fitted = [channel.name for channel in (a, b) if channel.fitted_with is not None]
    if fitted:
        names = " and ".join(fitted)
        return "fitted", [f"The noise of {names} was fitted to the data: chi-square is no test."]
    if abs(test.chi2_sigma) < threshold:
        return "as_stated", []
    ratio = max(test.chi2 / test.dof, 1e-300)
    rescaled = (test.nu + mean_nu) / ratio - mean_nu
    found = f"Chi-square is {test.chi2:.0f} for {test.dof} degrees of freedom"
    if ratio < 1:
        return "too_high", [
            f"{found}: the stated noise rms is {_factor(ratio**-0.5)} too high, which weakens the "
            f"test. With the noise scaled to match, nu would be {rescaled:.1f}."
        ]
    if rescaled < threshold:
        return "too_low", [
            f"{found}: the stated noise rms is too low, and the data show {_factor(ratio**0.5)} "
            f"more. With the noise scaled to match, nu would be {rescaled:.1f}."
        ]
    return "unknown", []


def _factor(ratio: float) -> str:
    return f"about {100 * (ratio - 1):.2g}%" if ratio < 1.9 else f"about {ratio:.3g} times"


def failure_notes(result: PairResult) -> list[str]:
    """Whether a gain mends a failed pair, and if not, where it disagrees."""
    calibration, notes = result.calibration, []
    gain = describe_gain(calibration.r, calibration.low, calibration.high)
    if calibration.mends:
        notes.append(f"A gain of {result.a} over {result.b} of {gain} mends the pair.")
        if calibration.r is not None and calibration.r < 0:
            notes.append("That gain is negative: one of them has the wrong sign.")
        return notes
    if calibration.sigma is None or not np.isfinite(relative_error(calibration)):
        notes.append("No gain mends the pair: the two show no sky in common.")
    else:
        notes.append(
            f"No gain mends the pair: the best, {gain}, leaves {calibration.sigma:.1f} sigma."
        )
    worst = max(result.scales, key=lambda scale: scale.sigma, default=None)
    if worst is not None and worst.sigma >= result.threshold_sigma:
        notes.append(
            f"They differ most at l = {worst.lmin} to {worst.lmax} ({worst.sigma:.1f} sigma)."
        )
    return notes


def scale_warnings(result: PairResult) -> list[str]:
    """For a pair that passes: a range of l that fails by far more than their number explains."""
    worst = max(result.scales, key=lambda scale: scale.sigma, default=None)
    if worst is None or worst.sigma < result.threshold_sigma + 1:
        return []
    return [
        f"The pair passes as a whole, but differs by {worst.sigma:.1f} sigma at l = {worst.lmin} "
        f"to {worst.lmax}. Check the beams, the pointing and the noise."
    ]
