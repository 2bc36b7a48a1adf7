"""The goodness of fit of a model, band by band and scale by scale."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmbmerge.arrays import Vector
from cmbmerge.fitting.components import Candidate
from cmbmerge.fitting.instrument_terms import ALIASING, noise_term
from cmbmerge.fitting.likelihood import Likelihood
from cmbmerge.fitting.maps import band_count
from cmbmerge.fitting.measurements import Measurements
from cmbmerge.fitting.models import Model
from cmbmerge.fitting.powers import Powers
from cmbmerge.model.channel import Channel
from cmbmerge.model.dataset import DataSet

_CLEAR = 2.5  # sigma, above which a scale counts in the rms of what is left over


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


@dataclass(frozen=True)
class Leftover:
    """The part of the cleaned sky that correlates with the differences between the bands.

    A wrong model can describe those differences well and still leave foregrounds in the map; this
    shows them. `rms_uk` is their rms less what chance gives, `error_uk` the whole error that the
    model expects at the same scales and beam, and `sigma` the significance of the correlation.
    """

    rms_uk: float
    error_uk: float
    sigma: float


@dataclass(frozen=True)
class Goodness:
    """The residuals of each band that overlaps another, from large scales to small."""

    residuals: dict[str, list[Residual]]
    leftover: Leftover | None


def band_of(channel: Channel) -> str:
    if channel.band is None and channel.frequency_ghz is not None:
        return f"{channel.frequency_ghz:g}"
    return channel.band or channel.name


def goodness(dataset: DataSet, cl: Vector, lmax: int | None = None) -> Goodness:
    measurements = Measurements.of(dataset.channels, cl, dataset.correlations, lmax)
    views = [view for view in measurements.views if band_count(view.maps) > 1]
    if not views:
        return Goodness({}, None)
    measurements = replace(measurements, views=views)
    # Weights that even out the foregrounds make the most of the modes.
    even = measurements.powers([part.profile for part in dataset.foregrounds])
    fixed = [Candidate(part, {}) for part in dataset.foregrounds]
    model = Model.fitted(Likelihood(even), fixed, [noise_term({}), ALIASING])
    return Goodness(_residuals(model), _leftover(model, measurements.powers()))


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


def _leftover(model: Model, measured: Sequence[Powers]) -> Leftover | None:
    """Regress each cell's best estimate of the CMB on its contrasts."""
    chi2, dof, left, errors, reached = 0.0, 0, 0.0, 0.0, 0
    for powers in measured:
        z, covariance = powers.contrasts, model.expected(powers)
        weights = powers.weights(covariance)
        for c in np.flatnonzero((powers.modes > 10 * len(z)) & (powers.bins[:, 0] > reached)):
            w, observed, (first, reached) = weights[c], powers.observed[c], powers.bins[c]
            cross, power, modes = z @ observed @ w, w @ observed @ w, powers.modes[c]
            explained = cross @ np.linalg.solve(z @ observed @ z.T, cross)
            own = -(modes - len(z) / 2 - 1) * np.log(max(1 - explained / power, 1e-12))
            chi2, dof = chi2 + own, dof + len(z)
            count = ((reached + 1) ** 2 - first**2) / (4 * np.pi)
            if _sigma(own / len(z), len(z)) > _CLEAR:  # else chance at large scales would rule
                left += count * (explained - power * len(z) / modes)
            errors += count * (w @ covariance[c] @ w)
    if not dof:
        return None
    return Leftover(float(np.sqrt(max(left, 0))), float(np.sqrt(errors)), _sigma(chi2 / dof, dof))


def _residual(first: int, last: int, ratio: float, modes: float) -> Residual:
    return Residual(first, last, ratio, float(np.sqrt(2 / modes)), _sigma(ratio, modes))


def _sigma(reduced_chi2: float, dof: float) -> float:
    """The cube root of a chi-square is nearly Gaussian (Wilson and Hilferty)."""
    return float((np.cbrt(reduced_chi2) - 1 + 2 / (9 * dof)) / np.sqrt(2 / (9 * dof)))
