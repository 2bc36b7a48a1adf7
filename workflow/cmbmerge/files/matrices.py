"""Bare arrays and covariance matrices."""

from pathlib import Path

import numpy as np

from cmbmerge.arrays import Matrix
from cmbmerge.errors import InputError
from cmbmerge.files.fits_files import FitsFile, Hdu
from cmbmerge.files.kinds import file_kind
from cmbmerge.files.numpy_files import npz_shapes, read_npy, read_npz, real
from cmbmerge.files.tables import read_table

_ASYMMETRY = 1e-5  # of sqrt(N_ii N_jj): allows for single precision and for printed digits
_BLOCK = 512


def read_array(path: str | Path, *, key: str | None = None, hdu: Hdu | None = None) -> Matrix:
    """The float64 array in an .npy, .npz, FITS or text file; a table of one column is a vector."""
    path = Path(path)
    kind = file_kind(path)
    if kind == "npz":
        return real(read_npz(path, key or _only_key(path)), path)
    if key is not None:
        raise InputError(f"{path} is not an .npz file, so it has no array {key!r}. Remove `key`.")
    if kind == "npy":
        return real(read_npy(path), path)
    if kind != "fits":
        table, rows = read_table(path, hdu=hdu), None
    else:
        file = FitsFile(path)
        number = file.choose(hdu, "COV")
        if not file.is_table(number):
            return file.image(number)
        table, rows = file.table(number), file.shapes[number][0]
    if table.width > 1:
        return np.column_stack([table.column(position) for position in range(table.width)])
    return table.column(0) if rows in (None, table.size) else table.column(0).reshape(rows or 1, -1)


def _only_key(path: Path) -> str:
    shapes = npz_shapes(path)
    names = [name for name, shape in shapes.items() if len(shape) == 2] or list(shapes)
    if len(names) > 1:
        raise InputError(f"{path} holds the arrays {', '.join(shapes)}. Choose one with `key:`.")
    return names[0]


def read_covariance(path: str | Path, *, key: str | None = None, hdu: Hdu | None = None) -> Matrix:
    """A square, finite and symmetric matrix. It need be definite only after the cuts."""
    return symmetrized(read_array(path, key=key, hdu=hdu), path)


def symmetrized(matrix: Matrix, place: object) -> Matrix:
    """Check a covariance, and remove in place the asymmetry that rounding has left."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(
            f"{place} has shape {matrix.shape}, but a covariance is square. For independent "
            "noise, give `variance` instead."
        )
    if not np.isfinite(matrix).all():
        row, column = np.unravel_index(np.argmin(np.isfinite(matrix)), matrix.shape)
        raise InputError(
            f"{place}: element ({row}, {column}) is {matrix[row, column]}. A covariance must be "
            "finite; leave unobserved data out of it."
        )
    variance = np.diagonal(matrix)
    if variance.min() < 0:
        raise InputError(
            f"{place} has the negative variance {variance.min():.4g} in row {variance.argmin()}, "
            "so it is not positive definite. Check that it is a covariance."
        )
    sigma = np.sqrt(variance)
    for start in range(0, len(matrix), _BLOCK):
        part = slice(start, start + _BLOCK)
        upper, lower = matrix[part, start:], matrix[start:, part].T
        excess = np.abs(upper - lower) - _ASYMMETRY * np.outer(sigma[part], sigma[start:])
        if excess.max() > 0:
            i, j = (start + int(k) for k in np.unravel_index(excess.argmax(), excess.shape))
            raise InputError(
                f"{place} is not symmetric: element ({i}, {j}) is {matrix[i, j]:.6g}, but "
                f"({j}, {i}) is {matrix[j, i]:.6g}. Give the whole covariance, not a triangle "
                "or a Cholesky factor."
            )
        upper[...] = lower[...] = (upper + lower) / 2
    return matrix
