"""Carry one map to another response by a filter in l, with no matrix."""

import numpy as np
from scipy import sparse

from cmbmerge.arrays import AnyMatrix, Vector
from cmbmerge.model import harmonics, transforms
from cmbmerge.model.frames import Frame
from cmbmerge.model.pixels import Pixels, common_rows


def quadrature_limit(pixels: Pixels) -> int:
    """The highest l that a sum over these pixels tells from others: 3 nside - 1 for HEALPix."""
    return max(2, round(0.866 * pixels.mode_limit) - 1)


def window_ratio(target: Vector, source: Vector) -> Vector:
    """target / source. Once the source has died away, the last ratio holds."""
    alive = np.abs(source) > 1e-12 * np.abs(source).max()
    latest = np.maximum.accumulate(np.where(alive, np.arange(len(source)), np.argmax(alive)))
    return target[latest] / source[latest]


class Resampler:
    """R = Y_target ratio_l Y_source' (pixel area), applied to a map on `source`.

    On one grid, the modes above the end of `ratio` are multiplied by its last value, pixel by
    pixel, so that a constant ratio is exact and free. Between grids the ratio is tapered to
    zero. Near the edge of `source`, weights are rescaled to pass a constant sky unchanged. What
    R still gets wrong is part of the covariance of whatever is built on it.
    """

    def __init__(self, source: Pixels, target: Pixels, ratio: Vector, frame: Frame) -> None:
        self.source, self.target, self.frame = source, target, frame
        limit = quadrature_limit(source)
        ratio = ratio[: limit + 1]
        self._rows = source.rows_at(target) if source.grid == target.grid else None
        self._local: Vector | float = 0.0
        if self._rows is None:
            fade = np.clip((np.arange(len(ratio)) / limit - 0.75) / 0.25, 0, 1)
            self.ratio, self.beyond = ratio * np.cos(np.pi / 2 * fade) ** 2, 0.0
        else:
            self.ratio, self.beyond = ratio, float(ratio[-1])
            self._local = self.beyond
        self._kernel = self.ratio - self.beyond
        self._lmax = harmonics.last_above(self._kernel, 1e-8 * np.abs(ratio).max())
        self._is_local = not np.abs(self._kernel).max() > 1e-12 * np.abs(ratio).max()
        self._all_rows = source.same(target)
        if self._all_rows:
            self._rows = None
        self._scale: Vector | float = 1.0
        if not self._is_local and not source.is_whole_sky:
            self._keep_constants()

    def _keep_constants(self) -> None:
        got, wanted = self.apply(np.ones(self.source.size)), self.ratio[0]
        smooths = wanted > 0 and np.abs(self.ratio).max() <= 1.05 * wanted
        if smooths:
            self._scale = wanted / np.maximum(got, 0.02 * wanted)
        elif self.source.grid == self.target.grid:
            self._local = self._local + wanted - got

    def apply(self, values: Vector) -> Vector:
        """R v."""
        out: Vector | float = 0.0
        if not self._is_local:
            weighted = self.source.weighted(values)
            alm = transforms.adjoint(weighted, self.source, self.frame, self._lmax)
            alm = harmonics.filtered(alm, self._kernel)
            out = transforms.synthesize(alm, self.target, self.frame)
        if self._all_rows:
            out += self._local * values
        elif self._rows is not None:
            out += self._local * np.where(self._rows >= 0, values[self._rows], 0)
        out *= self._scale
        return np.broadcast_to(out, self.target.size) if np.ndim(out) == 0 else np.asarray(out)

    def matrix(self) -> AnyMatrix:
        """R as a matrix, sparse if it acts pixel by pixel."""
        shape = (self.target.size, self.source.size)
        local = sparse.csr_array(shape)
        if self.source.grid == self.target.grid:
            rows, columns = common_rows(self.target, self.source)
            weights = np.broadcast_to(self._local, self.target.size)[rows]
            local = sparse.csr_array((weights, (rows, columns)), shape)
        if self._is_local:
            return local
        kernel = self._kernel[: self._lmax + 1]
        dense = harmonics.isotropic_covariance(self.target.vectors(), self.source.vectors(), kernel)
        dense *= self.source.weighted(np.ones(self.source.size))
        dense[local.nonzero()] += local.data[local.data != 0]
        dense *= np.reshape(self._scale, (-1, 1))
        return dense

    def adjoint(self, values: Vector) -> Vector:
        """R' v."""
        values = values * self._scale
        if self._is_local:
            out = np.zeros(self.source.size)
        else:
            alm = transforms.adjoint(values, self.target, self.frame, self._lmax)
            alm = harmonics.filtered(alm, self._kernel)
            out = self.source.weighted(transforms.synthesize(alm, self.source, self.frame))
        if self._all_rows:
            out += self._local * values
        elif self._rows is not None:
            inside = self._rows >= 0
            out[self._rows[inside]] += (self._local * values)[inside]
        return out
