"""A map's pixels sorted into a few kinds of place, by their depths and foreground profiles."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cmbmerge.arrays import Index, Matrix, Vector
from cmbmerge.combination.problem import Problem
from cmbmerge.linalg.sampling import sampled, typical
from cmbmerge.model.foregrounds import squared_profiles
from cmbmerge.model.noise import Stationary
from cmbmerge.sphere.cells import cells_holding, nside_for
from cmbmerge.sphere.pixels import HealpixPixels, Pixels
from cmbmerge.sphere.regrid import looked_up

_KINDS = 6  # of place; each costs a transform
_SAMPLE = 4000  # places, from which the kinds are found
_MOST_CELLS = 60_000  # in which places are told apart
_FLOOR_OF_MEDIAN = 1e-2  # a profile below this share of its median no longer changes the weights
_FLOOR_OF_MEAN = 1e-4  # the same, for a profile that is mostly zero
_UNIFORM = 0.01  # the variance of ln(ratio) below which places are alike
_WEAK_AXIS = 0.01  # of the largest such variance, below which a direction is left out
_ROUNDS = 8  # of the k-means
_HARD = 0.1  # the softness of its groups while their centres are found
_SOFT = 4  # and in the map, where a step between kinds would ring


class Places:
    """Each kind's noise `levels`, (kinds, channels), and D^2 `profiles`, (kinds, components)."""

    def __init__(self, problem: Problem, noises: Sequence[Stationary]) -> None:
        self._cells, places = _cells(problem.target.pixels)
        pairs = zip(noises, problem.channels, strict=True)
        levels = np.column_stack([_at(noise.level, c.pixels, places) for noise, c in pairs])
        profiles = squared_profiles(problem.dataset.foregrounds, places)
        self._shares = _kinds(levels, profiles)
        means = self._shares / self._shares.sum(axis=1, keepdims=True)
        self.levels, self.profiles = means @ levels, means @ profiles

    def blended(self, values: Vector) -> Vector:
        """One value for each kind, mixed in each pixel by how much it resembles them."""
        return (values @ self._shares)[self._cells]


def _cells(pixels: Pixels) -> tuple[Index | slice, Pixels]:
    """The cell that each pixel is in, and one pixel of each cell."""
    if pixels.size <= _MOST_CELLS:
        return slice(None), pixels
    nside = nside_for(pixels.size * pixels.area / _MOST_CELLS)
    grid = HealpixPixels(nside=2 ** int(np.log2(nside)), frame="galactic")
    numbers, rows = cells_holding(grid, pixels).astype(np.int32), np.full(grid.size, -1)
    rows[numbers] = np.arange(pixels.size, dtype=np.int32)
    chosen = np.sort(rows[rows >= 0])
    return np.searchsorted(chosen, rows).astype(np.int32)[numbers], pixels.take(chosen)


def _at(level: Vector, pixels: Pixels, places: Pixels) -> Vector:
    if level.size != pixels.size:
        return np.full(places.size, typical(level))
    return looked_up(level, pixels, places, typical(level))


def _kinds(levels: Matrix, profiles: Matrix) -> Matrix:
    """The share of each kind in each place, (kinds, places), by soft k-means.

    Weights depend only on ratios among the noise levels and profiles, so those are what is grouped.
    """
    logs = np.log(levels)
    profiles = np.log(
        profiles
        + _FLOOR_OF_MEDIAN * np.median(profiles, axis=0)
        + _FLOOR_OF_MEAN * profiles.mean(axis=0)
        + 1e-300
    )
    features = np.hstack([logs, profiles]) - logs.mean(axis=1, keepdims=True)
    features -= features.mean(axis=0)
    strengths, axes = np.linalg.eigh(features.T @ features / len(features))
    if strengths[-1] < _UNIFORM:
        return np.ones((1, len(features)))
    features = features @ axes[:, strengths > _WEAK_AXIS * strengths[-1]]
    sample = sampled(features, _SAMPLE)
    centres = sample[np.argsort(sample[:, -1])[np.linspace(0, len(sample) - 1, _KINDS).astype(int)]]

    def shares(points: Matrix, softness: float) -> Matrix:
        distances = np.sum(centres**2, axis=1)[:, None] - 2 * centres @ points.T
        nearest = distances.min(axis=0)
        spread = np.mean(nearest + np.sum(points**2, axis=1)) + 1e-3
        found = np.exp((nearest - distances) / (softness * spread)) + 1e-12
        return found / found.sum(axis=0)

    for _ in range(_ROUNDS):
        found = shares(sample, _HARD)
        centres = found @ sample / found.sum(axis=1, keepdims=True)
    return shares(features, _SOFT)
