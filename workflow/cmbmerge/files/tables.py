"""A table from a file of any format."""

from pathlib import Path

from cmbmerge.errors import InputError
from cmbmerge.files.columns import Table, array_table
from cmbmerge.files.fits_files import FitsFile, Hdu
from cmbmerge.files.kinds import file_kind
from cmbmerge.files.numpy_files import npz_shapes, read_npy, read_npz, real
from cmbmerge.files.text_tables import read_text_table


def read_table(
    path: str | Path,
    *,
    encoding: str | None = None,
    hdu: Hdu | None = None,
    usual_hdu: str | None = None,
) -> Table:
    """The table in a text, FITS, .npy or .npz file.

    Without `hdu`, a FITS file must have one HDU whose name matches the pattern `usual_hdu`, or
    one HDU with data. The columns of an .npz file are its longest one-dimensional arrays.
    """
    path = Path(path)
    kind = file_kind(path)
    if kind == "fits":
        file = FitsFile(path)
        return file.table(file.choose(hdu, usual_hdu))
    if hdu is not None:
        raise InputError(f"{path} is not a FITS file, so it has no HDU {hdu!r}. Remove `hdu`.")
    if kind == "text":
        return read_text_table(path, encoding=encoding)
    if kind == "npy":
        return array_table(path, real(read_npy(path), path))
    if kind == "npz":
        return _npz_table(path)
    raise InputError(f"{path} is an HDF5 file. Give this table as text, FITS, .npy or .npz.")


def _npz_table(path: Path) -> Table:
    lengths = {name: shape[0] for name, shape in npz_shapes(path).items() if len(shape) == 1}
    if not lengths:
        raise InputError(f"{path} has no one-dimensional arrays, so it is not a table.")
    size = max(lengths.values())
    names = tuple(name for name, length in lengths.items() if length == size)
    return Table(
        path=path,
        names=names,
        units=(None,) * len(names),
        size=size,
        load=lambda i: real(read_npz(path, names[i]), f"{path}, array `{names[i]}`"),
        load_labels=lambda i: read_npz(path, names[i]),
    )
