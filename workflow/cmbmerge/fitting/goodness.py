"""The goodness of fit of a model, band by band and scale by scale."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from cmbmerge.arrays import Vector
from cmbmerge.fitting.components import Candidate
from cmbmerge.fitting.instrument_terms import ALIASING, noise_term
from cmbmerge.fitting.likelihood import Likelihood
from cmbmerge.fitting.maps import band_count
from cmbmerge.fitting.measurements import Measurements
from cmbmerge.fitting.models import Model
from cmbmerge.model.channel import Channel
from cmbmerge.model.dataset import DataSet


@dataclass(frozen=True)
class Residual:
    """The power of a band less its prediction from the other bands, over the model's for that.

    `error` is the standard deviation of `ratio` under the model, and `sigma` the significance of
    its departure from 1.
    """

    lmin: int
    lmax: int
    ratio: float
    error: float
    sigma: float


def band_of(channel: Channel) -> str:
    if channel.band is None and channel.frequency_ghz is not None:
        return f"{channel.frequency_ghz:g}"
    return channel.band or channel.name


def goodness(dataset: DataSet, cl: Vector, lmax: int | None = None) -> dict[str, list[Residual]]:
    """The residuals of each band that overlaps another, from large scales to small."""
    measurements = Measurements.of(dataset.channels, cl, dataset.correlations, lmax)
    views = [view for view in measurements.views if band_count(view.maps) > 1]
    if not views:
        return {}
    measurements = replace(measurements, views=views)
    # Weights that even out the foregrounds make the most of the modes.
    even = measurements.powers([part.profile for part in dataset.foregrounds])
    fixed = [Candidate(part, {}) for part in dataset.foregrounds]
    model = Model.fitted(Likelihood(even), fixed, [noise_term({}), ALIASING])
    return _residuals(model)


def _residuals(model: Model) -> dict[str, list[Residual]]:
    found: dict[str, list[Residual]] = defaultdict(list)
    for powers in model.likelihood.powers:
        bands = np.array([band_of(channel) for channel in powers.maps])
        inverse = powers.inverse(model.expected(powers))
        for band in map(str, dict.fromkeys(bands)):
            weights = inverse[:, :, bands == band].sum(axis=2)
            ratios = np.einsum("ca,cab,cb->c", weights, powers.observed, weights)
            ratios /= weights[:, bands == band].sum(axis=1)
            for (first, last), ratio, modes in zip(powers.bins, ratios, powers.modes, strict=True):
                # A scale that a larger group of maps has shown already is not shown again.
                if all(last < cell.lmin or cell.lmax < first for cell in found[band]):
                    found[band].append(_residual(int(first), int(last), float(ratio), modes))
    return {band: sorted(cells, key=lambda cell: cell.lmin) for band, cells in found.items()}


def _residual(first: int, last: int, ratio: float, modes: float) -> Residual:
    return Residual(first, last, ratio, float(np.sqrt(2 / modes)), _sigma(ratio, modes))


def _sigma(reduced_chi2: float, dof: float) -> float:
    """The cube root of a chi-square is nearly Gaussian (Wilson and Hilferty)."""
    return float((np.cbrt(reduced_chi2) - 1 + 2 / (9 * dof)) / np.sqrt(2 / (9 * dof)))
