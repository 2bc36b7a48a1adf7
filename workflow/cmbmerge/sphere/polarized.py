"""The Stokes parameters Q and U on some pixels, as one flat list of numbers."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cmbmerge.arrays import Index, Matrix, Vector
from cmbmerge.sphere.pixels import Pixels


@dataclass(frozen=True, eq=False, kw_only=True)
class PolarizedPixels(Pixels):
    """Cells for Q at each cell of the whole grid `places`, and after them for U.

    Q + iU refers to the south and east of `frame`, as in HEALPix. Since these are cells like any
    others, data, noise and cuts need no second axis. Only the sky has two fields, E and B.
    """

    places: Pixels

    def __post_init__(self) -> None:
        if self.places.frame != self.frame or self.places.index is not None:
            object.__setattr__(self, "places", replace(self.places, frame=self.frame, index=None))
        super().__post_init__()

    @classmethod
    def on(cls, pixels: Pixels) -> PolarizedPixels:
        """Q at all of `pixels`, then U."""
        index = np.concatenate([pixels.cells, pixels.cells + pixels.grid_size])
        return cls(frame=pixels.frame, places=pixels, index=index)

    @cached_property
    def layout(self) -> tuple[Pixels, Index, Index]:
        """The pixels that have Q or U, and for each row its Stokes number and its row there."""
        stokes, cells = np.divmod(self.cells, self.places.grid_size)
        distinct, rows = np.unique(cells, return_inverse=True)
        return replace(self.places, index=distinct), stokes, rows

    @property
    def fields(self) -> int:
        return 2

    @property
    def grid(self) -> Hashable:
        return ("QU", self.places.grid)

    @property
    def grid_size(self) -> int:
        return 2 * self.places.grid_size

    @property
    def area(self) -> float:
        return self.places.area

    @property
    def is_whole_sky(self) -> bool:
        return self.index is None and self.places.is_whole_sky

    def areas(self) -> Vector | float:
        pixels, _, rows = self.layout
        areas = pixels.areas()
        return areas[rows] if isinstance(areas, np.ndarray) else areas

    def vectors(self) -> Matrix:
        pixels, _, rows = self.layout
        return pixels.vectors()[rows]

    def cells_at(self, vectors: Matrix) -> Index:
        """Those of Q."""
        return self.places.cells_at(vectors)

    def rows_at(self, other: Pixels) -> Index:
        if other.grid == self.grid or not isinstance(other, PolarizedPixels):
            return super().rows_at(other)
        cells = self.cells_at(other.vectors())
        return np.where(
            cells >= 0, self.rows_of(cells + other.layout[1] * self.places.grid_size), -1
        )

    def window(self, lmax: int) -> Vector:
        """That of a temperature, which is within 0.22 / nside^2 of the true one."""
        return self.places.window(lmax)
