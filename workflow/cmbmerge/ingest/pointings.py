"""The response of a table of pointings."""

from collections.abc import Mapping

import numpy as np

from cmbmerge.arrays import Matrix, Vector
from cmbmerge.config.beams import ResponseSettings
from cmbmerge.config.channels import ChannelSettings
from cmbmerge.config.fields import Values
from cmbmerge.errors import InputError
from cmbmerge.files import measures
from cmbmerge.files.columns import Column, Table
from cmbmerge.files.sky_cards import Overrides
from cmbmerge.files.table_maps import directions, position_columns, table_frame
from cmbmerge.files.tables import read_table
from cmbmerge.model import instruments
from cmbmerge.model.beams import Beam
from cmbmerge.model.response import Response
from cmbmerge.sphere.frames import Frame

_POSITIONS = ("lon", "lat", "x", "y", "z")


def pointing_response(table: Table, settings: ChannelSettings, beam: Beam) -> Response:
    """A row for each of the table's, or two if they are visibilities."""
    response, columns, frame = settings.response, settings.columns, settings.frame
    assert response is not None and columns is not None and frame is not None
    if response.pointings is not None:
        return _weighted(read_table(response.pointings.path), table, beam, frame)
    named = {key: column for key, column in columns.to_json().items() if key in _POSITIONS}
    centres = _directions(table, named, frame)
    if response.kind == "single":
        return instruments.single(centres, beam=beam, frame=frame)
    if columns.u is not None and columns.v is not None:
        u = _measured(table, columns.u, measures.BASELINE_WAVELENGTHS, "u")
        uv = np.column_stack([u, _measured(table, columns.v, measures.BASELINE_WAVELENGTHS, "v")])
        return instruments.visibilities(
            centres, uv, primary_fwhm_arcmin=beam.fwhm_arcmin, frame=frame
        )
    assert response.angle_deg is not None
    angle = _angles(table, response.angle_deg)
    return instruments.patterned(
        centres, _pattern(response), angle_deg=angle, beam=beam, frame=frame
    )


def _directions(table: Table, named: dict[str, Column], frame: Frame) -> Matrix:
    where = position_columns(table, named)
    if not where.keys() & {"lon", "x"}:
        raise InputError(f"{table.path} has {table.listing()}. It needs `lon` and `lat` columns.")
    settled = Overrides(frame=frame).settle_frame(table.path, table_frame(table, where))
    return directions(table, where, settled)


def _pattern(response: ResponseSettings) -> Matrix:
    if response.throw_arcmin is None:
        return np.array(response.pattern)
    make = instruments.double_pattern if response.kind == "double" else instruments.triple_pattern
    return make(response.throw_arcmin)


def _angles(table: Table, source: Values) -> Vector | float:
    if source.value is not None:
        return source.value
    if source.file is not None or source.column is None:
        raise InputError("a response's `angle_deg` is a number, or a {column: ...} of its table.")
    return _measured(table, source.column, measures.DEGREES, "angle_deg")


def _measured(table: Table, column: Column, sizes: Mapping[str, float], key: str) -> Vector:
    position = table.position(column)
    size = measures.unit_size(table.title(position), table.units[position], sizes, key)
    return table.finite(position) * size


def _weighted(pointings: Table, data: Table, beam: Beam, frame: Frame) -> Response:
    rows = pointings.integers("row")
    inside = (rows >= 0) & (rows < data.size)
    pointings.require(inside, "row", rows, f"a row of {data.path} (0 to {data.size - 1})")
    missing = np.setdiff1d(np.arange(data.size), rows)
    if missing.size:
        raise InputError(
            f"{pointings.path} has no pointing for row {missing[0]} of {data.path}. "
            "Its column `row` counts the data from 0."
        )
    vectors, weights = _directions(pointings, {}, frame), pointings.finite("weight")
    return instruments.weighted(vectors, rows, weights, beam=beam, frame=frame)
