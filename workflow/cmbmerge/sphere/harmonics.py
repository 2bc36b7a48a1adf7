"""Arithmetic on harmonic coefficients, and on functions of l."""

from collections.abc import Sequence
from functools import lru_cache
from math import isqrt

import numpy as np

from cmbmerge.arrays import Alm, Index, Matrix, Vector
from cmbmerge.sphere.frames import ARCMIN
from cmbmerge.threads import in_parallel

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))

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


def within(cl: Vector, first: int, last: int) -> Vector:
    """`cl` with zeros outside first <= l <= last."""
    result = np.zeros(cl.shape)
    result[first : last + 1] = cl[first : last + 1]
    return result


def gaussian_window(fwhm_arcmin: float, lmax: int) -> Vector:
    """b_l of a Gaussian beam, for l = 0..lmax."""
    ell = np.arange(lmax + 1.0)
    return np.exp(-0.5 * ell * (ell + 1) * (fwhm_arcmin * ARCMIN / FWHM_PER_SIGMA) ** 2)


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


def aliased(cl: Vector, limit: float, area: float) -> float:
    """The white C_l into which pixels of this solid angle fold the power above l = `limit`."""
    return variance(within(cl, int(limit) + 1, len(cl))) * area
