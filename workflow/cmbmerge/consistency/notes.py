"""What the numbers of a pair mean, in sentences."""

from __future__ import annotations

import numpy as np

from cmbmerge.arrays import Vector
from cmbmerge.consistency.calibration import relative_error
from cmbmerge.consistency.difference import Difference
from cmbmerge.consistency.pair import Pair, typical_variance
from cmbmerge.consistency.results import NoiseLevel, NullTest, PairResult
from cmbmerge.consistency.verdicts import describe_gain
from cmbmerge.model.spectra import pixel_shape_variance


def noise_level(
    pair: Pair, cl: Vector, difference: Difference, test: NullTest, threshold: float
) -> tuple[NoiseLevel, list[str]]:
    """What chi-square says of the stated noise."""
    fitted = [c.name for c in (pair.first, pair.second) if c.fitted_with is not None]
    cautions = _pixel_caution(pair, cl)
    if fitted:
        note = f"The noise of {' and '.join(fitted)} was fitted to the data: chi-square is no test."
        return "fitted", [note, *cautions]
    if cautions:
        return "unknown", cautions
    if abs(test.chi2_sigma) < threshold:
        return "as_stated", []
    ratio, share = max(test.chi2 / test.dof, 1e-300), difference.details.get("leaked_share", 0)
    rescaled = (test.nu + difference.mean_nu) / ratio - difference.mean_nu
    found = f"Chi-square is {test.chi2:.0f} for {test.dof} degrees of freedom"
    if abs(ratio - 1) < share:
        return "unknown", [
            f"{found}. Sky that does not cancel makes {share:.0%} of it, so "
            "either the stated noise or the assumed spectrum is off."
        ]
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


def _pixel_caution(pair: Pair, cl: Vector) -> list[str]:
    """Whether the pixels' true shapes, which one round window stands for, can move chi-square."""
    channel = pair.first
    if channel.response.same_smoothing(pair.second.response):
        return []
    error = pixel_shape_variance(cl, channel.response)
    if error / typical_variance(channel) * np.sqrt(channel.size / 2) < 1:
        return []
    return [
        f"The shapes of the pixels of {channel.name} change its values by about "
        f"{np.sqrt(error):.2g} uK, which is not modelled and is not small beside its noise. "
        "Chi-square, and the test at the smallest scales, are rough."
    ]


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


def pass_warnings(result: PairResult) -> list[str]:
    """For a pair that passes: other tests that fail by more than their number explains."""
    notes, limit, ratio = [], result.threshold_sigma + 1, result.likelihood_ratio
    worst = max(result.scales, key=lambda scale: scale.sigma, default=None)
    if worst is not None and worst.sigma >= limit:
        notes.append(
            f"The pair passes as a whole, but differs by {worst.sigma:.1f} sigma at l = "
            f"{worst.lmin} to {worst.lmax}. Check the beams, the pointing and the noise."
        )
    if ratio is not None and ratio.sigma >= limit:
        notes.append(
            f"The null-buster passes, but the likelihood ratio gives {ratio.sigma:.1f} sigma. A "
            "few large modes may rule the former: look at the gain and at `offsets`."
        )
    return notes
