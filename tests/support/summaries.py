"""Made-up test results with known verdicts, put together as consistency.json is."""

import numpy as np
from scipy import special

from cmbmerge.consistency import ChannelResult, PairResult, verdicts
from cmbmerge.consistency.results import Calibration, NullTest, ScaleTest, Scan, Verdict


def significance(sigma):
    log_p = float(special.log_ndtr(-sigma))
    return {
        "nu": sigma,
        "sigma": sigma,
        "p_value": np.exp(log_p),
        "log10_p_value": log_p / np.log(10),
    }


def null_test(sigma):
    return NullTest(**significance(sigma), chi2=210.0, dof=200, chi2_sigma=0.5)


def pair(a, b, sigma, gain=None, **more):
    """A pair at `sigma`, or that cannot be compared for None. A `gain` mends it."""
    if sigma is None:
        return PairResult(a=a, b=b, notes=("They do not overlap.",))
    r, best = np.linspace(0.5, 2, 7), gain or 1.0
    joint = {key: value for key, value in significance(sigma).items() if key != "nu"}
    fields = {
        "verdict": Verdict(**joint, worst="nu", tests={"nu": sigma}),
        "calibration": Calibration(
            r=best,
            low=best - 0.02,
            high=best + 0.02,
            sigma=0.0 if gain else sigma,
            mends=bool(gain),
        ),
        "scan": Scan(r=list(r), nu=list(50 * (r - best) ** 2), chi2=list(200 + 100 * r)),
        "scales": (
            ScaleTest(**significance(sigma), lmin=2, lmax=9),
            ScaleTest(**significance(0.5), lmin=10, lmax=40),
        ),
    }
    return PairResult(a=a, b=b, method="direct", test=null_test(sigma), **fields | more)


def summary(bands, pairs=()):
    """`bands` gives each channel's band."""
    channels = [ChannelResult(name=name, test=null_test(20.0)) for name in bands]
    members = [verdicts.Member(name, band) for name, band in bands.items()]
    return verdicts.summarize(channels, list(pairs), members, 3.0)


def campaign(count=100, band_size=10, faulty="e.c77"):
    """Many channels, with every pair inside a band tested, and one channel at fault."""
    bands = {f"e.c{i}": f"b{i // band_size}" for i in range(count)}
    pairs = [
        pair(a, b, 9.0 if faulty in (a, b) else 0.001 * i)
        for i, a in enumerate(bands)
        for b in list(bands)[i + 1 :]
        if bands[a] == bands[b]
    ]
    return summary(bands, pairs)
