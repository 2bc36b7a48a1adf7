"""Test one channel against pure noise, or two channels against each other."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import pairwise

import numpy as np

from cmbmerge.arrays import Vector
from cmbmerge.consistency import calibration, notes, slips
from cmbmerge.consistency.choice import Plan, plan_alone, plan_pair
from cmbmerge.consistency.difference import Difference, NothingToTestError, fault_amplitude
from cmbmerge.consistency.options import Options
from cmbmerge.consistency.pair import equal_responses, overlap
from cmbmerge.consistency.results import Calibration, ChannelResult, PairResult, ScaleTest, Scan
from cmbmerge.errors import CmbmergeError, InputError
from cmbmerge.model.channel import Channel, Correlation
from cmbmerge.model.dataset import check_distinct
from cmbmerge.model.response import Response
from cmbmerge.model.spectra import band_limit

log = logging.getLogger(__name__)

_DEFAULTS = Options()
_MOST_RANGES = 7


def against_noise(channel: Channel, cl: Vector, options: Options = _DEFAULTS) -> ChannelResult:
    """Whether `channel` holds more than its noise. `cl` is the sky's C_l in uK^2, from l = 0."""
    cl = band_limit(cl, [channel], options.lmax, cancels=True)
    try:
        plan = plan_alone(channel, options)
        log.info("%s against noise: %s solver, lmax %d", channel.name, plan.solver, len(cl) - 1)
        difference = plan.run(cl)
        test = difference.test()
    except NothingToTestError as reason:
        return ChannelResult(name=channel.name, notes=(str(reason),))
    detected = test.sigma >= options.threshold_sigma
    remarks = [] if detected else ["It shows no signal above its noise, so it can pass any test."]
    if slip := slips.implausible_rms(channel, cl):
        log.warning(slip.note)
        remarks.append(slip.note)
    return ChannelResult(
        name=channel.name,
        solver=plan.solver,
        test=test,
        likelihood_ratio=difference.likelihood_ratio(),
        scales=_scales(difference, channel.response, cl, options)[0],
        notes=tuple(remarks),
        details={"lmax": len(cl) - 1, **difference.details},
    )


def compare(
    a: Channel,
    b: Channel,
    cl: Vector,
    *,
    correlations: Sequence[Correlation] = (),
    options: Options = _DEFAULTS,
    required: bool = False,
) -> PairResult:
    """Whether `a` and `b` see the same sky, whose C_l in uK^2 from l = 0 is `cl`.

    Two channels that do not overlap cannot be compared. That is an error if `required`.
    """
    check_distinct(a, b)
    leaks = options.method in ("conditional", "eigenmodes")
    cancels = not leaks and equal_responses(a.response, b.response)
    cl = band_limit(cl, [a, b], options.lmax, cancels=cancels)
    blank = PairResult(a=a.name, b=b.name, threshold_sigma=options.threshold_sigma)
    if not overlap(a.response, b.response, len(cl) - 1):
        message = f"{a.name} and {b.name} do not overlap on the sky, and cannot be compared."
        if required:
            raise InputError(
                f"{message} Check their `frame` and `cuts`, or take the pair out of `compare`."
            )
        return replace(blank, notes=(message,))
    try:
        plan = plan_pair(a, b, cl, correlations, options)
        log.info("%s - %s: %s, %s solver", a.name, b.name, plan.method, plan.solver)
        blank = replace(blank, method=plan.method, solver=plan.solver)
        result = _measure(blank, plan, cl)
    except NothingToTestError as reason:
        result = replace(blank, notes=(f"{a.name} and {b.name} cannot be compared. {reason}",))
    return result if result.consistent else _diagnosed(result, a, b, cl, options)


def _measure(blank: PairResult, plan: Plan, cl: Vector) -> PairResult:
    """The plan's z is first - r second, which for a result is turned into a - r b."""
    options, first = plan.options, plan.pair.first
    swapped, difference = first.name != blank.a, plan.run(cl)
    test = difference.test()
    scales, amplitude = _scales(difference, first.response, cl, options)
    picture = difference.picture(amplitude)
    level, remarks = notes.noise_level(plan.pair, cl, difference, test, options.threshold_sigma)
    result = replace(
        blank,
        test=test,
        likelihood_ratio=difference.likelihood_ratio(),
        scales=scales,
        noise=level,
        details={"lmax": len(cl) - 1, **difference.details},
        difference=replace(picture, values=-picture.values) if swapped else picture,
    )
    refitted = difference.refitted()
    gain = calibration.calibrate(refitted.score)
    difference = refitted if calibration.is_far(gain) else difference
    scan = _scan(difference, gain, swapped, options)
    left = None if result.consistent or not gain.r else _left(difference, gain.r, plan, cl)
    gain = calibration.inverted(gain) if swapped else gain
    if left is not None:
        gain = replace(gain, sigma=left, mends=left < options.threshold_sigma)
    result = replace(result, calibration=gain, scan=scan)
    found = notes.pass_warnings(result) if result.consistent else notes.failure_notes(result)
    return replace(result, notes=(*found, *remarks))


def _left(difference: Difference, r: float, plan: Plan, cl: Vector) -> float:
    """The significance once the gain r is corrected.

    Where z holds some sky, it matters which channel is at fault, and so both are tried.
    """
    sigma = difference.test(r).sigma
    if plan.engine != "dense" or plan.method == "direct":
        return sigma
    if 0.5 < r < 2 and sigma < plan.options.threshold_sigma:
        return sigma
    mended = replace(plan, pair=plan.pair.scaled(1, r))
    with suppress(NothingToTestError):
        sigma = min(sigma, mended.run(cl).test().sigma)
    return sigma


def _scan(
    difference: Difference, gain: Calibration, swapped: bool, options: Options
) -> Scan | None:
    if options.scan == ():
        return None
    if options.scan is None:
        own = calibration.scan_gains(gain)[:: -1 if swapped else 1]
        gains = 1 / own if swapped else own
    else:
        gains = np.array(options.scan, dtype=float)
        own = 1 / gains if swapped else gains
    nu, chi2 = difference.scan(own, float(np.clip(gain.r or 1.0, own.min(), own.max())))
    return Scan(r=gains.tolist(), nu=nu.tolist(), chi2=chi2.tolist())


def _scales(
    difference: Difference, response: Response, cl: Vector, options: Options
) -> tuple[tuple[ScaleTest, ...], float]:
    """The breakdown, and the largest amplitude, relative to the CMB, of a clear fault in it."""
    edges = _scale_edges(response, cl) if options.scale_edges is None else options.scale_edges
    found, amplitude = [], 0.0
    for first, stop in pairwise(edges):
        last = min(stop, len(cl)) - 1
        if cl[first : last + 1].any():
            with suppress(NothingToTestError):
                result, variance = difference.scale(first, last)
                found.append(ScaleTest(**asdict(result), lmin=int(first), lmax=int(last)))
                if result.sigma >= options.threshold_sigma:
                    amplitude = max(amplitude, fault_amplitude(result.nu, variance))
    return tuple(found), amplitude


def _scale_edges(response: Response, cl: Vector) -> list[int]:
    """Ranges of an octave or more, from the footprint's size to where the signal dies out."""
    lmax = len(cl) - 1
    power = np.cumsum((2 * np.arange(lmax + 1) + 1) * cl * response.window(lmax) ** 2)
    top = max(int(np.searchsorted(power, 0.999 * power[-1])), 1)
    if response.is_map:
        top = min(top, int(response.pixels.mode_limit))
    vectors = response.pixels.sample(2000).vectors()
    radius = np.linalg.norm(vectors - vectors.mean(axis=0), axis=1).max()
    bottom = 5 / np.clip(radius, 5 / top, 1)
    count = int(np.clip(round(np.log2(top / bottom)), 0, _MOST_RANGES - 1))
    inner = {round(edge) for edge in np.geomspace(bottom, top, count + 1)[:-1]}
    return [2, *sorted(edge for edge in inner if 2 < edge < lmax), lmax + 1]


def _diagnosed(
    result: PairResult, a: Channel, b: Channel, cl: Vector, options: Options
) -> PairResult:
    """A failed result with the slip that explains it, if there is one."""

    def agree(one: Channel, two: Channel) -> bool:
        try:
            plan = plan_pair(one, two, cl, (), replace(options, method="auto"))
            difference, limit = plan.run(cl), options.threshold_sigma
            value, slope = difference.score(1.0)
            return difference.test().sigma < limit and abs(value) < limit < slope
        except CmbmergeError:
            return False

    slip = slips.unit_slip(a, b, cl, result.calibration)
    if slip is None and not result.calibration.mends:
        slip = slips.implausible_rms(a, cl) or slips.implausible_rms(b, cl)
    if slip is None and result.test is not None and not _is_plain_gain(result.calibration):
        slip = slips.misplacement(a, b, len(cl) - 1, agree)
    if slip is None:
        return result
    log.warning(slip.note)
    return replace(result, suspect=slip.suspect, notes=(slip.note, *result.notes))


def _is_plain_gain(gain: Calibration) -> bool:
    return bool(gain.mends) and calibration.relative_error(gain) < 0.2
