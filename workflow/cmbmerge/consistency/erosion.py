"""The data of a large pair that lie far enough from every edge for the sky to cancel.

Beside a mask, the filter that matches two beams reaches sky that was not seen. The difference
there is mostly that sky, which an approximate weighting mistakes for information. Those data hold
a few percent of what the pair can tell, and they lean hardest on the assumed spectrum.
"""

import numpy as np

from cmbmerge.arrays import Mask
from cmbmerge.solvers.contrasts import Contrasts
from cmbmerge.solvers.covariance import Covariance
from cmbmerge.solvers.planning import vecchia_bytes

_SKIES = 12  # that measure the leak's variance in each datum, to 40%
_MOST_LEAK = 1.0  # over the noise variance, where the preconditioner knows of edges
_MOST_UNKNOWN_LEAK = 0.2  # and where it does not
_FAR_QUANTILE = 0.3  # of the leak, which is what leaks everywhere
_FAR_MARGIN = 4.0  # the factor by which 12 skies scatter above that


def clear_of_edges(covariance: Covariance, seed: int) -> Mask | None:
    """Which of the stacked data to keep, where the first channel is the wider; None for all."""
    first, second = covariance.channels
    whole = first.pixels.is_whole_sky and second.pixels.is_whole_sky
    if whole or first.response.same_smoothing(second.response):
        return None
    contrasts, rng = Contrasts.between(covariance, (1, 0)), np.random.default_rng([seed, 0, 1])
    rows = np.flatnonzero(first.response.within(second.pixels))
    if rows.size == 0:
        return None
    leak = sum(contrasts.apply(covariance.draw_sky(rng)[1]) ** 2 for _ in range(_SKIES)) / _SKIES
    noise = first.noise.diagonal()[rows]
    noise *= np.mean(contrasts.apply(covariance.draw_noise(rng)) ** 2 / noise)
    noise *= _MOST_LEAK if vecchia_bytes([rows.size]) else _MOST_UNKNOWN_LEAK
    kept = np.ones(covariance.size, bool)
    kept[rows] = leak < noise + _FAR_MARGIN * np.quantile(leak, _FAR_QUANTILE)
    return kept
