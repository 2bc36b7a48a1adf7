"""The Wiener-filtered map, x = S_xy (S + N)^-1 y: the least error, at the price of a bias."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from cmbmerge.arrays import Vector
from cmbmerge.combination.footprint import covered
from cmbmerge.combination.gauge import multipole_basis
from cmbmerge.combination.problem import Problem
from cmbmerge.model.channel import Channel
from cmbmerge.model.dataset import SkyMap
from cmbmerge.model.noise import SpectralNoise
from cmbmerge.model.offsets import orthonormal, project_out
from cmbmerge.model.pixels import union
from cmbmerge.model.response import Response
from cmbmerge.solvers.contrasts import Contrasts
from cmbmerge.solvers.covariance import Covariance
from cmbmerge.solvers.low_modes import LowModes, on_map

_LARGEST_EXTENSION = 1_000_000  # pixels of a Wiener map that reaches beyond the unbiased one
_TOLERANCE = 1e-4


def wiener_map(problem: Problem, sky: SkyMap) -> SkyMap:
    """The Wiener estimate on the pixels of the unbiased map `sky`.

    That map holds all that the data say of its pixels, so it is what is filtered. Only where
    data lie beyond it, and the solver is dense, are the channels filtered, over all their sky.
    The sky's monopole and dipole have no prior, and so are fitted and not filtered.
    """
    response = _extended(problem) if problem.solver == "dense" else problem.target
    if problem.solver == "dense" and response.size > sky.response.size:
        covariance = problem.covariance
    else:
        covariance = Covariance([_as_data(problem, sky)], problem.cl)
    data, low = covariance.data(), LowModes(covariance.channels)
    multipoles = low.remove(data)
    if problem.solver == "dense":
        weighted, rest = _dense_solve(covariance, data, low)
    else:
        identity, settings = Contrasts.identity(covariance), problem.settings
        weighted = identity.solve(
            data,
            identity.image_of(low.patterns, np.hstack([low.offsets, low.sky]))[0],
            tolerance=max(settings.tolerance, _TOLERANCE),
            max_iterations=settings.max_iterations,
            label=f"{problem.dataset.name}, Wiener filter",
        ).values
        rest = data - covariance.apply(weighted)
    values = covariance.signal_on(response, weighted)
    values += on_map(multipoles + low.fit(rest), response)
    values = project_out(values, multipole_basis(response, sky.removed))
    return SkyMap(
        response=response, values=values, removed=sky.removed, details={"filter": "wiener"}
    )


def _as_data(problem: Problem, sky: SkyMap) -> Channel:
    """The map as a channel. Its errors' spectrum ends with the sky's, which spares transforms."""
    channel = sky.as_channel(problem.dataset.name)
    if not isinstance(channel.noise, SpectralNoise):
        return channel
    spectrum = channel.noise.spectrum[: len(problem.cl)]
    return replace(channel, noise=replace(channel.noise, spectrum=spectrum))


def _extended(problem: Problem) -> Response:
    """The target on all the sky that any channel observes, if that is not too many pixels."""
    target, parts = problem.target, [problem.target.pixels]
    for channel in problem.channels if target.pixels.area else ():
        outside = not channel.response.within(target.pixels).mean() > 0.95
        if (
            outside
            and channel.pixels.size * channel.pixels.area < _LARGEST_EXTENSION * target.pixels.area
        ):
            parts.append(covered(replace(target.pixels, index=None), channel.response))
    return replace(target, pixels=union(parts))


def _dense_solve(covariance: Covariance, data: Vector, low: LowModes) -> tuple[Vector, Vector]:
    """v = K^-1 y, with the offsets and the sky's multipoles projected out; and those, y - K v."""
    root = covariance.factor(covariance.dense())
    patterns = [low.patterns.apply(column) for column in (*low.offsets.T, *low.sky.T)]
    stacked = np.column_stack([data, *patterns])
    white = linalg.solve_triangular(root, stacked, lower=True, check_finite=False)
    kept = project_out(white[:, 0], orthonormal(white[:, 1:]))
    weighted = linalg.solve_triangular(root, kept, lower=True, trans="T", check_finite=False)
    return weighted, data - root @ kept
