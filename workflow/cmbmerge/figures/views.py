"""Equal-area projections of the whole sky or of a patch, with longitude growing to the left."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from cmbmerge.arrays import Matrix, Vector
from cmbmerge.sphere.frames import Frame, to_angles, to_vectors
from cmbmerge.sphere.pixels import Pixels

_LARGEST_PATCH = np.radians(75)  # in radius
_SMALLEST_PATCH = np.radians(0.02)
_ROOT_TWO = np.sqrt(2)


@dataclass(frozen=True, eq=False)
class View(ABC):
    """A projection with north of `frame` up. `extent` is left, right, bottom and top."""

    frame: Frame
    extent: tuple[float, float, float, float]

    @abstractmethod
    def project(self, vectors: Matrix) -> tuple[Vector, Vector]:
        """The plane's x and y of Galactic unit vectors."""

    @abstractmethod
    def directions(self, x: Vector, y: Vector) -> Matrix:
        """The inverse of `project`, and NaN off the sphere."""

    def raster(self, width: int) -> Matrix:
        """The directions of an image's pixels, (rows, columns, 3), from the bottom left."""
        left, right, bottom, top = self.extent
        step = max(right - left, 1.5 * (top - bottom)) / width
        x, y = np.meshgrid(_centres(left, right, step), _centres(bottom, top, step))
        return self.directions(x.ravel(), y.ravel()).reshape(*x.shape, 3)


class WholeSky(View):
    """Mollweide's projection."""

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame, (-2 * _ROOT_TWO, 2 * _ROOT_TWO, -_ROOT_TWO, _ROOT_TWO))

    def project(self, vectors: Matrix) -> tuple[Vector, Vector]:
        lon, lat = to_angles(vectors, self.frame)
        return self.place((lon + 180) % 360 - 180, lat)

    @staticmethod
    def place(lon_deg: Vector | float, lat_deg: Vector | float) -> tuple[Vector, Vector]:
        """x and y of angles in the view's frame, with longitudes from -180 to 180."""
        table = np.linspace(-np.pi / 2, np.pi / 2, 1001)
        theta = np.interp(np.pi * np.sin(np.radians(lat_deg)), 2 * table + np.sin(2 * table), table)
        x, y = -_ROOT_TWO * lon_deg / 90 * np.cos(theta), _ROOT_TWO * np.sin(theta)
        return x, y * np.ones_like(x)

    def directions(self, x: Vector, y: Vector) -> Matrix:
        theta = np.arcsin(y / _ROOT_TWO)
        lon = -90 * x / (_ROOT_TWO * np.cos(theta))
        lat = np.degrees(np.arcsin((2 * theta + np.sin(2 * theta)) / np.pi))
        return to_vectors(np.where(abs(lon) <= 180, lon, np.nan), lat, self.frame)


@dataclass(frozen=True, eq=False)
class Patch(View):
    """Lambert's azimuthal projection. The rows of `axes` point west, north and at the centre."""

    axes: Matrix

    def project(self, vectors: Matrix) -> tuple[Vector, Vector]:
        x, y, z = self.axes @ vectors.T
        stretch = np.sqrt(2 / np.maximum(1 + z, 1e-12))
        return stretch * x, stretch * y

    def directions(self, x: Vector, y: Vector) -> Matrix:
        square = x**2 + y**2
        shrink = np.sqrt(np.where(square < 4, 1 - square / 4, np.nan))
        return np.column_stack([shrink * x, shrink * y, 1 - square / 2]) @ self.axes


def view_of(pixels: Pixels) -> View:
    """The view that shows `pixels` largest, in their own frame."""
    if pixels.is_whole_sky or pixels.size == 0:
        return WholeSky(pixels.frame)
    vectors = sampled_vectors(pixels)
    mean = vectors.mean(axis=0)
    if (vectors @ mean).min() <= np.cos(_LARGEST_PATCH) * np.linalg.norm(mean):
        return WholeSky(pixels.frame)
    lon, lat = to_angles(mean[None], pixels.frame)
    centre, north = (to_vectors(lon, lat + up, pixels.frame)[0] for up in (0, 90))
    axes = np.array([np.cross(centre, north), north, centre])
    x, y = Patch(pixels.frame, (0, 0, 0, 0), axes).project(vectors)
    size = max(np.ptp(x), np.ptp(y), _SMALLEST_PATCH)
    margin = 0.04 * size + np.sqrt(pixels.area)
    return Patch(pixels.frame, (*_range(x, size / 2, margin), *_range(y, size / 3, margin)), axes)


def sampled_vectors(pixels: Pixels) -> Matrix:
    """The centres of enough of `pixels` to show where they are."""
    vectors = pixels.sample().vectors()
    return vectors[np.isfinite(vectors).all(axis=1)]


def _range(values: Vector, least: float, margin: float) -> tuple[float, float]:
    middle, half = (values.min() + values.max()) / 2, max(np.ptp(values), least) / 2 + margin
    return float(middle - half), float(middle + half)


def _centres(low: float, high: float, step: float) -> Vector:
    count = round((high - low) / step)
    return low + (np.arange(count) + 0.5) * (high - low) / count
