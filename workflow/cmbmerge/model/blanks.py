"""Numbers that stand for no measurement: NaN, UNSEEN, and the fill values of other software."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cmbmerge.arrays import Mask, Vector

UNSEEN = -1.6375e30
_BLANK_BELOW, _BLANK_ABOVE = -1e20, 1e29  # UNSEEN, also in another unit or squared
_INFRARED = 1e10  # a map with no smaller value may be that large: 1 MJy/sr is 1e20 uK_CMB at 3 THz

# The digits of the usual fill values: the limits of integer types, rows of nines, a power of ten,
# UNSEEN and netCDF's. A change of unit moves only the decimal point.
_USUAL = np.array(
    [2.0**bits - less for bits in (15, 16, 31, 32, 63, 64) for less in (0, 1)]
    + [10.0**digits - 1 for digits in range(2, 7)]
    + [1.0, -UNSEEN, 9.96921e36]
)
_SINGLE = 3e-7  # the relative rounding of single precision, with one conversion
_FEWEST = 32  # distinct values, below which data have no distribution to stand out from
_NEIGHBOURS = 16  # distinct values on each side, whose counts show how often chance repeats one
_SAMPLE = 2**21  # of the data, from which their counts are taken
_MOST_FILLS = 4  # on each side of the data

# How far beyond all other data a value must lie, in units of their 1% to 99% range, which is 4.7
# sigma for Gaussian data. The sky has bright sources, but no deep pits.
_GAP_IF_USUAL, _GAP_IF_REPEATED, _GAP_BELOW, _GAP_ABOVE = 0.25, 1.0, 20.0, 1e6
_GAP_IF_SMOOTH = 3.0  # for a usual value in a template or a map of weights


class Scaling(NamedTuple):
    """A value is `zero` plus `scale` times the number that its file stores."""

    scale: float = 1.0
    zero: float = 0.0


AS_STORED = Scaling()


def is_blank(values: Vector) -> Mask:
    """NaN, infinity and UNSEEN."""
    blank = ~((values > _BLANK_BELOW) & (values < _BLANK_ABOVE))
    if blank.any() and not np.any((values != 0) & (values > -_INFRARED) & (values < _INFRARED)):
        return ~np.isfinite(values) | np.isclose(values, UNSEEN, rtol=1e-5)
    return blank


def matching(values: Vector, fills: Sequence[float], scaling: Scaling = AS_STORED) -> Mask:
    """Where `values` hold one of `fills`. A fill that none holds is tried as a stored number."""
    found = np.zeros(values.shape, bool)
    for fill in fills:
        for value in dict.fromkeys([fill, scaling.zero + scaling.scale * fill]):
            with np.errstate(over="ignore"):
                same = (values == value) | (values == float(np.float32(value)))
            if same.any():
                found |= same
                break
    return found


def fill_values(values: Vector, scaling: Scaling = AS_STORED, *, noisy: bool = True) -> list[float]:
    """The values that stand out as no measurement does; NaN among `values` is ignored.

    Such a value lies far from all others. In `noisy` data, which repeat a number only by chance, it
    may instead come far more often than the numbers next to it.
    """
    sample = values[:: max(1, values.size // _SAMPLE) | 1]
    distinct, counts = np.unique(sample[np.isfinite(sample)], return_counts=True)
    if distinct.size < _FEWEST:
        return []
    low, high = np.quantile(distinct, [0.01, 0.99], method="nearest")
    low, high = max(low, distinct[_MOST_FILLS]), min(high, distinct[-1 - _MOST_FILLS])
    found = set(_repeated(distinct, counts) if noisy else ())
    for sign, tail in ((-1, values[values <= low]), (1, values[values >= high])):
        heights, repeats = np.unique(sign * tail, return_counts=True)
        for i in range(max(1, heights.size - _MOST_FILLS), heights.size):
            value, reach = float(sign * heights[i]), heights[i - 1] - sign * (low + high) / 2
            gap = (heights[i] - heights[i - 1]) / max(high - low, reach)
            if not noisy and abs(value) <= 1:  # the peak of a template, or the weight of no hits
                continue
            if _is_usual(value) or _is_usual((value - scaling.zero) / scaling.scale):
                least = _GAP_IF_USUAL if noisy else _GAP_IF_SMOOTH
            elif noisy and repeats[i] > repeats[max(0, i - _NEIGHBOURS) : i].max():
                least = _GAP_IF_REPEATED
            else:
                least = _GAP_BELOW if noisy and sign < 0 else _GAP_ABOVE
            if gap > least:
                found.update((sign * heights[i:]).tolist())
                break
    return sorted(found)


def _is_usual(value: float) -> bool:
    if value == 0:
        return True
    decades = np.log10(abs(value) / _USUAL)
    return bool(np.abs(decades - decades.round()).min() < _SINGLE)


def _repeated(distinct: Vector, counts: Vector) -> list[float]:
    """Those that come over four times as often as any neighbour, and 8 times or more."""
    found = []
    for i in np.argsort(-counts)[:_MOST_FILLS]:
        near = np.r_[counts[max(0, i - _NEIGHBOURS) : i], counts[i + 1 : i + 1 + _NEIGHBOURS]]
        if counts[i] >= 4 * near.max() + 4:
            found.append(float(distinct[i]))
    return found


def undeclared(values: Vector, fills: Sequence[float], key: str) -> str:
    """The warning that `values` hold `fills`, which are taken as blank; `key` declares them."""
    present = [fill + 0.0 for fill in fills if np.any(values == fill)]  # 0, never -0
    count, listed = np.isin(values, present).sum(), ", ".join(f"{fill:.10g}" for fill in present)
    return (
        f"{count:,} of {values.size:,} values are exactly {listed}, which looks like a mark for "
        f"missing data, so they count as unobserved. Write `{key}[{listed}]` to confirm that, or "
        f"`{key}[]` if they are measurements."
    )
