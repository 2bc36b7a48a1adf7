"""A dense 50-point gain scan, against equation NullbusterEq evaluated anew for each r.

python tests/benchmarks/null_buster_dense.py [PIXELS]

The formula is evaluated economically, with one Cholesky factorization and one solve for N^-1 S.
It costs the same for each r, so it is timed at two of them. Both start from the same matrices.
"""

import sys
import time

import numpy as np
from scipy import linalg

from cmbmerge.consistency.pencil import Pencil
from cmbmerge.model.spectra import lcdm_spectrum
from cmbmerge.sphere import kernels
from cmbmerge.sphere.pixels import HealpixPixels

GAINS = np.geomspace(0.5, 2, 50)


def formula(z, noise, signal):
    factor = linalg.cho_factor(noise, overwrite_a=True, check_finite=False)
    ratio = linalg.cho_solve(factor, signal, check_finite=False)
    weighted = linalg.cho_solve(factor, z, check_finite=False)
    return (z @ ratio @ weighted - np.trace(ratio)) / np.sqrt(2 * np.einsum("ij,ji", ratio, ratio))


def diagonal_formula(z, variances, signal):
    """The same for someone who knows that the noise is diagonal."""
    ratio = signal / variances[:, None]
    q = z @ ratio @ (z / variances)
    return (q - np.trace(ratio)) / np.sqrt(2 * np.einsum("ij,ji", ratio, ratio))


def seconds_per_scan(evaluate, found):
    start = time.perf_counter()
    expected = [evaluate(r) for r in GAINS[[10, 40]]]
    np.testing.assert_allclose(found[[10, 40]], expected, rtol=1e-6)
    return (time.perf_counter() - start) * len(GAINS) / 2


def measure(label, target, u, v, one, two, signal):
    start = time.perf_counter()
    nu = Pencil(uu=one, vv=two, offsets=np.zeros((u.size, 0))).scan(GAINS, u, v, signal)[0]
    ours = time.perf_counter() - start
    square = np.diag if one.ndim == 1 else np.asarray
    theirs = seconds_per_scan(lambda r: formula(u - r * v, square(one + r**2 * two), signal), nu)
    line = f"{label} noise, {u.size} pixels: {ours:.2f} s, {theirs / ours:.0f} times faster"
    line += f" (target: {target})"
    if one.ndim == 1:
        theirs = seconds_per_scan(
            lambda r: diagonal_formula(u - r * v, one + r**2 * two, signal), nu
        )
        line += f"; {theirs / ours:.0f} times faster than a formula with no factorization"
    print(line, flush=True)


def main(count):
    rng, ell = np.random.default_rng(1999), np.arange(301)
    pixels = HealpixPixels(nside=128, frame="galactic", index=np.arange(count))
    vectors = pixels.vectors()
    signal = kernels.isotropic_covariance(
        vectors, vectors, lcdm_spectrum()[:301] * np.exp(-((ell / 150) ** 2))
    )
    one, two = rng.uniform(400, 4000, (2, count))
    u, v = rng.normal(0, 70, count) + rng.standard_normal((2, count)) * np.sqrt([one, two])
    measure("diagonal", 50, u, v, one, two, signal)
    knee = kernels.isotropic_covariance(vectors, vectors, pixels.area * 50 / (1 + ell))
    knee[np.diag_indices(count)] += 1
    one, two = (knee * np.sqrt(np.outer(level, level)) for level in (one, two))
    measure("correlated", 5, u, v, one, two, signal)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 6500)
