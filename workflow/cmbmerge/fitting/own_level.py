"""The level of a map's noise from that map alone: what is left where its sky has died away."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from cmbmerge.arrays import Index, Matrix, Vector
from cmbmerge.fitting.level import Level
from cmbmerge.fitting.tiles import Modes
from cmbmerge.model.channel import Channel

_CELLS = 24  # into which modes are pooled, by their ratio of sky to noise
_ACCURACY = 0.02  # to which the model of a cell is trusted
# And that of the sky, and of its aliased part, in the modes that measure the noise. The model has
# round pixels, and these modes feel the true ones.
_SKY_ACCURACY, _ALIASED_ACCURACY = 0.1, 0.5
_REFUTED = 25.0  # the loss in -2 ln(posterior), 5 sigma, at which the sky is not as assumed
_GALACTIC_SLOPE = -2.6  # of the C_l of foregrounds
_GALACTIC_SHARE = 0.1  # of the CMB's power in the first band, from which foregrounds start

# Widths of the priors, in the ln of a power.
_FREE = 10.0
_ALIASED = 1.0  # round pixel windows are rough there
_SMALL_SCALES, _FLOOR = 2.0, 5.0  # of smoothed noise
_GALACTIC = 5.0


@dataclass(frozen=True)
class _Sky:
    """How far ln C_l may stray: as a whole, for each unit of ln l and of ln b_l^2, in one band."""

    amplitude: float
    tilt: float
    beam: float
    band: float


# Foregrounds are redder than the CMB and have no peaks; a beam may be a tenth too wide.
_ANY_SKY = _Sky(amplitude=_FREE, tilt=0.5, beam=0.2, band=0.3)
_KNOWN_SKY = _Sky(amplitude=0.3, tilt=0.2, beam=0.0, band=0.1)


def own_levels(channel: Channel, modes: Modes) -> tuple[Level, Level]:
    """The level beside any smooth spectrum, which no gain changes; and that beside the given one.

    The latter allows for Galactic foregrounds, and is not found if the map refutes the spectrum.
    """
    if modes.power.size < _CELLS:
        return Level(), Level()
    cells, parts = np.array_split(np.argsort(modes.sky.sum(axis=1)), _CELLS), modes.noise.shape[1]
    mean = _first_guess(modes, cells)
    columns = np.hstack([modes.noise, modes.sky])
    weights = 1 / (columns @ np.exp(mean))
    free, cost = _fit(modes, cells, weights, columns, mean, _prior(channel, modes, _ANY_SKY))

    red = modes.ell**_GALACTIC_SLOPE / (modes.cl + 1e-300)
    columns = np.column_stack([columns, modes.sky @ (_GALACTIC_SHARE * red / red[0])])
    mean = np.append(mean[:parts], np.zeros(modes.ell.size + 1))
    prior = linalg.block_diag(_prior(channel, modes, _KNOWN_SKY), _GALACTIC**2)
    assumed, its_cost = _fit(modes, cells, weights, columns, mean, prior)
    return free, assumed if its_cost < cost + _REFUTED else Level()


def _fit(
    modes: Modes, cells: list[Index], weights: Vector, columns: Matrix, mean: Vector, prior: Matrix
) -> tuple[Level, float]:
    """The level, which scales the first of `columns`, and the cost of the best fit."""
    observed = np.array([np.mean(weights[cell] * modes.power[cell]) for cell in cells])
    expected = np.array([np.mean(weights[cell, None] * columns[cell], axis=0) for cell in cells])
    if not observed.all():
        return Level(), np.inf
    counts = 1 / (1 / np.array([cell.size for cell in cells]) + _ACCURACY**2 / 2)
    x, covariance, cost = _peak(observed, counts, expected, mean, prior)
    without = _peak(observed, counts, expected[:, 1:], mean[1:], prior[1:, 1:])[2]
    variance = covariance[0, 0] + _beyond_chance(modes, columns, np.exp(x))
    return Level(float(np.exp(x[0] / 2)), float(np.sqrt(variance) / 2), without - cost), cost


def _first_guess(modes: Modes, cells: list[Index]) -> Vector:
    """The ln amplitudes of the most noise, and of the most sky, that every cell allows."""
    totals = [modes.noise.sum(axis=1), modes.sky.sum(axis=1)]
    noise, sky = (
        max(min(np.mean(modes.power[c] / (total[c] + 1e-300)) for c in cells), 1e-100)
        for total in totals
    )
    return np.log([noise] * modes.noise.shape[1] + [sky] * modes.sky.shape[1])


def _prior(channel: Channel, modes: Modes, sky: _Sky) -> Matrix:
    """The covariance of the ln amplitudes of the parts of the noise, then the bands of the sky."""
    beam = np.abs(channel.response.beam.values(int(modes.ell[-1]))[modes.ell])
    shapes = (
        sky.amplitude * np.ones(beam.size),
        sky.tilt * np.log(modes.ell / modes.ell[-1]),
        sky.beam * np.log(np.maximum(beam, 1e-6) ** 2),
    )
    bands = np.diag(np.append(np.full(beam.size - 1, sky.band), _ALIASED) ** 2)
    parts = np.array([0, _SMALL_SCALES, _SMALL_SCALES, _FLOOR])[: modes.noise.shape[1]]
    noise = np.diag(parts**2) + _FREE**2
    return linalg.block_diag(noise, bands + sum(np.outer(shape, shape) for shape in shapes))


def _peak(
    observed: Vector, counts: Vector, expected: Matrix, mean: Vector, prior: Matrix
) -> tuple[Vector, Matrix, float]:
    """The most probable ln amplitudes of the columns of `expected`, their covariance, the cost."""
    whitener = linalg.inv(linalg.cholesky(prior, lower=True))

    def residuals(x: Vector) -> Vector:
        ratio = observed / (expected @ np.exp(x))
        deviance = np.sign(ratio - 1) * np.sqrt(counts * np.abs(ratio - 1 - np.log(ratio)))
        return np.concatenate([deviance, whitener @ (x - mean)])

    with np.errstate(all="ignore"):  # a wild step is simply turned down
        found = optimize.least_squares(lambda step: residuals(mean + step), 0 * mean, ftol=1e-5)
    return mean + found.x, linalg.inv(found.jac.T @ found.jac), 2 * float(found.cost)


def _beyond_chance(modes: Modes, columns: Matrix, amplitudes: Vector) -> float:
    """The variance of ln N from tiles whose levels differ, and from flaws in the sky's model."""
    total, parts = columns @ amplitudes, modes.noise.shape[1]
    share, bands = columns[:, 0] * amplitudes[0] / total, amplitudes[parts:][: modes.ell.size]
    sky = columns[:, parts:] @ amplitudes[parts:]
    aliased = modes.sky[:, -1] * bands[-2:].max()  # a fit may have given some of it to the noise
    flaw = share @ ((_SKY_ACCURACY * sky + _ALIASED_ACCURACY * aliased) / total)
    scores = np.bincount(modes.tile, share * (modes.power / total - 1))
    information = share @ share + 1e-100
    return float((max(scores @ scores - 2 * information, 0) + flaw**2) / information**2)
