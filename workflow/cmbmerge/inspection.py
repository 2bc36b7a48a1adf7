"""What `cmbmerge inspect` prints: what a file holds, and the configuration that reads it.

The text is YAML with the description in comments, so that it can be saved and completed.
"""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cmbmerge import store
from cmbmerge.arrays import Vector
from cmbmerge.errors import InputError
from cmbmerge.files import bandpasses, beams, multipoles, sky_cards, spectra, table_maps
from cmbmerge.files.columns import Column, Table, name_key
from cmbmerge.files.fits_files import FitsFile
from cmbmerge.files.flat_grids import axes_frame
from cmbmerge.files.kinds import file_kind
from cmbmerge.files.map_data import MapData
from cmbmerge.files.maps import is_flat, map_hdus, read_map
from cmbmerge.files.npz_channel import has_response, read_npz_channel, stated_words
from cmbmerge.files.numpy_files import npz_shapes, read_npy
from cmbmerge.files.tables import read_table
from cmbmerge.files.units import parse_unit, stated_unit
from cmbmerge.files.yaml_files import parse_yaml
from cmbmerge.model.frames import ARCMIN, FRAMES
from cmbmerge.model.pixels import FlatPixels, HealpixPixels, Pixels

FILL = "FILL_IN"
_FRAME = f"frame: {FILL}  # {', '.join(FRAMES)}"
_NOISE_COLUMNS = {
    "sigma": ("sigma", "rms", "error", "err", "sigmat"),
    "variance": ("iicov", "variance", "var"),
    "ivar": ("ivar", "invvar"),
    "hits": table_maps.HITS,
}

Lines = Iterator[str]


def describe_file(path: str | Path) -> str:
    """What the file holds, and an entry for it with FILL_IN for all that it does not state."""
    path = Path(path)
    describe: dict[str, Callable[[Path], Lines]] = {
        "fits": _fits,
        "hdf5": _stored,
        "npz": _npz,
        "npy": _npy,
        "text": lambda path: _table(read_table(path)),
    }
    lines = [f"# {path}", *describe[file_kind(path)](path)]
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


def _scalar(value: object) -> str:
    """A value as YAML, quoted wherever it could be taken for something else."""
    text = str(value)
    if isinstance(value, int):
        return text
    bare = re.fullmatch(r"[A-Za-z0-9_/][\w/.+-]*", text) and parse_yaml(text, "") == text
    return text if bare else json.dumps(text, ensure_ascii=not text.isprintable())


def _source(path: Path, **keys: object) -> str:
    given = {"file": path} | {key: value for key, value in keys.items() if value is not None}
    return "{" + ", ".join(f"{key}: {_scalar(value)}" for key, value in given.items()) + "}"


def _channel(path: Path, keys: list[str]) -> Lines:
    if any(FILL in key for key in keys):
        yield f"# Replace each {FILL}: the file does not state it."
    yield from ("experiments:", "  my_experiment:", "    channels:", "      my_channel:")
    yield from (f"        {key}" for key in (f"file: {_scalar(path)}", *keys))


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
    yield from _channel(path, [f"band: {_scalar(bands.pop()) if one else FILL}"])


def _npz(path: Path) -> Lines:
    shapes = npz_shapes(path)
    yield from (f"# Array {key}: shape {shape}" for key, shape in shapes.items())
    squares = [key for key, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1]]
    if has_response(path):
        data = read_npz_channel(path, default_frame="galactic")
        yield f"# A channel with its own response: {data.y.size:,} data, {_where(data.pixels)}."
        yield _statistics(data.y)
        stated = sky_cards.stated_frame({"COORDSYS": stated_words(path).get("frame")})
        frame = f"frame: {stated}" if stated else _FRAME
        noise = [_noise(())] if data.noise is None else []
        yield from _channel(path, [_unit(data.unit), frame, f"frequency_ghz: {FILL}", *noise])
    elif squares:
        yield from _covariance(path, key=squares[0])
    else:
        yield from _table(read_table(path))


def _npy(path: Path) -> Lines:
    shape = read_npy(path).shape
    yield f"# An array of shape {shape}."
    square = len(shape) == 2 and shape[0] == shape[1]
    yield from _covariance(path) if square else _table(read_table(path))


def _covariance(path: Path, **keys: object) -> Lines:
    yield "# A square matrix. If it is a noise covariance, in the channel's unit squared:"
    yield f"noise: {{covariance: {_source(path, **keys)}}}"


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
        yield from _flat(file, number)
    elif not maps and len(held) > 1:
        yield from _instrument_model(file)
    elif not file.is_table(number) and len(shape) == 2 and shape[0] == shape[1]:
        yield from _covariance(path)
    else:
        yield from _table(file.table(number))


def _instrument_model(file: FitsFile) -> Lines:
    yield "# Set `hdu` to the one that you need."
    for key, pattern in (("beam", beams.BEAM_HDUS), ("bandpass", bandpasses.BANDPASS_HDUS)):
        if any(re.search(pattern, name.upper()) for name in file.names):
            yield f"{key}: {_source(file.path, hdu=FILL)}"


def _table(table: Table) -> Lines:
    units = (f" [{unit}]" if unit else "" for unit in table.units)
    columns = [
        f"{i}: {n or 'unnamed'}{u}" for i, (n, u) in enumerate(zip(table.names, units, strict=True))
    ]
    yield f"# {table.size:,} rows. Columns: {', '.join(columns[:40])}"
    where = table_maps.position_columns(table, {})
    if where or "ORDERING" in table.cards or "PIXTYPE" in table.cards:
        yield from _table_map(table, where)
    elif table.find(bandpasses.FREQUENCY) is not None:
        frequency = bandpasses.read_frequency_table(table.path)[0]
        yield f"# A function of frequency, from {frequency[0]:g} to {frequency[-1]:g} GHz."
        yield f"bandpass: {_source(table.path)}"
    elif _runs_over_multipoles(table):
        yield from _function_of_ell(table)
    else:
        yield from _table_map(table, where)


def _runs_over_multipoles(table: Table) -> bool:
    if table.find(multipoles.ELL) is not None or "MAX-LPOL" in table.cards:
        return True
    if table_maps.full_sky_nside(table.size) or table.size < 3:
        return False
    first = table.labels(0)
    counts = first.dtype.kind in "iuf" and first[0] <= 2 and np.all(np.diff(first) == 1)
    return bool(table.cards or table.width == 1 or counts)


def _function_of_ell(table: Table) -> Lines:
    usual = (*beams.BEAM_COLUMNS, *spectra.SPECTRUM_COLUMNS)
    position = multipoles.choose_column(table, None, usual)
    start, values = multipoles.by_multipole(table, position)
    span = f"column {table.title(position)}, l = {start} to {start + len(values) - 1}"
    if name_key(table.cards.get("EXTNAME")) == "pixelwindow":
        yield f"# A pixel window, {span}. It needs no entry: `pixel_window: true` computes it."
    elif 0.5 < values.max() < 2 and table.find(spectra.SPECTRUM_COLUMNS) is None:
        width = beams.read_beam(table.path).width_arcmin
        yield f"# A beam or filter, {span}; as a beam, its FWHM is about {width:.4g} arcmin."
        yield f"beam: {_source(table.path)}"
    else:
        kind = spectra.stated_kind(table, position)
        unit = spectra.stated_spectrum_unit(table, position)
        unit = unit or "no stated unit (uK2 unless `unit` is set)"
        yield f"# A power spectrum, {span}, in {unit}."
        hint = "" if kind else "  # cl, or dl for l(l+1)C_l/2pi as CAMB and Planck write"
        yield f"spectrum: {_source(table.path, kind=kind or FILL)}{hint}"


def _table_map(table: Table, where: Mapping[str, int]) -> Lines:
    def column(position: int) -> Column:
        return table.names[position] or position

    value = table_maps.usual_value_column(table, where)
    frame, ordering = table_maps.table_frame(table, where), sky_cards.stated_ordering(table.cards)
    by_order = not where and ("NSIDE" in table.cards or table_maps.full_sky_nside(table.size))
    numbered = by_order or "pixel" in where
    named = FILL if value is None else _scalar(column(value))
    if by_order or ("pixel" in where and "ORDERING" in table.cards):
        keys = [f"column: {named}"]
    else:
        places = {key: _scalar(column(i)) for key, i in where.items()} or {"lon": FILL, "lat": FILL}
        listed = ", ".join(f"{key}: {place}" for key, place in places.items())
        hint = "" if where else "  # or x, y and z; or pixel, with nside and ordering"
        keys = [f"columns: {{{listed}, value: {named}}}{hint}"]
    if numbered:
        keys.append(f"ordering: {ordering or f'{FILL}  # ring or nested'}")
    if "pixel" in where and "NSIDE" not in table.cards:
        keys.append(f"nside: {FILL}")
    elif where or by_order:
        shown = min(set(range(table.width)) - set(where.values()), default=0)
        data = read_map(
            table.path,
            column=shown if value is None else value,
            default_frame="galactic",
            default_ordering="ring",
        )
        yield from _contents(data)
        if not numbered and (nside := _nside_of(table, where)):
            keys.append(f"nside: {nside}  # every row lies on a pixel centre of this grid")
    unit = None if value is None else table_maps.column_unit(table, value, value)
    keys += [_unit(unit), f"frame: {frame}" if frame else _FRAME]
    yield from _channel(table.path, keys + _instrument(table.path, table.cards, table.names))


def _nside_of(table: Table, where: Mapping[str, int]) -> int | None:
    """The coarsest HEALPix grid whose centres hold every row, if chance cannot explain that."""
    for nside in 2 ** np.arange(14) if table.size >= 8 else ():
        try:
            overrides = sky_cards.Overrides(nside=int(nside), default_frame="galactic")
            table_maps.table_map(table, next(iter(where.values())), {}, overrides)
        except InputError:
            continue
        return int(nside)
    return None


def _flat(file: FitsFile, number: int) -> Lines:
    cards, planes = file.cards(number), int(np.prod(file.shapes[number][:-2]))
    data = read_map(file.path, hdu=number, column=0)
    yield from _contents(data)
    keys = [f"hdu: {number}"]
    if planes > 1:
        keys.append(f"column: {FILL}  # the plane, from 0 to {planes - 1}; of I, Q and U it is 0")
    keys += [_unit(data.unit), f"frame: {axes_frame(cards)}"]
    yield from _channel(file.path, keys + _instrument(file.path, cards, data.names))


def _where(pixels: Pixels) -> str:
    if isinstance(pixels, HealpixPixels):
        return f"{pixels.size:,} HEALPix pixels of nside {pixels.nside}"
    if isinstance(pixels, FlatPixels):
        side, projection = np.sqrt(pixels.area) / ARCMIN, pixels.wcs.wcs.ctype[0][5:]
        return f"{pixels.size:,} {projection} pixels of about {side:.3g} arcmin"
    return f"{pixels.size:,} directions"


def _statistics(values: Vector) -> str:
    seen = values[np.isfinite(values)]
    if not seen.size:
        return "# None is observed."
    return (
        f"# {seen.size:,} are observed: from {seen.min():.4g} to {seen.max():.4g}, "
        f"mean {seen.mean():.4g}, rms about the mean {seen.std():.4g}."
    )


def _contents(data: MapData) -> Lines:
    yield f"# A map in column {data.name}: {_where(data.pixels)}."
    yield _statistics(data.values)
    zeros, ones = np.mean(data.values == 0), np.mean(np.abs(data.values - 1) < 0.01)
    if ones > 0.05 and np.nanmin(data.values) >= 0 and np.nanmax(data.values) < 1.01:
        yield f"# This looks like a mask. For that, use `cuts: {{mask: {_source(data.path)}}}`."
    elif zeros > 0.01:
        yield f"# {zeros:.0%} are exactly 0. If those are unobserved, cut them with a mask."


def _unit(text: str | None) -> str:
    if unit := parse_unit(text):
        return f"unit: {unit}"
    if (stated := stated_unit(text)) and stated.power == 1:
        return f"unit: {FILL}  # the file says {text}: {stated.base}_CMB or {stated.base}_RJ?"
    said = f"; the file says {text!r}" if text else ""
    return f"unit: {FILL}  # K, mK or uK with _CMB or _RJ, or MJy/sr{said}"


def _instrument(path: Path, cards: Mapping[str, Any], names: tuple[str, ...]) -> list[str]:
    """Frequency, beam and noise. A card whose unit is not certain is quoted, never filled in."""

    def quoted(*keys: str) -> str:
        found = [f"{key} = {cards[key]}" for key in keys if key in cards]
        return f"  # the header says {', '.join(found)}" if found else ""

    keys = [f"frequency_ghz: {FILL}{quoted('FREQ', 'FREQUENC', 'RESTFRQ', 'STOKES')}"]
    if cards.get("CREATOR") == "cmbmerge":
        keys.append(f"beam: {_source(path, hdu='WINDOW', column='WINDOW')}")
        keys.append("pixel_window: false  # it is in that window")
        keys.append("# Its errors may be correlated: the stored data set is the better input.")
    else:
        width = sky_cards.stated_fwhm_arcmin(cards)
        hint = quoted("FWHM", "BEAMSZ", "BMAJ", "BMIN") or "  # a FWHM, not a sigma; or {file: ...}"
        keys.append(f"beam: {{fwhm_arcmin: {FILL if width is None else f'{width:g}'}}}{hint}")
    return [*keys, _noise(names), "offsets: [monopole, dipole]  # unless both are known exactly"]


def _noise(names: tuple[str, ...]) -> str:
    for kind, usual in _NOISE_COLUMNS.items():
        for name in (name for name in names if name_key(name) in usual):
            sigma0 = f", sigma0: {FILL}" if kind == "hits" else ""
            return f"noise: {{{kind}: {{column: {_scalar(name)}}}{sigma0}}}"
    return f"noise: {{sigma: {FILL}}}  # a pixel, in the channel's unit; or {{ivar: FILE}}"
