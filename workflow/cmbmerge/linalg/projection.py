"""Orthonormal bases, and the deprojection of what they span."""

from collections.abc import Iterable

import numpy as np
from scipy import linalg

from cmbmerge.arrays import Matrix, Vector

_DEPENDENT = 1e-10  # the share of a column's norm, below which the others hold it


def orthonormal(columns: Matrix) -> Matrix:
    """An orthonormal basis of the span of `columns`, whatever their scales and repeats."""
    norms = np.linalg.norm(columns, axis=0)
    if not norms.any():
        return np.zeros((len(columns), 0))
    unit = np.asfortranarray(columns[:, norms > 0])
    unit /= norms[norms > 0]
    q, r, _ = linalg.qr(unit, mode="economic", pivoting=True, overwrite_a=True, check_finite=False)
    return q[:, : np.sum(np.abs(np.diagonal(r)) > _DEPENDENT)]


def project_out(values: Matrix, basis: Matrix) -> Matrix:
    """`values` less their part in the span of the orthonormal `basis`."""
    return values - basis @ (basis.T @ values) if basis.shape[1] else values


def gram_schmidt(
    columns: Iterable[tuple[Vector, float]], size: int, count: int
) -> tuple[Matrix, Matrix]:
    """Q and R of at most `count` columns of length `size`, which are made one at a time.

    Each column comes with the least norm that it must keep to count as new, and is overwritten.
    R has a row for each column that counts, which starts at that column.
    """
    basis, factor, rank = np.empty((size, count), order="F"), np.zeros((count, count)), 0
    for i, (column, least) in enumerate(columns):
        for _ in range(2):  # a second pass restores the digits that the first one lost
            known = column @ basis[:, :rank]
            column -= basis[:, :rank] @ known
            factor[:rank, i] += known
        if (norm := np.linalg.norm(column)) > least:
            basis[:, rank], factor[rank, i], rank = column / norm, norm, rank + 1
    return basis[:, :rank], factor[:rank]
