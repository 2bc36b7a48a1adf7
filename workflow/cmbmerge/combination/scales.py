"""The combination scale by scale, as if sky and depth were uniform.

This is a description, for figures and as a first model of the errors. The maps do not use it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmbmerge.arrays import Mask, Matrix, Vector
from cmbmerge.linalg.matrices import both, equilibrated, stacked_inverse
from cmbmerge.model.channel import Channel, area_per_datum
from cmbmerge.model.dataset import DataSet
from cmbmerge.model.foregrounds import squared_profiles
from cmbmerge.model.noise import Stationary
from cmbmerge.model.response import Response
from cmbmerge.sphere import harmonics
from cmbmerge.sphere.regrid import window_ratio


@dataclass(frozen=True)
class Scales:
    """Per multipole `ell`: each channel's `weights`, (ell, channels), and error spectra.

    The weights apply to maps brought to one beam, and sum to 1. `inputs`, (ell, channels), and
    `combined` are the C_l in uK^2 of noise plus foregrounds, with the beam divided out;
    infinite where nothing is measured. They hold where all the channels overlap.
    """

    names: tuple[str, ...]
    ell: Vector
    weights: Matrix
    inputs: Matrix
    combined: Vector


class IsotropicModel:
    """The per-multipole matrices of a data set, for given noise levels and foreground profiles.

    Everything is in terms of the sky as `reference` smooths it; None means the bare sky.
    """

    def __init__(self, dataset: DataSet, ell: Vector, reference: Response | None = None) -> None:
        channels, lmax = dataset.channels, max(2, int(ell.max()))
        self.noises = [_stationary(channel) for channel in channels]
        wanted = np.ones(lmax + 1) if reference is None else reference.window(lmax)
        windows = [channel.response.window(lmax) for channel in channels]
        limits = np.array([mode_limit(channel) for channel in channels])
        gains = np.column_stack([window_ratio(window, wanted)[ell] for window in windows])
        self.gains = np.clip(gains, -1e8, 1e8) * (ell[:, None] < limits)
        self.shapes = np.column_stack(
            [
                _shape(noise, limit, lmax)[ell]
                for noise, limit in zip(self.noises, limits, strict=True)
            ]
        )
        seen = np.column_stack(windows)[ell]
        self.foregrounds = np.array(
            [
                part.between(channels) * part.spatial_spectrum(lmax)[ell, None, None]
                for part in dataset.foregrounds
            ]
        ).reshape(-1, len(ell), len(channels), len(channels)) * (
            seen[:, :, None] * seen[:, None, :]
        )
        self.correlation, names = np.eye(len(channels)), [channel.name for channel in channels]
        for link in dataset.correlations:
            a, b = names.index(link.first), names.index(link.second)
            self.correlation[a, b] = self.correlation[b, a] = link.coefficient or 0

    def covariance(self, levels: Matrix, profiles: Matrix) -> Matrix:
        """Noise plus foregrounds, (places, ell, channels, channels).

        `levels`, (places, channels), are the noise levels; `profiles`, (places, components), D^2.
        """
        rms = np.sqrt(levels[:, None, :] * self.shapes)
        noise = rms[..., :, None] * self.correlation * rms[..., None, :]
        return noise + np.einsum("pk,klab->plab", profiles, self.foregrounds)

    def weights(self, levels: Matrix, profiles: Matrix) -> Matrix:
        """The best weights of the channels as they are, (places, ell, channels); NaN is absent."""
        scale, unit = equilibrated(*self._present(levels, profiles))
        raw = scale * np.linalg.solve(unit, (scale * self.gains)[..., None])[..., 0]
        information = np.sum(raw * self.gains, axis=-1, keepdims=True)
        return np.divide(raw, information, out=np.zeros_like(raw), where=information > 1e-200)

    def misfit(self, levels: Matrix, profiles: Matrix) -> Matrix:
        """The matrices that take the channels y to N^-1 (y - A x), for the best estimate x."""
        inverse = stacked_inverse(*self._present(levels, profiles))
        return (
            inverse - inverse @ self.gains[..., None] * self.weights(levels, profiles)[..., None, :]
        )

    def _present(self, levels: Matrix, profiles: Matrix) -> tuple[Matrix, Mask]:
        """The covariance, and its elements between channels that are there and see that l."""
        present = np.isfinite(levels)[:, None, :] & (self.gains != 0)
        return self.covariance(np.nan_to_num(levels, nan=1.0), profiles), both(present)

    def typical(self, dataset: DataSet) -> tuple[Matrix, Matrix]:
        """Levels and profiles for one place: the median depth, and the mean of each D^2."""
        pixels = max(dataset.channels, key=lambda channel: channel.size).pixels.sample()
        levels = [np.median(n.level[:: max(1, n.level.size // 50_000)]) for n in self.noises]
        return np.array([levels]), squared_profiles(dataset.foregrounds, pixels).mean(axis=0)[None]


def _stationary(channel: Channel) -> Stationary:
    return channel.noise.stationary(area_per_datum(channel))


def mode_limit(channel: Channel) -> float:
    """The l up to which a channel has as many data as the sky has modes."""
    return float(np.sqrt(4 * np.pi / max(area_per_datum(channel), channel.pixels.area)))


def _shape(noise: Stationary, limit: float, lmax: int) -> Vector:
    """N_l for a level of 1, with the power above `limit` aliased into white."""
    high = noise.spectrum * (np.arange(noise.spectrum.size) >= limit)
    aliased = harmonics.variance(high) * 4 * np.pi / limit**2
    return harmonics.padded(noise.spectrum, lmax) + noise.white + aliased


def by_scale(dataset: DataSet, lmax: int | None = None) -> Scales:
    """Weights and errors from l = 2 to `lmax`, by default as far as any channel reaches."""
    if lmax is None:
        lmax = max(
            harmonics.last_above(c.response.window(int(min(mode_limit(c), 16_384)) + 2)[:-2], 0.01)
            for c in dataset.channels
        )
    ell = np.unique(np.geomspace(2, max(lmax, 3), 400).round().astype(int))
    model = IsotropicModel(dataset, ell)
    place = model.typical(dataset)
    weights, covariance = model.weights(*place)[0], model.covariance(*place)[0]
    combined = np.einsum("la,lab,lb->l", weights, covariance, weights)
    with np.errstate(divide="ignore", over="ignore"):
        inputs = np.diagonal(covariance, axis1=1, axis2=2) / model.gains**2
    names = tuple(channel.name for channel in dataset.channels)
    return Scales(
        names, ell, weights * model.gains, inputs, np.where(combined > 0, combined, np.inf)
    )


def error_spectrum(dataset: DataSet, target: Response) -> Vector:
    """The typical C_l of the errors of the map `target`, for all l that its pixels hold."""
    every = np.arange(int(target.pixels.mode_limit) + 1)
    ell = np.unique(np.geomspace(1, every[-1] + 1, 400).round().astype(int) - 1)
    model = IsotropicModel(dataset, ell, target)
    place = model.typical(dataset)
    weights, covariance = model.weights(*place)[0], model.covariance(*place)[0]
    values = np.einsum("la,lab,lb->l", weights, covariance, weights)
    return np.exp(np.interp(every, ell[values > 0], np.log(values[values > 0])))
