"""The paper's matrices written out term by term, for small problems."""

from dataclasses import replace

import healpy as hp
import numpy as np
from scipy import linalg
from scipy.special import eval_legendre


def sky_covariance(first, second, cl):
    """Equation CdefEq between two lists of unit vectors."""
    cosine = np.clip(first @ second.T, -1, 1)
    return sum((2 * n + 1) / (4 * np.pi) * c * eval_legendre(n, cosine) for n, c in enumerate(cl))


def parts(response, lmax):
    """The points that a response samples, their window, and the matrix that averages them."""
    count, pixels = response.subpixels, response.pixels
    if count == 1:
        return pixels.vectors(), response.window(lmax), np.eye(pixels.size)
    fine = replace(pixels, nside=count * pixels.nside, index=None)
    owners = hp.vec2pix(pixels.nside, *hp.pix2vec(fine.nside, fine.cells))
    inside = np.isin(owners, pixels.cells)
    window = replace(response, pixels=fine, matrix=None).window(lmax)
    return fine.vectors()[inside], window, (pixels.cells[:, None] == owners[inside]) / count**2


def signal(first, second, cl, profile=lambda vectors: np.ones(len(vectors))):
    """A_1 D C D A_2' for two responses."""
    (a, one, left), (b, two, right) = (parts(r, len(cl) - 1) for r in (first, second))
    between = left @ sky_covariance(a, b, cl * one * two) @ right.T
    between *= np.outer(profile(first.pixels.vectors()), profile(second.pixels.vectors()))
    return matrix_of(first) @ between @ matrix_of(second).T


def low_multipoles(response):
    """The data of the sky's monopole and three dipoles."""
    vectors, window, average = parts(response, 2)
    return average @ np.column_stack([np.ones(len(vectors)), vectors]) * window[[0, 1, 1, 1]]


def kriging(total, cross, low, low_there):
    """The best weights W, for the covariance `total`, among those with W `low` = `low_there`."""
    system = np.block([[total, low], [low.T, np.zeros((low.shape[1],) * 2)]])
    return np.linalg.solve(system, np.hstack([cross, low_there]).T)[: len(total)].T


def matrix_of(response):
    identity = np.eye(response.pixels.size)
    return identity if response.matrix is None else response.matrix @ identity


def minimum_variance(response, noise, data, offsets=None):
    """Equations ComboEq1 and ComboCovarEq, in the subspace orthogonal to the offsets."""
    keep = np.eye(len(data)) if offsets is None else linalg.null_space(offsets.T).T
    a, weight = keep @ response, np.linalg.inv(keep @ noise @ keep.T)
    covariance = np.linalg.pinv(a.T @ weight @ a, rcond=1e-11, hermitian=True)
    return covariance @ a.T @ weight @ keep @ data, covariance


def random_covariance(rng, size):
    root = rng.standard_normal((size, 2 * size))
    return root @ root.T / size


def assert_close(actual, expected, tolerance=1e-8):
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()
