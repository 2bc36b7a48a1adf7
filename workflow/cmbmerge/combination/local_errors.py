"""A model of each pixel's error: the uniform solution for the depth and foregrounds found there."""

from __future__ import annotations

import numpy as np

from cmbmerge.arrays import Index, Matrix, Vector
from cmbmerge.combination.problem import Problem
from cmbmerge.model.foregrounds import squared_profiles
from cmbmerge.solvers.isotropic import IsotropicModel, mode_limit
from cmbmerge.sphere.pixels import Pixels
from cmbmerge.sphere.regrid import Resampler, looked_up, window_ratio

_MOST_PLACES = 4000  # distinct sets of weights in one block of pixels
_BINS = 40  # of l above 10, in which the weights are found
_COARSER = 1.5  # the factor by which groups of like depth widen, until they are few enough


def local_variance(problem: Problem) -> Vector:
    """The variance of each pixel of the map, leaving out all effects of edges and offsets.

    Pixels of like depth share their weights. An error in the weights changes the variance only
    in second order, so each pixel still gets the variance of its own noise.
    """
    dataset, target = problem.dataset, problem.target
    limits = [mode_limit(c) for c in problem.channels if c.response.is_map]
    edges = np.concatenate([np.arange(9), np.geomspace(10, max(max(limits), 11), _BINS), limits])
    edges = np.unique(edges[edges <= max(limits)])
    ell = ((edges[:-1] + edges[1:]) / 2).astype(int)
    modes = np.diff(edges**2) / (4 * np.pi) * ~np.isin(ell, problem.removed)
    model = IsotropicModel(dataset, ell, target, as_observed=True)
    depths = [_depth(problem, c, noise.level) for c, noise in enumerate(model.noises)]

    parts = []
    for block in target.pixels.blocks():
        levels = np.column_stack([_at(*depth, block) for depth in depths])
        profiles = squared_profiles(dataset.foregrounds, block)
        first, place = _places(np.hstack([levels, profiles]))
        weights = model.weights(levels[first], profiles[first])
        shaped = weights * np.sqrt(model.shapes)
        noise = np.einsum("l,pla,plb->pab", modes, shaped, shaped) * model.correlation
        sky = np.einsum(
            "l,pla,klab,plb->pk", modes, weights, model.foregrounds, weights, optimize=True
        )
        rms, variance = np.sqrt(np.nan_to_num(levels)), np.sum(sky[place] * profiles, axis=1)
        for a, b in zip(*np.nonzero(model.correlation), strict=True):
            variance += noise[:, a, b][place] * rms[:, a] * rms[:, b]
        parts.append(variance)
    variance = np.concatenate(parts)
    return np.where(variance > 0, variance, np.median(variance[variance > 0]))


def _depth(problem: Problem, c: int, level: Vector) -> tuple[Pixels, Vector | None]:
    """A channel's noise level, averaged as far as the map averages its pixels."""
    response, target = problem.channels[c].response, problem.target
    if not response.is_map:
        return target.pixels, None
    if not response.is_sharper_than(target) or np.ptp(level) == 0:
        return response.pixels, level
    lmax = int(response.pixels.mode_limit)
    ratio = np.abs(window_ratio(target.window(lmax), response.window(lmax)))
    # Variances are averaged with the square of the kernel, whose window is the root of its own.
    root = np.sqrt(np.minimum.accumulate(np.minimum(ratio, 1)))
    smooth = Resampler(response.pixels, response.pixels, root, response.pixels.frame).apply(level)
    return response.pixels, np.clip(smooth, level.min(), level.max())


def _at(pixels: Pixels, level: Vector | None, block: Pixels) -> Vector:
    return np.full(block.size, np.nan) if level is None else looked_up(level, pixels, block, np.nan)


def _places(values: Matrix) -> tuple[Index, Index]:
    """Group rows that agree within a factor of 2, or more if need be: a row of each, and labels."""
    logs = np.log2(np.maximum(values, 1e-30))
    logs = np.nan_to_num(logs - np.nan_to_num(logs[0]), nan=1e6)
    mixer, step = np.random.default_rng(0).integers(1, 2**40, values.shape[1]), 1.0
    while True:
        keys = np.round(logs / step).astype(np.int64) @ mixer
        _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
        if first.size <= _MOST_PLACES or step > 100:
            return first, labels
        step *= _COARSER
