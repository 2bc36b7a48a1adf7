"""The best weights for each scale and place, applied to contrasts in one pass.

Conjugate gradients leave a residual r of the contrasts. Times these weights W, it is nearly all
that further iterations would add to the map. So x + W r needs few of them, or none:

    x + W r = B' y - Cov(B' y - x, z) u,   B' = B + W Z,

which is the same estimator from a far better first guess. W is exact where sky and depth are
uniform. It is found for a few kinds of place, and each pixel blends those that it resembles.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import ducc0
import numpy as np

from cmbmerge.arrays import Index, Matrix, Vector
from cmbmerge.combination.problem import Problem
from cmbmerge.combination.scales import UniformModel
from cmbmerge.model import harmonics, transforms
from cmbmerge.model.foregrounds import Foreground, squared_profiles
from cmbmerge.model.pixels import HealpixPixels, Pixels, healpix_cells, shared_rows
from cmbmerge.solvers.blocks import Block
from cmbmerge.solvers.infill import Infill, can_fill
from cmbmerge.solvers.links import Linked
from cmbmerge.solvers.resampling import Resampler, quadrature_limit

_KINDS = 6  # of place; each costs a transform
_MOST_CELLS = 60_000  # in which places are told apart
_COVERS = 0.99  # the share of the map that a contrast must cover to be used


def local_weights(problem: Problem, guess: Linked, blocks: Sequence[Block]) -> LocalWeights | None:
    """W, for the contrasts that are large HEALPix maps and cover the target; None if none is."""
    target, channels = problem.target, problem.channels
    if (
        not target.is_map
        or not target.pixels.area
        or any(c.response.transfer is not None for c in channels)
    ):
        return None
    places, link = target.pixels.sample(), guess.links[0]
    source = next(
        c for c, rows in enumerate(problem.covariance.slices) if _first(link.columns) < rows.stop
    )

    def covers(pixels: Pixels) -> bool:
        return can_fill(pixels) and bool(np.mean(pixels.rows_at(places) >= 0) >= _COVERS)

    used = [
        block
        for block in blocks
        if block.response.is_map
        and covers(block.response.pixels)
        and np.count_nonzero(block.weights.any(axis=0)) == 2
    ]
    if not used or not covers(channels[source].pixels):
        return None
    lmax = max(quadrature_limit(block.response.pixels) for block in used)
    first = np.zeros((lmax + 1, len(channels)))
    first[:, source] = (
        link.carrier.per_multipole(lmax) if isinstance(link.carrier, Resampler) else 1
    )
    return LocalWeights(problem, first, used, complete=len(used) == len(blocks))


def _first(columns: slice | Index) -> int:
    return int(columns.start if isinstance(columns, slice) else columns[0])


class LocalWeights:
    """`first`, (l, channels), is what B does far from edges. W is `complete` if it has all of z."""

    def __init__(
        self, problem: Problem, first: Matrix, blocks: Sequence[Block], *, complete: bool
    ) -> None:
        self.complete, self._problem, self._blocks, self._first = complete, problem, blocks, first
        lmax, target = len(first) - 1, problem.target.pixels
        model = UniformModel(problem.dataset, np.arange(lmax + 1))
        self._cells, places = _cells(target)
        levels = np.column_stack(
            [
                _at(noise.level, channel.pixels, places)
                for noise, channel in zip(model.noises, problem.channels, strict=True)
            ]
        )
        profiles = squared_profiles(problem.dataset.foregrounds, places)
        self._shares = _kinds(levels, profiles)
        means = self._shares / self._shares.sum(axis=1, keepdims=True)
        self._profiles = means @ profiles
        self._covariance = model.covariance(means @ levels, self._profiles)
        rows = [harmonics.padded(b.weights - b.beyond, lmax) + b.beyond for b in blocks]
        self._limits = [quadrature_limit(block.response.pixels) for block in blocks]
        present = np.arange(lmax + 1)[:, None] <= np.array(self._limits)
        z = np.stack(rows, axis=1) * present[:, :, None]
        total = z @ self._covariance @ z.mT
        scale = np.where(present, np.einsum("klaa->kla", total), 1)[..., None] ** -0.5
        unit = (
            total * scale * scale.mT + np.eye(len(blocks)) * np.where(present, 1e-13, 1)[..., None]
        )
        self._solved = z.mT @ (np.linalg.inv(unit) * scale * scale.mT)  # Z' (Z N Z')^-1
        self._infills: list[Infill] = []
        for pixels in (block.response.pixels for block in blocks):
            assert isinstance(pixels, HealpixPixels)
            twin = next((e for e in self._infills if e.pixels.same(pixels)), None)
            self._infills.append(twin or Infill(pixels))

    def for_cmb(self, residual: Vector) -> Vector:
        """W r."""
        cross = -np.einsum("la,klab->klb", self._first, self._covariance)
        return self._apply([cross], residual)[0]

    def for_foregrounds(self, rows: Mapping[Foreground, Vector], residual: Vector) -> list[Vector]:
        """What r adds to the estimate of each component, given its row of F with the channels."""
        problem, lmax = self._problem, len(self._first) - 1
        windows = np.column_stack([c.response.window(lmax) for c in problem.channels])
        windows *= problem.target.window(lmax)[:, None]
        crosses = []
        for part, between in rows.items():
            strength = self._profiles[:, problem.dataset.foregrounds.index(part)]
            spectra = part.spatial_spectrum(lmax)[:, None] * between * windows
            crosses.append(strength[:, None, None] * spectra)
        return self._apply(crosses, residual)

    def _apply(self, crosses: Sequence[Matrix], residual: Vector) -> list[Vector]:
        """Estimates of fields with these covariances with the channels, (kinds, l, channels)."""
        target, frame = self._problem.target.pixels, self._problem.covariance.frame
        lmax = len(self._first) - 1
        weights = [np.einsum("kla,klab->klb", cross, self._solved) for cross in crosses]
        maps, alms = [np.zeros(target.size) for _ in crosses], []
        for i, (block, infill) in enumerate(zip(self._blocks, self._infills, strict=True)):
            values, pixels = infill.apply(residual[block.rows]), infill.whole
            alms.append(transforms.analyse(values, pixels, frame, self._limits[i]))
            # On the map's own grid, modes above the transforms' band are weighted pixel by pixel.
            if pixels.grid == target.grid:
                values = values[shared_rows(target, pixels)[1]]
                for out, own in zip(maps, weights, strict=True):
                    last = own[:, self._limits[i], i].copy()
                    own[:, : self._limits[i] + 1, i] -= last[:, None]
                    out += (last @ self._shares)[self._cells] * values
        for out, own in zip(maps, weights, strict=True):
            for share, alm in zip(
                self._shares,
                harmonics.mixed(alms, own.transpose(1, 0, 2), [lmax] * len(own)),
                strict=True,
            ):
                out += share[self._cells] * transforms.synthesize(alm, target, frame)
        return maps


def _cells(pixels: Pixels) -> tuple[Index | slice, Pixels]:
    """The cell that each pixel is in, and one pixel of each cell."""
    if pixels.size <= _MOST_CELLS:
        return slice(None), pixels
    nside = np.sqrt(_MOST_CELLS * np.pi / 3 / (pixels.size * pixels.area))
    base = ducc0.healpix.Healpix_Base(2 ** int(np.log2(nside)), "RING")
    cells = [healpix_cells(base, block.vectors()).astype(np.int32) for block in pixels.blocks()]
    numbers = np.concatenate(cells)
    rows = np.full(base.npix(), -1)
    rows[numbers] = np.arange(pixels.size, dtype=np.int32)
    chosen = np.sort(rows[rows >= 0])
    return np.searchsorted(chosen, rows).astype(np.int32)[numbers], pixels.take(chosen)


def _at(level: Vector, pixels: Pixels, places: Pixels) -> Vector:
    rows = pixels.rows_at(places) if level.size == pixels.size else np.full(places.size, -1)
    return np.where(rows >= 0, level[rows], np.median(level[:: max(1, level.size // 50_000)]))


def _kinds(levels: Matrix, profiles: Matrix) -> Matrix:
    """The share of each kind in each place, (kinds, places), by soft k-means.

    Weights depend only on ratios among the noise levels and profiles, so those are what is grouped.
    """
    logs = np.log(levels)
    profiles = np.log(
        profiles + 1e-2 * np.median(profiles, axis=0) + 1e-4 * profiles.mean(axis=0) + 1e-300
    )
    features = np.hstack([logs, profiles]) - logs.mean(axis=1, keepdims=True)
    features -= features.mean(axis=0)
    strengths, axes = np.linalg.eigh(features.T @ features / len(features))
    if strengths[-1] < 0.01:
        return np.ones((1, len(features)))
    features = features @ axes[:, strengths > 0.01 * strengths[-1]]
    sample = features[:: max(1, len(features) // 4000)]
    centres = sample[np.argsort(sample[:, -1])[np.linspace(0, len(sample) - 1, _KINDS).astype(int)]]

    def shares(points: Matrix, softness: float) -> Matrix:
        distances = np.sum(centres**2, axis=1)[:, None] - 2 * centres @ points.T
        nearest = distances.min(axis=0)
        spread = np.mean(nearest + np.sum(points**2, axis=1)) + 1e-3
        found = np.exp((nearest - distances) / (softness * spread)) + 1e-12
        return found / found.sum(axis=0)

    for _ in range(8):
        found = shares(sample, 0.1)
        centres = found @ sample / found.sum(axis=1, keepdims=True)
    return shares(features, 4)
