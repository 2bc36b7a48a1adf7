"""A monopole and a dipole as offsets of a large map, held as harmonics instead of four maps."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cmbmerge.arrays import Alm, Index, Matrix, Vector
from cmbmerge.linalg.sampling import sample_rows
from cmbmerge.linalg.templates import Columns, Templates
from cmbmerge.model.channel import Channel
from cmbmerge.model.offsets import Offsets
from cmbmerge.sphere import harmonics, transforms
from cmbmerge.sphere.frames import rotate
from cmbmerge.sphere.pixels import Pixels

_SAMPLE = 5000  # pixels, from which the condition is judged
_WORST_CONDITION = 1e4  # on a small patch the four patterns are too alike for a Gram matrix


def patterns_of(channels: Sequence[Channel], also: tuple[int, ...] = ()) -> Templates:
    """The offsets of maps on the same pixels, all together, and the multipoles in `also`."""
    pixels = channels[0].pixels
    wanted = sorted({*also, *(ell for channel in channels for ell in channel.offsets.multipoles)})
    if (
        wanted
        and pixels.fields == 1
        and all(channel.offsets.templates is None for channel in channels)
    ):
        patterns = Multipoles(pixels, wanted)
        sample = patterns.rows(sample_rows(pixels.size, _SAMPLE))
        if np.linalg.cond(sample.T @ sample) < _WORST_CONDITION:
            return patterns
    more = Offsets(multipoles=also).columns(channels[0].response)
    return Columns(np.hstack([*(channel.offset_columns() for channel in channels), more]))


class Multipoles(Templates):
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

    def gram(self, weights: Vector) -> Matrix:
        products = self.times(transforms.adjoint(weights, self.pixels, self.pixels.frame, 2))
        return np.array([transforms.low_amplitudes(alm)[self._kept] for alm in products])

    def overlaps(self, values: Vector) -> Vector:
        return transforms.low_sums(values, self.pixels)[self._kept]

    def field(self, amplitudes: Vector) -> Vector:
        return transforms.low_field(np.eye(4)[:, self._kept] @ amplitudes, self.pixels)

    def rows(self, rows: Index) -> Matrix:
        vectors = rotate(self.pixels.take(rows).vectors(), "galactic", self.pixels.frame)
        return np.column_stack([np.ones(len(rows)), vectors])[:, self._kept]


def _times_axes(alm: Alm) -> list[Alm]:
    """Y' (w x), Y' (w y) and Y' (w z), by the recurrences that couple l to l - 1 and l + 1."""
    top = harmonics.lmax_of(alm)
    x, y, z = (np.empty(harmonics.alm_size(top - 1), complex) for _ in range(3))

    n = np.arange(-1.0, 2 * top + 2)
    root, pair = np.sqrt(np.abs(n)), np.sqrt(n * (n + 1))  # each of them for n at index n + 1
    scale = 1 / np.sqrt(2 * np.arange(top + 1) + 1)

    def order(m: int) -> Alm:
        """w_lm / sqrt(2 l + 1), at index l + 1."""
        row, start = np.zeros(top + 2, complex), m * (2 * top + 3 - m) // 2
        row[m + 1 :] = alm[start : start + top + 1 - m] * scale[m:]
        return row

    start, below, here = 0, -order(1).conj(), order(0)
    for m in range(top):
        above, count, down, up = order(m + 1), top - m, slice(m, top), slice(m + 2, None)
        minus, plus = (slice(first, first + count) for first in (0, 2 * m))
        raised = pair[2:][minus] * below[up] - pair[plus] * below[down]
        lowered = pair[minus] * above[down] - pair[2:][plus] * above[up]
        same = root[1:][minus] * root[1:][plus] * here[down]
        same += root[2:][minus] * root[2:][plus] * here[up]
        rows, half = slice(start, start + count), scale[down] / 2
        x[rows], y[rows] = (raised + lowered) * half, (lowered - raised) * (1j * half)
        z[rows] = same * scale[down]
        start, below, here = start + count, here, above
    return [x, y, z]
