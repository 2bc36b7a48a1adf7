"""An approximate inverse of the contrasts' covariance, by transforms.

If sky and depth were uniform, Z K Z' would be a small matrix K_l for each l. Write its inverse
as K_l^-1 (sum of its terms) K_l^-1; in each term, the factor that depends on position (a depth,
a foreground's profile) is then inverted. That is exact wherever one term dominates.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmbmerge.arrays import Alm, Matrix, Vector
from cmbmerge.model import harmonics, transforms
from cmbmerge.model.foregrounds import Profile
from cmbmerge.model.pixels import Pixels
from cmbmerge.model.response import Response
from cmbmerge.solvers.covariance import Covariance
from cmbmerge.solvers.resampling import quadrature_limit


@dataclass(frozen=True)
class Block:
    """The `rows` of z that lie on one channel's pixels.

    Away from edges they are the channels times `weights`, (l, channels), and in the modes above
    the band of the transforms, times `beyond`.
    """

    channel: int
    response: Response
    rows: slice
    weights: Matrix
    beyond: Vector


class Preconditioner:
    """Blocks that cover nearly the same sky are inverted together, and others apart."""

    def __init__(self, covariance: Covariance, blocks: Sequence[Block]) -> None:
        groups: list[list[Block]] = []
        self._loose: list[tuple[slice, Vector]] = []
        for block in blocks:
            if not block.response.is_map:
                variance = covariance.channels[block.channel].noise.diagonal()
                self._loose.append((block.rows, np.median(variance)))
                continue
            pixels = block.response.pixels
            group = next((g for g in groups if _coincide(g[0].response.pixels, pixels)), None)
            if group is None:
                groups.append([block])
            else:
                group.append(block)
        self._groups = [_Group(covariance, group) for group in groups]

    def apply(self, residual: Vector) -> Vector:
        out = np.empty_like(residual)
        for rows, variance in self._loose:
            out[rows] = residual[rows] / variance
        for group in self._groups:
            group.apply(residual, out)
        return out


def _coincide(first: Pixels, second: Pixels) -> bool:
    return all(
        np.mean(a.rows_at(b.sample()) >= 0) > 0.8 for a, b in ((first, second), (second, first))
    )


def _geometric_mean(values: Vector) -> float:
    sample = values[:: max(1, values.size // 50_000)]
    return float(np.exp(np.mean(np.log(np.maximum(sample, 1e-3 * sample.mean() + 1e-300)))))


class _Group:
    def __init__(self, covariance: Covariance, blocks: Sequence[Block]) -> None:
        self.blocks, self.frame = blocks, covariance.frame
        self.pixels = [block.response.pixels for block in blocks]
        members = np.flatnonzero(np.any([block.weights.any(axis=0) for block in blocks], axis=0))
        self.channels = [covariance.channels[c] for c in members]
        noises = [channel.noise.stationary(channel.pixels.area) for channel in self.channels]
        reach = max(covariance.lmax, *(len(noise.spectrum) - 1 for noise in noises))
        self.limits = [min(reach, quadrature_limit(pixels)) for pixels in self.pixels]
        lmax = max(self.limits)
        self.channel_limits = [min(lmax, quadrature_limit(c.pixels)) for c in self.channels]

        beyond = np.array([block.beyond[members] for block in blocks])
        weights = np.stack([block.weights[:, members] for block in blocks], axis=1)
        weights = harmonics.padded(weights - beyond, reach) + beyond
        windows = harmonics.padded(np.column_stack(covariance.windows)[:, members], reach)
        seen = weights * windows[:, None, :]

        self.terms: list[tuple[list[Vector] | None, Matrix]] = []
        sky = []
        for term in covariance.terms():
            level, inverse = self._inverted(covariance, term.profile)
            between = harmonics.padded(term.per_multipole[:, members][:, :, members], reach)
            sky.append((inverse, level**2 * seen @ between @ seen.transpose(0, 2, 1)))

        # Sky above a grid's band is aliased into all of its modes, much as white noise is.
        levels = [_geometric_mean(noise.level) for noise in noises]
        white = np.array([level * noise.white for level, noise in zip(levels, noises, strict=True)])
        aliased = np.zeros(len(members))
        for i, (block, limit) in enumerate(zip(blocks, self.limits, strict=True)):
            high = sum(matrix[:, i, i] for _, matrix in sky) * (np.arange(reach + 1) > limit)
            aliased[members == block.channel] = harmonics.variance(high) * self.pixels[i].area
        noise = np.column_stack(
            [
                level * harmonics.padded(n.spectrum, reach)
                for level, n in zip(levels, noises, strict=True)
            ]
        )
        for j, channel in enumerate(self.channels):
            high = noise[:, j] * (np.arange(reach + 1) > quadrature_limit(channel.pixels))
            white[j] += harmonics.variance(high) * channel.pixels.area
        noise = noise[: lmax + 1] + white + aliased
        self.depth_weights = [
            channel.pixels.areas() * (floor + extra) / (floor * n.level / level + extra)
            for channel, n, level, floor, extra in zip(
                self.channels, noises, levels, white, aliased, strict=True
            )
        ]

        weights = weights[: lmax + 1]
        total = (weights * noise[:, None, :]) @ weights.transpose(0, 2, 1)
        total += sum(matrix[: lmax + 1] for _, matrix in sky)
        present = np.arange(lmax + 1)[:, None] <= np.array(self.limits)
        inverse = _inverse(total, present[:, :, None] & present[:, None, :])
        self.terms = [(d, inverse @ matrix[: lmax + 1] @ inverse) for d, matrix in sky]

        same_grid = np.array([[a.grid == b.grid for b in self.pixels] for a in self.pixels])
        high_inverse = _inverse((beyond * (white + aliased)) @ beyond.T, same_grid)
        self.local = np.sqrt(white + aliased)[:, None] * (beyond.T @ high_inverse)
        self.root = np.sqrt(noise)[:, :, None] * (weights.transpose(0, 2, 1) @ inverse)
        self.root -= self.local * present[:, None, :]
        self.rows = [
            [
                _rows(channel.pixels, pixels) if weight else None
                for pixels, weight in zip(self.pixels, row, strict=True)
            ]
            for channel, row in zip(self.channels, self.local, strict=True)
        ]

    def _inverted(
        self, covariance: Covariance, profile: Profile | None
    ) -> tuple[float, list[Vector] | None]:
        """A profile's typical value, and that value over the profile on each block."""
        if profile is None:
            return 1.0, None
        values = [profile.on(pixels) for pixels in self.pixels]
        level = _geometric_mean(values[0])
        return level, [level / np.maximum(value, 0.1 * level) for value in values]

    def _analyse(self, parts: Sequence[Vector]) -> list[Alm]:
        return [
            transforms.adjoint(part * pixels.areas(), pixels, self.frame, limit)
            for part, pixels, limit in zip(parts, self.pixels, self.limits, strict=True)
        ]

    def _synthesize(self, alm: Alm, i: int) -> Vector:
        values = transforms.synthesize(alm, self.pixels[i], self.frame)
        values *= self.pixels[i].areas()
        return values

    def apply(self, residual: Vector, out: Vector) -> None:
        parts = [residual[block.rows] for block in self.blocks]
        results = [out[block.rows] for block in self.blocks]
        for result in results:
            result[:] = 0
        alms = self._analyse(parts)
        whitened = harmonics.mixed(alms, self.root, self.channel_limits)
        for j, channel in enumerate(self.channels):
            values = transforms.synthesize(whitened[j], channel.pixels, self.frame)
            for part, weight, rows in zip(parts, self.local[j], self.rows[j], strict=True):
                if rows is not None:
                    values[rows[0]] += weight * part[rows[1]]
            values *= self.depth_weights[j]
            for result, weight, rows in zip(results, self.local[j], self.rows[j], strict=True):
                if rows is not None:
                    result[rows[1]] += weight * values[rows[0]]
            whitened[j] = transforms.adjoint(
                values, channel.pixels, self.frame, self.channel_limits[j]
            )
        matrix = np.concatenate([self.root.transpose(0, 2, 1), self.terms[0][1]], axis=2)
        for i, alm in enumerate(harmonics.mixed([*whitened, *alms], matrix, self.limits)):
            results[i] += self._synthesize(alm, i)
        for inverse, matrix in self.terms[1:]:
            assert inverse is not None
            alms = self._analyse([part * d for part, d in zip(parts, inverse, strict=True)])
            for i, alm in enumerate(harmonics.mixed(alms, matrix, self.limits)):
                results[i] += inverse[i] * self._synthesize(alm, i)


def _rows(first: Pixels, second: Pixels) -> tuple[Vector | slice, Vector | slice]:
    from cmbmerge.model.pixels import common_rows

    return (slice(None), slice(None)) if first.same(second) else common_rows(first, second)


def _inverse(matrices: Matrix, kept: Matrix) -> Matrix:
    """The inverse of each matrix, with the elements outside `kept` taken as absent."""
    scale = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1)) + 1e-150
    scale = scale[..., :, None] * scale[..., None, :]
    unit = np.where(kept, matrices / scale, 0) + 1e-13 * np.eye(matrices.shape[-1])
    return np.where(kept, np.linalg.inv(unit) / scale, 0)
