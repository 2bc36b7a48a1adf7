"""The harmonic preconditioner on a cut sky: fill the cut smoothly, then filter the whole sphere.

A filter takes an unfilled cut for a step down to zero, so a bright, smooth field rings at every
edge. With E the filling, the approximate inverse is E' P E.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import ducc0
import numpy as np
from scipy import sparse

from cmbmerge.arrays import Vector
from cmbmerge.model.channel import Channel
from cmbmerge.model.noise import SpectralNoise
from cmbmerge.model.offsets import Offsets
from cmbmerge.solvers.blocks import Block
from cmbmerge.solvers.covariance import Covariance
from cmbmerge.solvers.preconditioners.harmonic import HarmonicInverse
from cmbmerge.sphere.pixels import HealpixPixels, Pixels


def can_inpaint(pixels: Pixels) -> bool:
    """Whether these are a good part of a HEALPix grid that has a nested order."""
    if not isinstance(pixels, HealpixPixels):
        return False
    return pixels.nside.bit_count() == 1 and pixels.size > 0.1 * pixels.grid_size


class Inpainting:
    """E: a missing cell takes the value interpolated from the next coarser grid, on which a cell
    is the mean of the observed pixels in it, or else is filled in the same way."""

    def __init__(self, pixels: HealpixPixels) -> None:
        nested = ducc0.healpix.Healpix_Base(pixels.nside, "NEST")
        self.pixels, self._observed = pixels, nested.ring2nest(pixels.cells).astype(np.uint32)
        self.whole = replace(pixels, index=None)
        counts = np.zeros(pixels.grid_size, np.float32)
        counts[self._observed] = 1
        self._missing = nested.nest2ring(np.flatnonzero(counts == 0))
        self._levels: list[tuple[sparse.csr_array, Vector, Vector]] = []
        nside = pixels.nside
        while nside > 1 and (empty := np.flatnonzero(counts == 0)).size:
            import healpy  # slow to import

            angles = healpy.pix2ang(nside, empty, nest=True)
            nside, counts = nside // 2, counts.reshape(-1, 4).sum(axis=1)
            corners, weights = healpy.get_interp_weights(nside, *angles, nest=True)
            parts = (weights.T.ravel(), corners.T.ravel(), np.arange(0, corners.size + 1, 4))
            interpolate = sparse.csr_array(parts, (empty.size, counts.size))
            self._levels.append((interpolate, empty, 1 / np.maximum(counts, 1)))

    def apply(self, values: Vector) -> Vector:
        whole = np.zeros(self.pixels.grid_size)
        whole[self._observed] = values
        sums, means = whole, []
        for _, _, inverse_counts in self._levels:
            sums = sums[0::4] + sums[1::4] + sums[2::4] + sums[3::4]
            means.append(sums * inverse_counts)
        for j in range(len(means) - 1, 0, -1):
            means[j - 1][self._levels[j][1]] = self._levels[j][0] @ means[j]
        whole[self.pixels.cells] = values
        if means:
            whole[self._missing] = self._levels[0][0] @ means[0]
        return whole

    def adjoint(self, whole: Vector) -> Vector:
        shares, missing = [], whole[self._missing]
        for j, (interpolate, _, inverse_counts) in enumerate(self._levels):
            means = interpolate.T @ missing
            shares.append(means * inverse_counts)
            if j + 1 < len(self._levels):
                missing = means[self._levels[j + 1][1]]
        for j in range(len(shares) - 1, 0, -1):
            shares[j - 1] += np.repeat(shares[j], 4)
        return whole[self.pixels.cells] + (shares[0][self._observed >> 2] if shares else 0)


class InpaintedInverse:
    def __init__(self, covariance: Covariance, blocks: Sequence[Block]) -> None:
        self._blocks, self._whole, self._infills = blocks, list(blocks), list[Inpainting]()
        for i, block in enumerate(blocks):
            pixels, start = block.response.pixels, self._whole[i - 1].rows.stop if i else 0
            assert isinstance(pixels, HealpixPixels)
            twin = next((e for e in self._infills if e.pixels.same(pixels)), None)
            self._infills.append(twin or Inpainting(pixels))
            response = replace(block.response, pixels=replace(pixels, index=None))
            self._whole[i] = replace(
                block, response=response, rows=slice(start, start + response.size)
            )
        channels = [_on_whole_sky(c) if can_inpaint(c.pixels) else c for c in covariance.channels]
        whole = Covariance(channels, covariance.cl, foregrounds=covariance.foregrounds)
        self._inverse = HarmonicInverse(whole, self._whole)

    def add_to(self, out: Vector, residual: Vector) -> None:
        pairs = list(zip(self._infills, self._blocks, self._whole, strict=True))
        filled = np.empty(self._whole[-1].rows.stop)
        for infill, block, whole in pairs:
            filled[whole.rows] = infill.apply(residual[block.rows])
        result = np.zeros_like(filled)
        self._inverse.add_to(result, filled)
        for infill, block, whole in pairs:
            out[block.rows] += infill.adjoint(result[whole.rows])


def _on_whole_sky(channel: Channel) -> Channel:
    """A stand-in for a map that has its noise everywhere, the median where it has no pixels."""
    if not channel.response.is_map:
        return channel
    grid, noise = replace(channel.pixels, index=None), channel.noise.stationary(channel.pixels.area)
    depth = np.full(grid.size, np.sqrt(np.median(noise.level)), np.float32)
    depth[channel.pixels.cells] = np.sqrt(noise.level)
    return replace(
        channel,
        data=np.broadcast_to(0.0, grid.size),
        response=replace(channel.response, pixels=grid),
        noise=SpectralNoise(
            pixels=grid, depth=depth, spectrum=noise.spectrum, white=noise.white / grid.area
        ),
        offsets=Offsets(),
    )
