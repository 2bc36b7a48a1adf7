"""Factorizations and products of large symmetric matrices, safe with any BLAS and thread count.

OpenBLAS's threaded rank-k update (`dsyrk`) writes past its buffer on a large matrix: from about
15,500 rows with AVX-512, and 23,000 with AVX2. `dpotrf`, `dpstrf`, `dpotri`, `dsygvd` and NumPy's
`a @ a.T` all call it. Here those routines see one tile at a time, and the rest of the work is done
by general products, which are safe and use every thread.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from cmbmerge.arrays import Index, Matrix, Vector
from cmbmerge.errors import TooLargeError

LARGEST = 46_340
"""The most rows of a square matrix whose elements 32-bit LAPACK can count."""

_WHOLE = 4096  # rows that LAPACK is given at once, far below any size that crashes
_TILE = 1024  # rows of a tile of a larger matrix
_DIVIDE_AND_CONQUER = 32_766  # rows, above which the workspace of `dsyevd` overflows 32 bits
_LEAST_PIVOT = 0.1  # of the largest that is left; smaller pivots wait for a later tile


def require_size(rows: int, what: str = "This job") -> None:
    """Refuse a matrix that LAPACK cannot index."""
    if rows > LARGEST:
        raise TooLargeError(
            f"{what} needs a dense matrix of {rows:,} rows, and LAPACK's limit is {LARGEST:,}. "
            "Set `solver: matrix_free`, or use fewer pixels (`cuts`)."
        )


def _tiles(rows: int) -> Iterator[slice]:
    require_size(rows)
    step = _WHOLE if rows <= _WHOLE else _TILE
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def mirror(matrix: Matrix, step: int = 256) -> Matrix:
    """Copy the lower triangle to the upper, in place."""
    for start in range(0, len(matrix), step):
        here, below = slice(start, start + step), slice(start + step, None)
        matrix[here, here] = np.tril(matrix[here, here]) + np.tril(matrix[here, here], -1).T
        matrix[here, below] = matrix[below, here].T
    return matrix


def add_gram(matrix: Matrix, rows: Matrix, factor: float = 1.0) -> Matrix:
    """Add `factor` times `rows` `rows`' to a symmetric matrix, in place."""
    out = matrix.T if matrix.strides[0] < matrix.strides[1] else matrix
    for tile in _tiles(len(rows)):
        for columns in (slice(tile.start), tile):
            out[tile, columns] += factor * (rows[tile] @ rows[columns].T)
    mirror(out)
    return matrix


def gram(rows: Matrix) -> Matrix:
    """`rows` `rows`'."""
    return add_gram(np.zeros((len(rows), len(rows))), rows)


def cholesky(matrix: Matrix, *, overwrite: bool = False) -> Matrix | None:
    """The lower factor of a symmetric matrix, in Fortran order; None if it is not definite."""
    root = matrix if matrix.flags.f_contiguous else matrix.T
    root = np.array(root, float, order="F", copy=None if overwrite else True)
    for tile in _tiles(len(root)):
        done, below = slice(tile.start), slice(tile.stop, None)
        if tile.start:
            root[tile.start :, tile] -= (root[tile, done] @ root[tile.start :, done].T).T
        corner, failed = linalg.lapack.dpotrf(root[tile, tile], lower=True, overwrite_a=True)
        if failed:
            return None
        root[tile, tile], root[done, tile] = corner, 0
        if tile.stop < len(root):
            root[below, tile] = _divided(root[below, tile], corner)
    return root


def _divided(rows: Matrix, root: Matrix) -> Matrix:
    """`rows` times the inverse of the transpose of a lower triangle."""
    return linalg.blas.dtrsm(1, root, rows, side=1, lower=True, trans_a=True)


def pivoted_cholesky(matrix: Matrix, floor: float) -> tuple[Matrix, Index]:
    """L of least width and an order of the rows, in which the semi-definite `matrix` is L L'.

    L is lower triangular. It ends where no pivot above `floor` is left.
    """
    size = len(matrix)
    require_size(size)
    if size <= _WHOLE:
        factor, order, rank, _ = linalg.lapack.dpstrf(matrix, floor, True)
        return np.tril(factor[:, :rank]), order - 1
    root, order, left, rank = np.zeros((size, size)), np.arange(size), matrix.diagonal().copy(), 0
    while rank < size and (largest := left[rank:].max()) > floor:
        rows = rank + np.argsort(-left[rank:], kind="stable")[:_TILE]
        known = root[rows, :rank]
        block = matrix[np.ix_(order[rows], order[rows])] - known @ known.T
        block[np.diag_indices_from(block)] = left[rows]
        corner, taken, count, _ = linalg.lapack.dpstrf(
            block, max(floor, _LEAST_PIVOT * largest), True
        )
        chosen, new = rows[taken[:count] - 1], np.arange(rank, rank + count)
        source = np.concatenate([chosen, np.setdiff1d(new, chosen)])
        places = np.concatenate([new, np.setdiff1d(chosen, new)])
        for array in (root[:, :rank], order, left):
            array[places] = array[source]
        tile, below = slice(rank, rank + count), slice(rank + count, None)
        root[tile, tile] = np.tril(corner[:count, :count])
        if tile.stop < size:
            rest = (
                matrix[np.ix_(order[below], order[tile])] - root[below, :rank] @ root[tile, :rank].T
            )
            root[below, tile] = _divided(rest, root[tile, tile])
            left[below] -= np.sum(root[below, tile] ** 2, axis=1)
        rank += count
    return root[:, :rank], order


def inverse_from(root: Matrix) -> Matrix:
    """(L L')^-1 from the lower triangle L, which it may overwrite."""
    if len(root) <= _WHOLE:
        return mirror(linalg.lapack.dpotri(root, lower=True, overwrite_c=True)[0])
    if root.flags.f_contiguous:
        inverse = linalg.lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
    else:
        inverse = linalg.lapack.dtrtri(root.T, overwrite_c=True)[0].T
    for tile in _tiles(len(root)):
        below = inverse[tile.start :]
        inverse[tile, : tile.stop] = below[:, tile].T @ below[:, : tile.stop]
    return mirror(inverse)


def whitened(matrix: Matrix, root: Matrix) -> Matrix:
    """L^-1 `matrix` L^-T, for a symmetric matrix and a lower triangle L."""
    return mirror(linalg.lapack.dsygst(matrix.T, root, lower=True)[0]).T


def eigh(matrix: Matrix, root: Matrix | None = None) -> tuple[Vector, Matrix]:
    """Eigenvalues and eigenvectors of A v = lambda L L' v, where `root` L is by default I."""
    require_size(len(matrix))
    standard = matrix if root is None else whitened(matrix, root)
    driver = "evd" if len(matrix) <= _DIVIDE_AND_CONQUER else "evr"
    values, vectors = linalg.eigh(
        standard.T, driver=driver, overwrite_a=root is not None, check_finite=False
    )
    if root is not None:
        vectors = linalg.blas.dtrsm(1, root, vectors, lower=True, trans_a=True, overwrite_b=True)
    return values, vectors
