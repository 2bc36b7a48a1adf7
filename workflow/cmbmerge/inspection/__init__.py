"""What `cmbmerge inspect` prints: what a file holds, and the configuration that reads it.

The text is YAML with the description in comments, so that it can be saved and completed.
"""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from cmbmerge import store
from cmbmerge.errors import InputError
from cmbmerge.files import bandpasses, beams, multipoles, sky_cards, table_maps
from cmbmerge.files.columns import Table
from cmbmerge.files.fits_files import FitsFile
from cmbmerge.files.kinds import file_kind
from cmbmerge.files.maps import is_flat, map_hdus
from cmbmerge.files.matrices import read_covariance
from cmbmerge.files.npz_channel import has_response, read_npz_channel, stated_words
from cmbmerge.files.numpy_files import npz_shapes, read_npy
from cmbmerge.files.tables import read_table
from cmbmerge.inspection import curves
from cmbmerge.inspection.entries import FILL, Lines, UnrecognizedError, channel, scalar, source
from cmbmerge.inspection.maps import (
    FRAME_KEY,
    Header,
    flat_map,
    noise_key,
    statistics,
    table_map,
    unit_key,
    where_it_lies,
)

_SURE_SIZE = 768  # a shorter table may have 12 nside^2 rows by chance


def describe_file(path: str | Path) -> str:
    """What the file holds, and an entry for it with FILL_IN for all that it does not state.

    A file that is not recognized gets no entry.
    """
    path = Path(path)
    describe: dict[str, Callable[[Path], Lines]] = {
        "fits": _fits,
        "hdf5": _stored,
        "npz": _npz,
        "npy": _npy,
        "text": lambda path: _table(read_table(path)),
    }
    lines = [f"# {path}"]
    try:
        lines.extend(describe[file_kind(path)](path))
    except UnrecognizedError as reason:
        lines.append(f"# Not recognized, so no entry is suggested: {reason}.")
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


def _stored(path: Path) -> Lines:
    summary = store.describe(path)
    yield f"# A stored data set, {summary.name}, with these channels:"
    for name, ghz, size in zip(
        summary.members, summary.frequencies_ghz, summary.sizes, strict=True
    ):
        yield f"#   {name}: {size.numbers:,} data" + (f" at {ghz:g} GHz" if ghz else "")
    if summary.map_size:
        yield f"# Its map has {summary.map_size.numbers:,} pixels."
    bands = set(summary.bands)
    one = len(bands) == 1 and None not in bands
    yield from channel(path, [f"band: {scalar(bands.pop()) if one else FILL}"])


def _npz(path: Path) -> Lines:
    shapes = npz_shapes(path)
    yield from (f"# Array {key}: shape {shape}" for key, shape in shapes.items())
    squares = [key for key, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1]]
    if has_response(path):
        data = read_npz_channel(path, default_frame="galactic")
        where = where_it_lies(data.pixels)
        yield f"# A channel with its own response: {data.y.size:,} data, {where}."
        yield statistics(data.y)
        stated = sky_cards.stated_frame({"COORDSYS": stated_words(path).get("frame")})
        frame = f"frame: {stated}" if stated else FRAME_KEY
        noise = [noise_key(())] if data.noise is None else []
        yield from channel(path, [unit_key(data.unit), frame, f"frequency_ghz: {FILL}", *noise])
    elif squares:
        yield from _covariance(path, key=squares[0])
    else:
        yield from _table(read_table(path))


def _npy(path: Path) -> Lines:
    shape = read_npy(path).shape
    yield f"# An array of shape {shape}."
    square = len(shape) == 2 and shape[0] == shape[1]
    yield from _covariance(path) if square else _table(read_table(path))


def _covariance(path: Path, key: str | None = None) -> Lines:
    try:
        positive = np.diagonal(read_covariance(path, key=key)).min() > 0
    except InputError:
        positive = False
    if not positive:
        raise UnrecognizedError("it is a square array, but has no sky axes and is no covariance")
    yield "# A symmetric matrix. If it is a noise covariance, in the channel's unit squared:"
    yield f"noise: {{covariance: {source(path, key=key)}}}"


def _fits(path: Path) -> Lines:
    file = FitsFile(path)
    held, maps = file.with_data(), map_hdus(file)
    for number in held:
        shape = file.shapes[number]
        what = "a table" if file.is_table(number) else f"an image of shape {shape}"
        yield f"# HDU {file.listing([number])}, {what}"
    maps = maps or [number for number in held if file.names[number] == "MAP"]
    number = (maps or held or [file.choose(None)])[0]
    shape = file.shapes[number]
    if maps and is_flat(file, number):
        yield from flat_map(file, number)
    elif not maps and len(held) > 1:
        yield from _instrument_model(file)
    elif not file.is_table(number) and len(shape) == 2 and shape[0] == shape[1]:
        yield from _covariance(path)
    else:
        yield from _table(file.table(number), (file, number))


def _instrument_model(file: FitsFile) -> Lines:
    kinds = {"beam": beams.BEAM_HDUS, "bandpass": bandpasses.BANDPASS_HDUS}
    for key, pattern in kinds.items():
        names = [name for name in file.names if re.search(pattern, name.upper())]
        if len(names) == 1:
            yield f"{key}: {source(file.path, hdu=names[0])}"
        elif names:
            yield f"{key}: {source(file.path, hdu=FILL)}  # a name such as {scalar(names[-1])}"
    if not any(re.search("|".join(kinds.values()), name.upper()) for name in file.names):
        raise UnrecognizedError("no HDU is labelled as a map, a beam or a bandpass")


def _table(table: Table, header: Header | None = None) -> Lines:
    units = (f" [{unit}]" if unit else "" for unit in table.units)
    columns = [
        f"{i}: {n or 'unnamed'}{u}" for i, (n, u) in enumerate(zip(table.names, units, strict=True))
    ]
    yield f"# {table.size:,} rows. Columns: {', '.join(columns[:40])}"
    where = table_maps.position_columns(table, {})
    if where or "ORDERING" in table.cards or "PIXTYPE" in table.cards:
        yield from table_map(table, where, header)
    elif curves.is_function_of_frequency(table):
        yield from curves.function_of_frequency(table)
    else:
        yield from _unlabelled(table, header)


def _unlabelled(table: Table, header: Header | None) -> Lines:
    """A function of l comes first: one that ends at l = 3 nside - 1 may be as long as a map."""
    nside = table_maps.full_sky_nside(table.size)
    may_be_map = nside and (table.width == 1 or table.size >= _SURE_SIZE)
    if curves.runs_over_multipoles(table):
        try:
            return iter(list(curves.function_of_multipole(table)))
        except UnrecognizedError:
            if not may_be_map or table.find(multipoles.ELL) is not None:
                raise
    if may_be_map:
        return table_map(table, {}, header)
    raise UnrecognizedError(
        "no column is named as a frequency, a multipole or a position (lon and lat; x, y and z; "
        "or pixel)"
    )
