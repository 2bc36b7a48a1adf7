"""A noise spectrum from a table: its unit, and what is taken beyond its two ends."""

import logging

import numpy as np

from cmbmerge.arrays import Vector
from cmbmerge.config.fields import SpectrumSource
from cmbmerge.errors import InputError
from cmbmerge.files.spectra import read_power, squared_unit
from cmbmerge.files.units import unit_ratio
from cmbmerge.ingest.rows import Rows
from cmbmerge.model.units import T_CMB

log = logging.getLogger(__name__)

_WIDEST_RANGE = 1e10  # of N_l; a wider one leaves a covariance too few digits to be inverted


def tabulated_noise(rows: Rows, source: SpectrumSource, limit: int) -> tuple[Vector, int]:
    """N_l from l = 0 to at most `limit`, and the l below which it is assumed, or 0.

    It is in the channel's unit squared times steradians.
    """
    path = source.file.path
    power = read_power(path, kind=source.kind, **source.options, any_start=True)
    whole, start = power.cl * _to_channel_unit(rows, power.unit, path), max(power.start, 2)
    if start >= limit > 2:
        raise InputError(
            f"{path} starts at l = {start}, but the pixels hold only l up to {limit}. Give N_l on "
            "the scales of this map."
        )
    table = whole[: max(limit, 2) + 1]
    if table[start:].min() <= 0:
        raise InputError(
            f"{path} gives no noise at l = {start + np.argmax(table[start:] <= 0)}. Give N_l > 0 "
            "for every l; scales that were filtered out belong in `transfer`."
        )
    if start > 2:
        table[2:start], slope = _continued(whole, start)
        rows.assumptions.append(
            f"{path} starts at l = {start}. Below that, the noise is taken to "
            + (f"go on rising as l^-{slope:.2g}" if slope > 0.05 else "keep its first value")
            + ". If it is higher there, pairs can fail and errors are too small on those scales: "
            "then give N_l from l = 2."
        )
    table[:2] = np.where(table[:2] > 0, table[:2], table[2])
    _check_end(table, limit, path)
    return table, start if start > 2 else 0


def _to_channel_unit(rows: Rows, unit: str | None, path: str) -> float:
    if unit is None:
        return 1.0
    tuning = rows.settings.frequency_ghz, rows.bandpass
    if unit == "dimensionless":
        return (T_CMB * unit_ratio("K_CMB", rows.unit, *tuning)) ** 2
    if (squared := squared_unit(unit)) is None:
        raise InputError(
            f"{path} states the unit {unit!r}. A noise spectrum is in a temperature or an "
            "intensity squared, such as uK^2, times sr or arcmin^2."
        )
    stated, solid_angle = squared
    factor = unit_ratio(stated.completed(rows.unit), rows.unit, *tuning) ** 2 * solid_angle
    log.info(f"{path}: from {unit} to ({rows.unit})^2 sr, times {factor:.7g}.")
    return factor


def _continued(table: Vector, start: int) -> tuple[Vector, float]:
    """N_l from l = 2 to below `start`, and its slope: the white floor plus a power law.

    The law is that of the first octave, which is exact for noise with a knee. It never falls
    towards low l, since too little noise would fail sound pairs and give errors that are too small.
    """
    stated = table[start:]
    floor = stated[stated > 0].min()
    ell, excess = np.arange(start, len(table))[: start + 1], stated[: start + 1] - floor
    slope, level = 0.0, stated[0] - floor
    if np.count_nonzero(above := excess > 0) > 1:
        # The weights keep rows near the floor, whose logarithms say little, from ruling the fit.
        weights = excess[above] / (excess[above] + floor)
        fit = np.polyfit(np.log(start / ell[above]), np.log(excess[above]), 1, w=weights)
        if fit[0] > 0:
            slope, level = float(fit[0]), max(level, np.exp(fit[1]))
    with np.errstate(over="ignore"):
        rising = level * (start / np.arange(2, start)) ** slope
    return floor + np.minimum(rising, max(level, _WIDEST_RANGE * floor)), slope


def _check_end(table: Vector, limit: int, path: str) -> None:
    if len(table) >= 0.85 * limit:  # 3 nside is enough
        return
    message = f"{path} ends at l = {len(table) - 1}, but the pixels hold l up to {limit}"
    if np.ptp(table[int(0.8 * len(table)) :]) > 0.1 * table.min() or table[-1] > 1.1 * table.min():
        raise InputError(f"{message}, and it has not levelled off there. Extend it.")
    log.warning(f"{message}. Taking the noise to be white from there on.")
