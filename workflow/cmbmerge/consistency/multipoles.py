"""A monopole and a dipole as offsets of a large map, held as harmonics instead of four maps."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cmbmerge.arrays import Alm, Index, Matrix, Vector
from cmbmerge.consistency.weighting import Columns, Patterns
from cmbmerge.model import harmonics, transforms
from cmbmerge.model.channel import Channel
from cmbmerge.model.frames import rotate
from cmbmerge.model.pixels import Pixels

_MONOPOLE, _DIPOLE = np.sqrt(4 * np.pi), np.sqrt(4 * np.pi / 3)
_WORST_CONDITION = 1e4  # on a small patch the four patterns are too alike for a Gram matrix


def patterns_of(channels: Sequence[Channel]) -> Patterns:
    """The offsets of maps on the same pixels, all together."""
    pixels = channels[0].pixels
    wanted = sorted({ell for channel in channels for ell in channel.offsets.multipoles})
    if wanted and all(channel.offsets.templates is None for channel in channels):
        patterns = Multipoles(pixels, wanted)
        sample = patterns.rows(np.arange(0, pixels.size, max(1, pixels.size // 5000)))
        if np.linalg.cond(sample.T @ sample) < _WORST_CONDITION:
            return patterns
    return Columns(np.hstack([channel.offset_columns() for channel in channels]))


class Multipoles(Patterns):
    """Those of the patterns 1, x, y and z, in the pixels' frame, that belong to `degrees`."""

    def __init__(self, pixels: Pixels, degrees: Sequence[int]) -> None:
        self.pixels = pixels
        self._kept = [i for i in range(4) if min(i, 1) in degrees]
        self.count = len(self._kept)

    def times(self, alm: Alm) -> list[Alm]:
        """Y' (w T) for each pattern, from `alm` = Y' w. The band limit falls by one."""
        lower = harmonics.resized(alm, harmonics.lmax_of(alm) - 1)
        products = [lower] if self._kept == [0] else [lower, *_times_axes(alm)]
        return [products[i] for i in self._kept]

    def _adjoint(self, values: Vector, lmax: int) -> Alm:
        return transforms.adjoint(values, self.pixels, self.pixels.frame, lmax)

    def _sums(self, alm: Alm) -> Vector:
        """T' v, from Y' v to l = 1."""
        equator = np.sqrt(2) * _DIPOLE * alm[2]
        sums = [_MONOPOLE * alm[0].real, -equator.real, equator.imag, _DIPOLE * alm[1].real]
        return np.array(sums)[self._kept]

    def gram(self, weights: Vector) -> Matrix:
        return np.array([self._sums(alm) for alm in self.times(self._adjoint(weights, 2))])

    def overlaps(self, values: Vector) -> Vector:
        return self._sums(self._adjoint(values, 1))

    def field(self, amplitudes: Vector) -> Vector:
        c = np.zeros(4)
        c[self._kept] = amplitudes
        alm = [_MONOPOLE * c[0], _DIPOLE * c[3], _DIPOLE * (1j * c[2] - c[1]) / np.sqrt(2)]
        return transforms.synthesize(np.array(alm), self.pixels, self.pixels.frame)

    def rows(self, rows: Index) -> Matrix:
        vectors = rotate(self.pixels.take(rows).vectors(), "galactic", self.pixels.frame)
        return np.column_stack([np.ones(len(rows)), vectors])[:, self._kept]


def _times_axes(alm: Alm) -> list[Alm]:
    """Y' (w x), Y' (w y) and Y' (w z), by the recurrences that couple l to l - 1 and l + 1."""
    top = harmonics.lmax_of(alm)
    x, y, z = (np.empty(harmonics.alm_size(top - 1), complex) for _ in range(3))

    def order(m: int, first: int) -> tuple[Alm, Alm]:
        """w_(l-1, m) and w_(l+1, m), for l from `first` to `top` - 1."""
        row = np.zeros(top + 2, complex)
        start = abs(m) * (2 * top + 3 - abs(m)) // 2
        row[abs(m) + 1 :] = alm[start : start + top + 1 - abs(m)]
        row = -row.conj() if m < 0 else row
        return row[first:top], row[first + 2 :]

    start = 0
    for m in range(top):
        ell = np.arange(m, top, dtype=float)
        down, up = np.abs(4 * ell**2 - 1), (2 * ell + 1) * (2 * ell + 3)
        (a, b), (c, d), (e, f) = order(m, m), order(m - 1, m), order(m + 1, m)
        plus = np.sqrt((ell - m + 1) * (ell - m + 2) / up) * d
        plus -= np.sqrt((ell + m) * (ell + m - 1) / down) * c
        minus = np.sqrt((ell - m) * (ell - m - 1) / down) * e
        minus -= np.sqrt((ell + m + 1) * (ell + m + 2) / up) * f
        rows = slice(start, start + ell.size)
        x[rows], y[rows] = (plus + minus) / 2, (plus - minus) / 2j
        z[rows] = np.sqrt((ell**2 - m**2) / down) * a + np.sqrt(((ell + 1) ** 2 - m**2) / up) * b
        start += ell.size
    return [x, y, z]
