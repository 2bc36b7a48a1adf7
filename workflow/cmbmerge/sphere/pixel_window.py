"""Isotropic pixel windows, computed without any table."""

from functools import cache

import numpy as np

from cmbmerge.arrays import Matrix, Vector

_NODES = 16  # Gauss-Legendre points along a pixel's side
_RESOLVED = 14.0  # l times the pixel side up to which that quadrature holds
_FLAT_NSIDE = 128  # above this the window depends on l / nside alone
_LATTICE = 16  # pixels along a base pixel's side that stand for all, since shapes vary smoothly
_WIDEST = 2.5  # radians times nside: more than any distance within a pixel
_RECTANGLE_NODES = 48  # Gauss-Legendre points along a rectangle's side


def _face_vectors(x: Matrix, y: Matrix, *, polar: bool) -> Matrix:
    """Directions of the points (x, y) in the unit square of one HEALPix base pixel."""
    ring = (2.0 if polar else 3.0) - x - y  # 0 at the pole, 2 on the equator
    in_cap = ring < 1
    z = np.where(in_cap, 1 - ring**2 / 3, (2 - ring) * 2 / 3)
    phi = np.pi / 4 * (x - y) / np.where(in_cap, ring, 1)
    rho = np.sqrt(1 - z**2)
    return np.stack([rho * np.cos(phi), rho * np.sin(phi), z], axis=-1)


@cache
def _separations(nside: int) -> tuple[Vector, Vector]:
    """Angles between two points of one pixel, and their weights, averaged over the sphere."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    u, v = (grid.ravel() for grid in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2))
    first, second = np.triu_indices(u.size)
    weight = np.outer(weights, weights).ravel()
    pair = weight[first] * weight[second] * np.where(first == second, 1, 2)

    count = min(nside, _LATTICE)
    starts = (np.arange(count) + 0.5) * nside / count - 0.5
    bins, total, moment = 2000, np.zeros(2001), np.zeros(2001)
    for polar in (True, False):
        for i, j in zip(*np.triu_indices(count), strict=True):  # mirror images are alike
            x, y = (starts[i] + u) / nside, (starts[j] + v) / nside
            points = _face_vectors(x, y, polar=polar)
            angle = np.arccos(np.minimum((points @ points.T)[first, second], 1))
            share = pair * (2 if polar else 1) * (1 if i == j else 2)
            slot = np.minimum(angle * nside / _WIDEST * bins, bins).astype(int)
            total += np.bincount(slot, share, bins + 1)
            moment += np.bincount(slot, share * angle**2, bins + 1)
    used = total > 0
    return np.sqrt(moment[used] / total[used]), total[used] / total.sum()


def _with_tail(knots: Vector, squares: Vector, ell: Vector) -> Vector:
    """Interpolate a squared window, and continue it as l^-3, the law for a sharp-edged shape."""
    from scipy.interpolate import CubicSpline  # slow to import, and many jobs need no window

    inside = CubicSpline(knots, squares)(np.minimum(ell, knots[-1]))
    return np.sqrt(np.maximum(inside, 0) * (knots[-1] / np.maximum(ell, knots[-1])) ** 3)


@cache
def _healpix_knots(nside: int) -> tuple[Vector, Vector]:
    from scipy.special import eval_legendre

    angle, weight = _separations(nside)
    knots = np.unique(np.linspace(0, _RESOLVED * nside, 90).astype(int))
    return knots, eval_legendre(knots[:, None], np.cos(angle)) @ weight


def healpix_window(nside: int, lmax: int) -> Vector:
    """w_l for l = 0..lmax: w_l^2 is the mean of P_l(cos theta) over pairs of points in a pixel."""
    base = min(nside, _FLAT_NSIDE)
    ell = np.arange(lmax + 1.0)
    equivalent = np.sqrt(ell * (ell + 1) * (base / nside) ** 2 + 0.25) - 0.5
    return _with_tail(*_healpix_knots(base), equivalent)


def rectangle_window(width: float, height: float, lmax: int) -> Vector:
    """w_l of a small rectangular pixel with sides in radians, averaged over directions."""
    from scipy.special import j0

    nodes, weights = np.polynomial.legendre.leggauss(_RECTANGLE_NODES)
    lag = (nodes + 1) / 2
    overlap = weights * (1 - lag)  # two points of a segment are `lag` apart this often
    angle = np.hypot(width * lag[:, None], height * lag).ravel()
    knots = np.linspace(0, 3 * _RESOLVED / max(width, height), 270)
    squares = j0(knots[:, None] * angle) @ np.outer(overlap, overlap).ravel()
    ell = np.arange(lmax + 1.0)
    return _with_tail(knots, squares, np.sqrt(ell * (ell + 1)))
