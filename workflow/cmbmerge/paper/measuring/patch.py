"""The patch of sky on which most figures are simulated, and maps of it."""

from typing import Any, TypeAlias

import numpy as np

from cmbmerge.arrays import Matrix, Vector
from cmbmerge.model.beams import Beam
from cmbmerge.model.channel import Channel
from cmbmerge.model.dataset import DataSet, SkyMap
from cmbmerge.model.noise import DenseNoise, WhiteNoise
from cmbmerge.model.response import Response
from cmbmerge.paper.measuring.truth import tangent_plane
from cmbmerge.sphere.frames import to_vectors
from cmbmerge.sphere.pixels import HealpixPixels

Numbers: TypeAlias = dict[str, Any]

CENTRE = to_vectors(180.0, 30.0, "galactic")[0]


def disc(radius_deg: float, nside: int = 128) -> HealpixPixels:
    grid = HealpixPixels(nside=nside, frame="galactic")
    return grid.take(grid.vectors() @ CENTRE > np.cos(np.radians(radius_deg)))


def pixel_numbers(pixels: HealpixPixels) -> Numbers:
    return {"nside": pixels.nside, "ring_pixels": pixels.cells}


def stripes(pixels: HealpixPixels, angle_deg: float) -> Matrix:
    """The correlation of noise that drifts for 6 degrees along scans half a degree wide."""
    north, east = np.degrees(tangent_plane(pixels.vectors(), CENTRE)).T
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    along, across = cos * north + sin * east, cos * east - sin * north
    return np.exp(-abs(along - along[:, None]) / 6 - 0.5 * ((across - across[:, None]) / 0.5) ** 2)


def map_channel(
    name: str, data: Vector, pixels: HealpixPixels, fwhm_arcmin: float, noise: Any, **more: Any
) -> Channel:
    """A map with a round beam. `noise` is one variance or a covariance matrix."""
    return Channel(
        name=name,
        data=data,
        response=Response(pixels=pixels, beam=Beam(fwhm_arcmin=fwhm_arcmin)),
        noise=DenseNoise(noise) if np.ndim(noise) else WhiteNoise(np.full(pixels.size, noise)),
        **more,
    )


def map_on(dataset: DataSet, pixels: HealpixPixels) -> SkyMap:
    """The part of a combined map on `pixels`, all of which it must have."""
    sky = dataset.map
    assert sky is not None and sky.sigma is not None
    rows = sky.response.pixels.rows_at(pixels)
    assert rows.min() >= 0, "the combination left some pixels undetermined"
    covariance = np.diag(sky.sigma**2) if sky.covariance is None else sky.covariance
    return SkyMap(
        response=sky.response.take(rows),
        values=sky.values[rows],
        sigma=sky.sigma[rows],
        covariance=covariance[np.ix_(rows, rows)],
    )
