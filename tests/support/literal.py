"""The paper's matrices written out term by term, for small problems."""

import numpy as np
from scipy import linalg
from scipy.special import eval_legendre


def sky_covariance(first, second, cl):
    """Equation CdefEq between two lists of unit vectors."""
    cosine = np.clip(first @ second.T, -1, 1)
    return sum((2 * n + 1) / (4 * np.pi) * c * eval_legendre(n, cosine) for n, c in enumerate(cl))


def signal(first, second, cl, profile=lambda vectors: np.ones(len(vectors))):
    """A_1 D C D A_2' for two responses."""
    lmax, a, b = len(cl) - 1, first.pixels.vectors(), second.pixels.vectors()
    between = sky_covariance(a, b, cl * first.window(lmax) * second.window(lmax))
    between = np.diag(profile(a)) @ between @ np.diag(profile(b))
    return matrix_of(first) @ between @ matrix_of(second).T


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
