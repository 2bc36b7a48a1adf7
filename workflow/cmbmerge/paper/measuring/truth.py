"""A true sky that shares none of the analysis's shortcuts.

It is drawn on the whole sphere and evaluated on pixels much finer than any map's. A beam is a sum
over those pixels and a map's pixel is a mean over points inside it, so no beam transform, pixel
window, `Response` or signal covariance is involved, and beams see past a map's edge.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from cmbmerge.arrays import AnyMatrix, Matrix, Vector
from cmbmerge.model.spectra import lcdm_spectrum
from cmbmerge.sphere import harmonics, transforms
from cmbmerge.sphere.frames import ARCMIN
from cmbmerge.sphere.harmonics import FWHM_PER_SIGMA
from cmbmerge.sphere.pixels import HealpixPixels

_REACH = 4.5  # standard deviations, past which a beam is zero
_POINTS_PER_SIDE = 4  # of a map's pixel


class Sky:
    """The pixels at `nside` within `margin_deg` of a footprint. Fields on them end at `lmax`."""

    def __init__(self, footprint: HealpixPixels, *, nside: int, margin_deg: float) -> None:
        grid = HealpixPixels(nside=nside, frame="galactic")
        distance = KDTree(footprint.vectors()).query(
            grid.vectors(), distance_upper_bound=np.radians(margin_deg)
        )[0]
        self.pixels = grid.take(np.isfinite(distance))
        self.vectors = self.pixels.vectors()
        self.lmax = int(2.5 * nside)

    def field(self, cl: Vector, rng: np.random.Generator) -> Vector:
        """One Gaussian field."""
        alm = harmonics.draw(cl[: self.lmax + 1], rng)
        return transforms.synthesize(alm, self.pixels, "galactic")

    def cmb(self, rng: np.random.Generator, count: int) -> Matrix:
        """Independent LCDM skies, (pixels, count)."""
        return np.column_stack([self.field(lcdm_spectrum(), rng) for _ in range(count)])

    def beams(
        self,
        centres: Matrix,
        offsets: Matrix,
        weights: Vector,
        *,
        fwhm_arcmin: float,
        axis_ratio: float = 1.0,
        angle_deg: float = 0.0,
    ) -> AnyMatrix:
        """The matrix from this sky to n data, each the sum of k Gaussian beams times `weights`.

        `offsets`, (n, k, 2), are the beams' places north and east of the `centres`, in radians.
        `fwhm_arcmin` is the geometric mean of the axes, and the major one lies at `angle_deg`.
        """
        sigma = fwhm_arcmin * ARCMIN / FWHM_PER_SIGMA * axis_ratio ** np.array([0.5, -0.5])
        cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
        to_sigmas = np.array([[cos, -sin], [sin, cos]]) / sigma
        reach = _REACH * sigma[0] + np.linalg.norm(offsets, axis=-1).max()
        rows, columns = [], []
        for centre, places in zip(centres, offsets, strict=True):
            near = np.flatnonzero(self.vectors @ centre > np.cos(reach))
            along, across = (tangent_plane(self.vectors[near], centre) @ to_sigmas).T[:, :, None]
            first, second = (places @ to_sigmas).T
            beam = np.exp(-0.5 * ((along - first) ** 2 + (across - second) ** 2))
            rows.append(beam @ (weights / beam.sum(axis=0)))
            columns.append(near)
        starts = np.cumsum([0, *map(len, rows)])
        shape = (len(rows), self.pixels.size)
        return sparse.csr_array((np.concatenate(rows), np.concatenate(columns), starts), shape)

    def map_beams(
        self, pixels: HealpixPixels, *, shift_arcmin: float = 0.0, **beam: float
    ) -> AnyMatrix:
        """The matrix from this sky to a map whose pointing is off to the north by the shift."""
        count, centres = _POINTS_PER_SIDE**2, pixels.vectors()
        finer = HealpixPixels(nside=_POINTS_PER_SIDE * pixels.nside, frame="galactic").base
        children = count * pixels.base.ring2nest(pixels.cells)[:, None] + np.arange(count)
        points = finer.pix2vec(finer.nest2ring(children))
        offsets = np.array([tangent_plane(*pair) for pair in zip(points, centres, strict=True)])
        offsets[..., 0] += shift_arcmin * ARCMIN
        return self.beams(centres, offsets, np.full(count, 1 / count), **beam)


def compass(centre: Vector) -> Matrix:
    """The unit vectors towards north and east at `centre`, as rows."""
    x, y, z = centre
    return np.array([[-z * x, -z * y, x * x + y * y], [-y, x, 0]]) / np.hypot(x, y)


def tangent_plane(vectors: Matrix, centre: Vector) -> Matrix:
    """How far north and east of `centre` each direction lies, (n, 2), in radians if it is near."""
    return vectors @ compass(centre).T
