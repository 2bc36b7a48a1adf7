"""Bare arrays and covariance matrices."""

from pathlib import Path

import numpy as np

from cmbmerge.arrays import Matrix
from cmbmerge.errors import InputError
from cmbmerge.files.fits_files import FitsFile, Hdu
from cmbmerge.files.kinds import file_kind
from cmbmerge.files.numpy_files import npz_shapes, read_npy, read_npz, real
from cmbmerge.files.tables import read_table
from cmbmerge.model.covariances import symmetrized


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


def array_unit(path: str | Path, *, hdu: Hdu | None = None) -> str | None:
    """The unit that the header of a FITS array states, if any."""
    if file_kind(Path(path)) != "fits":
        return None
    file = FitsFile(Path(path))
    cards = file.cards(file.choose(hdu, "COV"))
    return str(cards.get("TUNIT1", cards.get("BUNIT", ""))).strip() or None


def _only_key(path: Path) -> str:
    shapes = npz_shapes(path)
    names = [name for name, shape in shapes.items() if len(shape) == 2] or list(shapes)
    if len(names) > 1:
        raise InputError(f"{path} holds the arrays {', '.join(shapes)}. Choose one with `key:`.")
    return names[0]


def read_covariance(path: str | Path, *, key: str | None = None, hdu: Hdu | None = None) -> Matrix:
    """A square, finite and symmetric matrix. It need be definite only after the cuts."""
    return symmetrized(read_array(path, key=key, hdu=hdu), path)
