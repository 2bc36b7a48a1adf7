"""The errors of a map over many simulations, beside what its covariance says of them."""

from itertools import pairwise

import numpy as np

from cmbmerge.arrays import Matrix, Vector
from cmbmerge.model.response import Response
from cmbmerge.paper.measuring.patch import Numbers
from cmbmerge.sphere.frames import ARCMIN
from cmbmerge.sphere.harmonics import variance
from cmbmerge.sphere.kernels import isotropic_covariance


def summarize(squares: Matrix, stated_squares: Vector | float) -> Numbers:
    """The root of the mean of `squares` over simulations (the first axis), with its error."""
    rms = np.sqrt(squares.mean(axis=0))
    error = squares.std(axis=0, ddof=1) / np.sqrt(len(squares)) / (2 * rms)
    return {"measured": rms, "standard_error": error, "stated": np.sqrt(stated_squares)}


def per_pixel(errors: Matrix, sigma: Vector | None) -> Numbers:
    """The rms of `errors`, (simulations, pixels), and that of the stated `sigma`."""
    assert sigma is not None
    return summarize(np.mean(errors**2, axis=1), float(np.mean(sigma**2)))


def per_scale(errors: Matrix, covariance: Matrix, response: Response, edges: Vector) -> Numbers:
    """sqrt(C_l) of the errors in uK arcmin, in ranges of l, with beam and pixel divided out.

    It is the pseudo-spectrum of a round patch, tapered so that little leaks between the ranges,
    and normalized so that white noise gives its own level.
    """
    vectors, window = response.pixels.vectors(), response.window(edges[-1])
    radius = np.linalg.norm(vectors - vectors.mean(axis=0), axis=1)
    taper = np.cos(np.pi / 2 * radius / (radius.max() + np.sqrt(response.pixels.area)))
    ell, squares, stated = np.arange(edges[-1] + 1), [], []
    for first, stop in pairwise(edges):
        band = ((ell >= first) & (ell < stop)).astype(float)
        kernel = isotropic_covariance(vectors, vectors, band / window**2) * np.outer(taper, taper)
        kernel *= response.pixels.area / ARCMIN**2 / (variance(band) * taper @ taper)
        squares.append(np.sum(errors @ kernel * errors, axis=1))
        stated.append(np.vdot(kernel, covariance))
    return summarize(np.column_stack(squares), np.array(stated))


def tabulate(rows: list[Numbers]) -> Numbers:
    """Summaries as one array for each key."""
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}
