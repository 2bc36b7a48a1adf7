"""Where a family of foregrounds is strong: the local rms of a CMB-free estimate of it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cmbmerge.arrays import Matrix, Vector
from cmbmerge.fitting.powers import Powers
from cmbmerge.fitting.views import View, smoothed
from cmbmerge.model.foregrounds import Foreground, Profile
from cmbmerge.model.frames import ARCMIN
from cmbmerge.model.pixels import HealpixPixels, Pixels
import os
E=lambda k,d: float(os.environ.get(k,d))

_NARROWEST_ARCMIN = E("NARROW",240.0)
_BEAMS = E("BEAMS",3.0)  # across a template's finest detail: it multiplies maps that are already smoothed
_FEWEST_PATCHES = 30
_LEAST_SPREAD = 0.3  # the rms of ln D below which a profile is not worth its cost


def profile_of(family: Sequence[Foreground], powers: Powers, total: Matrix) -> Profile | None:
    """The profile of `family`, with an rms of 1 on the view; None if it is about uniform.

    `total` is the covariance of each cell under the whole model.
    """
    view = powers.view
    own = np.sum([powers.foreground(part) for part in family], axis=0)
    field, finest = _estimate(powers, own, total)
    if finest is None:
        return None
    width = max(_NARROWEST_ARCMIN, _BEAMS * view.resolution_arcmin, E("WF",1.5) * finest)
    if view.taper.sum() * view.pixels.area < _FEWEST_PATCHES * (width * ARCMIN) ** 2:
        return None
    detail = _mean(field, view, finest) - _mean(field, view, max(E("HP",1.5) * width, 3 * finest))
    nside = 2 ** int(np.ceil(np.log2(4 * np.sqrt(np.pi / 3) / (width * ARCMIN))))
    grid = HealpixPixels(nside=nside, frame="galactic")
    template = _everywhere(np.abs(detail), view, grid, width) ** E("POW",1)
    seen, weights = Profile(template=template, pixels=grid).on(view.pixels), view.taper**2
    logs = np.log(seen) - np.average(np.log(seen), weights=weights)
    if np.average(logs**2, weights=weights) < _LEAST_SPREAD**2:
        return None
    return Profile(template=template / np.sqrt(np.average(seen**2, weights=weights)), pixels=grid)


def _estimate(powers: Powers, own: Matrix, total: Matrix) -> tuple[Vector, float | None]:
    """The Wiener estimate of a family from the contrasts, and the finest FWHM that shows it."""
    z = powers.contrasts
    brightest = int(np.argmax(np.einsum("caa->a", own)))
    seen = (z @ own)[:, :, brightest]
    weights = np.linalg.solve(z @ total @ z.T, seen[:, :, None])[:, :, 0]
    signal = np.einsum("ca,cab,cb->c", weights, z @ (total - powers.noise) @ z.T, weights)
    noise = np.einsum("ca,cab,cb->c", weights, z @ powers.noise @ z.T, weights)
    clear = np.flatnonzero(signal > E("SN",10) * noise)
    if not clear.size:
        return powers.view.values[0], None
    cell = clear[np.argmax(powers.bins[clear, 1])]
    finest = np.sqrt(8 * np.log(2)) / powers.bins[cell].mean() / ARCMIN
    return weights[cell] @ z @ powers.view.values, float(finest)


def _mean(values: Vector, view: View, fwhm_arcmin: float) -> Vector:
    """The mean under a Gaussian beam, of the pixels that there are."""
    weight, total = (
        smoothed(view.taper * v, view.pixels, view.pixels, fwhm_arcmin) for v in (1, values)
    )
    return np.where(weight > 0.02, total / np.maximum(weight, 0.02), values)


def _everywhere(size: Vector, view: View, grid: Pixels, fwhm_arcmin: float) -> Vector:
    """A positive quantity smoothed onto the whole sky, with ever wider beams where it is unknown."""
    floor = 0.3 * np.median(size[view.taper > 0.1 * view.taper.max()])
    total, weight = np.zeros(grid.size), np.zeros(grid.size)
    for step, trust in ((1, 1), (3, 1e-2), (9, 1e-4)):
        share, part = (
            smoothed(view.taper * v, view.pixels, grid, step * fwhm_arcmin) for v in (1, size)
        )
        known = trust * np.clip(share - 0.02, 0, None)
        total += known * np.log(np.hypot(part / np.maximum(share, 0.02), floor))
        weight += known
    logs = (total + 1e-7 * np.log(np.average(size, weights=view.taper) + floor)) / (weight + 1e-7)
    return np.exp(smoothed(logs, grid, grid, fwhm_arcmin / 2))
