"""The sky's monopole and dipole, which may be far larger than all else, taken out and put back.

Filters carry them only roughly near an edge. So they are fitted to all channels at once, beside
the offsets, and only what is left is filtered.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from cmbmerge.arrays import Matrix, Vector
from cmbmerge.combination.problem import Problem
from cmbmerge.model import transforms
from cmbmerge.model.frames import rotate
from cmbmerge.solvers.contrasts import by_sharpness
from cmbmerge.solvers.patterns import SKY, Patterns


class LowModes:
    """`sky` and `offsets` are bases, as amplitudes of `patterns`; no offset is simply sky."""

    def __init__(self, problem: Problem) -> None:
        self._target, self.patterns = problem.target, Patterns(problem.channels)
        root, sky = self.patterns.root, np.eye(self.patterns.width)[:, SKY]
        offsets = self.patterns.offsets()
        removed = self.patterns.orthonormal(sky[:, np.isin([0, 1, 1, 1], problem.removed)])
        if removed.size and offsets.size:
            overlap = (root @ removed).T @ (root @ offsets)
            offsets = offsets @ linalg.null_space(overlap, rcond=1e-3)
        # The sharpest map is filtered for every contrast, which costs transforms unless it is zero.
        offsets = self.patterns.sparing(offsets, by_sharpness(problem.channels)[0])
        rest = sky - offsets @ ((root @ offsets).T @ (root @ sky))
        both = np.hstack(
            [self.patterns.orthonormal(rest, np.linalg.norm(root @ sky, axis=0)), offsets]
        )
        self.sky, self.offsets, self._fit = self.patterns.orthonormal(sky), offsets, both @ both.T

    def remove(self, data: Vector) -> Vector:
        """Subtract the fit of sky multipoles and offsets in place, and give the multipoles."""
        amplitudes = self._fit @ self.patterns.adjoint(data)
        data -= self.patterns.apply(amplitudes)
        return amplitudes[SKY]

    def fit_matrix(self) -> Matrix:
        """What `remove` gives, as a matrix on the data."""
        return np.array([self.patterns.apply(row) for row in self._fit[SKY]])

    def on_map(self, multipoles: Vector) -> Vector:
        pixels, window = self._target.pixels, self._target.window(2)
        dipole = window[1] * rotate(multipoles[None, 1:], "galactic", pixels.frame)[0]
        return transforms.low_field(np.r_[window[0] * multipoles[0], dipole], pixels)
