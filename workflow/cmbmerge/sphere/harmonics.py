"""Arithmetic on harmonic coefficients, and Legendre transforms of isotropic kernels."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from math import isqrt

import ducc0
import numpy as np

from cmbmerge.arrays import Alm, Index, Matrix, Vector
from cmbmerge.linalg.tiled import mirror
from cmbmerge.threads import in_parallel

_MIX_BY_ORDER = 64  # the lmax from which a loop over m beats a matrix for each coefficient


def alm_size(lmax: int) -> int:
    return (lmax + 1) * (lmax + 2) // 2


def lmax_of(alm: Alm) -> int:
    return (isqrt(8 * alm.shape[-1] + 1) - 3) // 2


@lru_cache(maxsize=16)
def degrees(lmax: int) -> Index:
    """The l of each coefficient."""
    return np.concatenate([np.arange(m, lmax + 1, dtype=np.int32) for m in range(lmax + 1)])


def padded(values: Vector, lmax: int) -> Vector:
    """A function of l (the first axis), cut at `lmax` or continued to it with zeros."""
    result = np.zeros((lmax + 1, *values.shape[1:]))
    result[: len(values)] = values[: lmax + 1]
    return result


def filtered(alm: Alm, window: Vector) -> Alm:
    """a_lm times w_l."""
    return alm * window.take(degrees(lmax_of(alm)))


def resized(alm: Alm, lmax: int) -> Alm:
    """The same field with another band limit. It is `alm` itself if the limit is the same."""
    old = lmax_of(alm)
    if old == lmax:
        return alm
    if old > lmax:
        return alm[: alm_size(old) - alm_size(old - lmax - 1)][_within(old, lmax)]
    result = np.zeros(alm_size(lmax), complex)
    result[: alm_size(lmax) - alm_size(lmax - old - 1)][_within(lmax, old)] = alm
    return result


@lru_cache(maxsize=16)
def _within(large: int, small: int) -> Index:
    """Among the coefficients with m <= `small`, those with l <= `small`."""
    return degrees(large)[: alm_size(large) - alm_size(large - small - 1)] <= small


def last_above(window: Vector, floor: float) -> int:
    """The highest l at which |w_l| exceeds `floor`, and at least 2."""
    return int(max(min(2, len(window) - 1), np.flatnonzero(np.abs(window) > floor).max(initial=0)))


def mixed(alms: Sequence[Alm], matrices: Matrix, limits: Sequence[int]) -> list[Alm]:
    """Fields out_i = sum over j of matrices[l, i, j] alms[j], with the band limits `limits`."""
    lmax = min(max(limits), max(map(lmax_of, alms), default=0))
    if not alms or lmax < _MIX_BY_ORDER:
        stacked = np.reshape([resized(alm, lmax) for alm in alms], (-1, alm_size(lmax)))
        total = np.einsum("kij,jk->ik", matrices[degrees(lmax)], stacked)
    else:
        stacked = np.array([resized(alm, lmax) for alm in alms]).view(float)
        weights = np.ascontiguousarray(
            np.repeat(matrices[: lmax + 1], 2, axis=0).transpose(1, 2, 0)
        )
        total = np.empty((len(limits), alm_size(lmax)), complex)
        parts = total.view(float)

        def mix(m: int) -> None:
            order = slice(m * (2 * lmax + 3 - m), (m + 1) * (2 * lmax + 2 - m))
            np.einsum("ijk,jk->ik", weights[:, :, 2 * m :], stacked[:, order], out=parts[:, order])

        in_parallel(mix, range(lmax + 1))
    return [resized(np.ascontiguousarray(a), limit) for a, limit in zip(total, limits, strict=True)]


def dot(first: Alm, second: Alm) -> float:
    """The sum of a_lm b_lm* over all m, negative too: the integral of the two fields' product."""
    m0 = lmax_of(first) + 1
    return float(2 * np.vdot(first, second).real - np.vdot(first[:m0], second[:m0]).real)


def power(first: Alm, second: Alm) -> Vector:
    """That same sum for each l: (2l + 1) times the cross spectrum."""
    lmax = lmax_of(first)
    total, start = np.zeros(lmax + 1), 0
    for m in range(lmax + 1):  # by order, so that no temporary is as large as the coefficients
        a, b = first[start : start + lmax + 1 - m], second[start : start + lmax + 1 - m]
        total[m:] += (2 if m else 1) * (a.real * b.real + a.imag * b.imag)
        start += lmax + 1 - m
    return total


def draw(cl: Vector, rng: np.random.Generator) -> Alm:
    """A Gaussian field with the spectrum `cl`."""
    lmax = len(cl) - 1
    alm = rng.standard_normal(2 * alm_size(lmax)).view(complex) / np.sqrt(2)
    alm[: lmax + 1] = alm[: lmax + 1].real * np.sqrt(2)
    return filtered(alm, np.sqrt(cl))


def variance(cl: Vector) -> float:
    """The variance at a point, sum of (2l + 1) C_l / 4 pi."""
    return float((2 * np.arange(len(cl)) + 1) @ cl / (4 * np.pi))


def _meridian(theta: Vector, lmax: int) -> dict[str, object]:
    """ducc0's description of an m = 0 transform along one meridian."""
    count = theta.size
    return {
        "theta": theta,
        "nphi": np.ones(count, np.uint64),
        "phi0": np.zeros(count),
        "ringstart": np.arange(count, dtype=np.uint64),
        "lmax": lmax,
        "mmax": 0,
        "spin": 0,
    }


def correlation(cl: Vector, theta: Vector) -> Vector:
    """C(theta) = sum of (2l + 1) C_l P_l(cos theta) / 4 pi, for theta in radians."""
    norm = np.sqrt((2 * np.arange(len(cl)) + 1) / (4 * np.pi))
    alm = (cl * norm).astype(complex)[None]
    return ducc0.sht.synthesis(alm=alm, **_meridian(theta, len(cl) - 1))[0]


def quadrature(lmax: int) -> tuple[Vector, Vector]:
    """Angles, and weights for which a sum over them is exact to twice that band limit."""
    return ducc0.misc.GL_thetas(lmax + 1), ducc0.misc.GL_weights(lmax + 1, 1)


def spectrum_of(kernel: Callable[[Vector], Vector], lmax: int) -> Vector:
    """The C_l of a function of theta. Exact if that function has the band limit `lmax`."""
    theta, weights = quadrature(lmax)
    values = (kernel(theta) * weights)[None]
    alm = ducc0.sht.adjoint_synthesis(map=values, **_meridian(theta, lmax))[0]
    return alm.real / np.sqrt((2 * np.arange(lmax + 1) + 1) / (4 * np.pi))


def isotropic_covariance(first: Matrix, second: Matrix, cl: Vector) -> Matrix:
    """Equation CdefEq between two lists of unit vectors, to about 1e-12 of the variance.

    A list is (n, 3), or (n, k, 3) for the means over k points each. C(theta) is tabulated as cubic
    pieces, so the cost per element does not grow with lmax.
    """
    from scipy.interpolate import CubicSpline
    from scipy.spatial.distance import cdist

    result, symmetric = np.empty((len(first), len(second))), first is second
    if result.size == 0:
        return result
    rows, columns = first.reshape(-1, 3), second.reshape(-1, 3)
    up, across = len(rows) // len(first), len(columns) // len(second)

    def means(values: Matrix) -> Matrix:
        if up * across == 1:
            return values
        sums = values.reshape(len(values) // up, up, -1).sum(axis=1)
        return sums.reshape(len(sums), -1, across).sum(axis=2) / (up * across)

    reach = sum(np.linalg.norm(v - rows[0], axis=1).max() for v in (rows, columns))
    widest = min(2 * np.arcsin(min(reach / 2, 1.0)) + 1e-6, np.pi)
    pieces = int(np.clip(np.ceil(widest * _effective_degree(cl) * 500), 16, 2**18))
    if len(rows) * len(columns) < pieces / 4:
        angles = 2 * np.arcsin(np.minimum(cdist(rows, columns) / 2, 1))
        return means(correlation(cl, angles.ravel()).reshape(angles.shape))
    values, step = correlation(cl, np.linspace(0, widest, pieces + 1)), widest / pieces
    c3, c2, c1, c0 = CubicSpline(np.arange(pieces + 1), values, bc_type=((1, 0), "not-a-knot")).c
    height = max(1, 2**16 // (up * len(columns)))  # a block that stays in the cache

    def fill(start: int) -> None:
        stop = start + height
        width = stop if symmetric else len(second)
        x = cdist(rows[up * start : up * stop], columns[: across * width])
        x = np.arcsin(np.minimum(x * 0.5, 1, out=x), out=x)
        x *= 2 / step
        i = np.minimum(x.astype(np.intp), pieces - 1)
        x -= i
        result[start:stop, :width] = means(((c3[i] * x + c2[i]) * x + c1[i]) * x + c0[i])

    in_parallel(fill, range(0, len(first), height))
    return mirror(result) if symmetric else result


def matrix_is_cheaper(elements: int, lmax: int) -> bool:
    """Whether so many elements of `isotropic_covariance` cost less than a transform."""
    return elements < min(lmax**3 / 300, 2e7)


def _effective_degree(cl: Vector) -> float:
    """The l whose fourth power is the mean of l^4 over the variance; it sets a spline's error."""
    ell = np.arange(len(cl), dtype=float)
    weight = (2 * ell + 1) * np.abs(cl)
    return float((weight @ ell**4 / weight.sum()) ** 0.25) + 1 if weight.any() else 1.0
