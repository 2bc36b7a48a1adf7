"""The tests without matrices, for white noise and equal beams, where nu is still exact.

With weights w and an isotropic S, q is a sum over the harmonics of w z, and tr (W S)^2 =
w' (S o S) w is one over those of w, since the elementwise square S o S is isotropic too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cmbmerge.arrays import Alm, Matrix, Vector
from cmbmerge.consistency.coarse import CELLS, CoarseProblem, Footprint
from cmbmerge.consistency.difference import (
    Difference,
    NothingToTestError,
    fault_amplitude,
    null_test,
    score_of,
)
from cmbmerge.consistency.multipoles import Multipoles, patterns_of
from cmbmerge.consistency.null import BLIND
from cmbmerge.consistency.pair import Pair
from cmbmerge.consistency.results import NullTest, Significance
from cmbmerge.consistency.sky_filter import SkyFilter, shown
from cmbmerge.consistency.tails import Mixture, standardized
from cmbmerge.consistency.templates import within
from cmbmerge.consistency.weighting import Weighting, projected_moments
from cmbmerge.model import harmonics, transforms
from cmbmerge.model.dataset import SkyMap
from cmbmerge.model.noise import Stationary

_NEGLIGIBLE = 1e-7  # of the variance of q: a bound on what the offsets' term may leave out
_SCAN_TOLERANCE = 3e-5


class HarmonicDifference(Difference):
    """z = y1 - r y2 on the same pixels, or with `alone`, z = y1."""

    def __init__(self, pair: Pair, cl: Vector, *, alone: bool = False) -> None:
        self.pair, self.cl, self.lmax, self._alone = pair, cl, len(cl) - 1, alone
        self.response, self.pixels = pair.first.response, pair.first.pixels
        self.patterns = patterns_of([pair.first, pair.second])
        if self.pixels.size <= self.patterns.count:
            raise NothingToTestError("No mode is left once the offsets are projected out.")
        self._cross = None if pair.cross is None else pair.cross.diagonal()
        self._window = self.response.window(self.lmax)
        self.details = {}

    def _variance(self, r: float) -> Vector:
        total = self.pair.second.noise.diagonal() * (0 if self._alone else r**2)
        total += self.pair.first.noise.diagonal()
        if self._cross is not None:
            total -= 2 * r * self._cross
        return total

    def _z(self, r: float) -> Vector:
        z = self.pair.second.data * (0 if self._alone else -r)
        z += self.pair.first.data
        return z

    def weighting(self, r: float) -> Weighting:
        return Weighting(self._variance(r), self.patterns)

    @cached_property
    def footprints(self) -> list[Footprint]:
        """The coarse grids for the tail: one for its value, and one for its error."""
        fine = Footprint(self.pixels)
        return [fine] if fine.is_exact else [fine, Footprint(self.pixels, CELLS // 4)]

    def _measured(self, r: float, centre: float | None = None) -> _Isotropic | _Pattern:
        """The template's view of z at r; or of z at `centre` and of v, with the weights at r."""
        weighting, template = self.weighting(r), self.pair.template
        data = [self._z(r)] if centre is None else [self._z(centre), self.pair.second.data]
        if template.pattern is not None:
            return _Pattern(weighting, data, template.sampled(template.pattern, self.response))
        spectrum = template.spectrum(self.cl) * self._window**2
        amplitudes, tolerance = template.amplitudes(self.pixels), _SCAN_TOLERANCE
        return _Isotropic(
            self, weighting, data, spectrum, amplitudes, 0.0 if centre is None else tolerance
        )

    @cached_property
    def _main(self) -> _Isotropic | _Pattern:
        return self._measured(1.0)

    @cached_property
    def _cmb(self) -> _Isotropic:
        if self.pair.template.is_cmb and isinstance(self._main, _Isotropic):
            return self._main
        return _Isotropic(self, self.weighting(1.0), [self._z(1.0)], self.cl * self._window**2)

    @property
    def mean_nu(self) -> float:
        return self._main.moments.mean / np.sqrt(self._main.moments.variance)

    def test(self, r: float = 1.0) -> NullTest:
        view = self._main if r == 1 else self._measured(r)
        dof = self.pixels.size - self.patterns.count
        return null_test(view.significance(), view.chi2[0, 0], dof)

    def scale(self, first: int, last: int) -> tuple[Significance, float]:
        spectrum = within(self._cmb.spectrum, first, last)
        moments = self._cmb.moments_of(spectrum)
        return self._cmb.significance_of(spectrum, moments), moments.variance

    def scan(self, gains: Vector, centre: float) -> tuple[Vector, Vector]:
        """u - r v is z at `centre` less a multiple of v, and only their weights are interpolated.

        The weights 1 / K(r) are smooth in ln r, so a few Chebyshev nodes are enough.
        """
        logs, sign = np.log(np.abs(gains)), np.sign(gains[0])
        count = _node_count(np.ptp(logs) / 2, self._largest_correlation())
        if count >= len(gains):
            terms = np.array([self._scan_terms(r, centre) for r in gains]).T
        else:
            nodes = logs.min() + np.ptp(logs) * (1 + np.polynomial.chebyshev.chebpts1(count)) / 2
            values = np.array([self._scan_terms(sign * np.exp(x), centre) for x in nodes])
            fit = np.polynomial.Chebyshev.fit
            terms = np.array([fit(nodes, row, count - 1)(logs) for row in values.T])
        powers = np.array([np.ones(len(gains)), 2 * (centre - gains), (centre - gains) ** 2])
        scales = [self._typical_variance(r) for r in gains]
        return np.sum(terms[:3] * powers, axis=0), np.sum(terms[3:] * powers, axis=0) / scales

    def _scan_terms(self, r: float, centre: float) -> Vector:
        view = self._measured(r, centre)
        (q, mean, variance), upper = view.moments.astuple(), np.triu_indices(2)
        nu = standardized(q[upper], np.array([mean, 0, 0]), variance)
        return np.append(nu, view.chi2[upper] * self._typical_variance(r))

    @cached_property
    def _noise_sample(self) -> Matrix:
        """N1, N12 and N2 at some of the pixels."""
        step = slice(None, None, max(1, self.pixels.size // 100_000) | 1)
        one, two = (
            channel.noise.diagonal()[step] for channel in (self.pair.first, self.pair.second)
        )
        return np.array([one, 0 * one if self._cross is None else self._cross[step], two])

    def _typical_variance(self, r: float) -> float:
        return float(1 / np.mean(1 / (np.array([1, -2 * r, r**2]) @ self._noise_sample)))

    def _largest_correlation(self) -> float:
        one, cross, two = self._noise_sample
        return float(np.max(np.abs(cross) / np.sqrt(one * two)))

    def _filter(self, variance: Vector, amplitude: float) -> SkyFilter:
        area = self.footprints[0].area / self.pixels.size
        noise = Stationary(variance, area, np.zeros(1))
        return SkyFilter(self.response, area, noise, self.patterns, amplitude * self.cl)

    def _shared(self, r: float) -> Vector:
        """-Cov(v, z)."""
        shared = r * self.pair.second.noise.diagonal()
        return shared if self._cross is None else shared - self._cross

    @cached_property
    def _sky_filter(self) -> SkyFilter:
        noise = self.pair.second.noise.diagonal() - self._shared(1.0) ** 2 / self._variance(1.0)
        return self._filter(np.maximum(noise, 1e-12 * noise.max()), 1.0)

    def score(self, r: float) -> tuple[float, float]:
        weighting, z, frame = self.weighting(r), self._z(r), self.pixels.frame
        sky = weighting.solve(z)
        sky *= self._shared(r)
        sky += self.pair.second.data
        sky = self.response.apply(self._sky_filter.apply(sky, frame), frame)
        return score_of(sky, weighting.solve(sky), z, self.pair.second.data)

    def picture(self, least: float) -> SkyMap:
        q, mean, variance = self._cmb.moments.astuple()
        amplitude = max(fault_amplitude(standardized(q[0, 0], mean, variance), variance), least)
        alm = self._filter(self._variance(1.0), amplitude).apply(self._z(1.0), self.pixels.frame)
        return shown(alm, self.response, self.pixels.frame)


def _node_count(half_width: float, correlation: float) -> int:
    """Chebyshev nodes for a function of ln r whose poles are arccos(`correlation`) off the axis."""
    rate = np.arcsinh(np.arccos(min(correlation, 1 - 1e-9)) / max(half_width, 1e-9))
    return max(3, int(np.ceil(-np.log(_SCAN_TOLERANCE) / rate)))


@dataclass(frozen=True)
class _Moments:
    """`q` holds x' N^-1 S N^-1 y for each two data vectors, and the rest is its null's."""

    q: Matrix
    mean: float
    variance: float

    def astuple(self) -> tuple[Matrix, float, float]:
        return self.q, self.mean, self.variance


def _weigh(weighting: Weighting, data: list[Vector]) -> tuple[list[Vector], Matrix]:
    """N^-1 x for each x in `data`, which is emptied to save memory, and each x' N^-1 y."""
    residuals = [weighting.residual(data.pop(0)) for _ in range(len(data))]
    chi2 = [[np.einsum("i,i,i->", x, weighting.weights, y) for x in residuals] for y in residuals]
    for residual in residuals:
        residual *= weighting.weights
    return residuals, np.array(chi2)


class _Pattern:
    """S = p p', whose one eigenvalue is p' N^-1 p."""

    def __init__(self, weighting: Weighting, data: list[Vector], pattern: Vector) -> None:
        weighted, self.chi2 = _weigh(weighting, data)
        residual = weighting.residual(pattern)
        value = float(weighting.weights @ residual**2)
        if value <= BLIND * (weighting.weights @ pattern**2):
            raise NothingToTestError("The template is zero on these data, offsets apart.")
        amplitudes = np.array([pattern @ each for each in weighted])
        self.moments = _Moments(np.outer(amplitudes, amplitudes), value, 2 * value**2)

    def significance(self) -> Significance:
        return Mixture.of(np.array([self.moments.mean])).significance(self.moments.q[0, 0])


class _Isotropic:
    """The transforms that serve every S = D Y C_l Y' D, with D = `amplitudes`.

    With a `tolerance`, those of the weights stop at the l beyond which they cannot change nu by
    that much, and serve `spectrum` alone.
    """

    def __init__(
        self,
        owner: HarmonicDifference,
        weighting: Weighting,
        data: list[Vector],
        spectrum: Vector,
        amplitudes: Vector | None = None,
        tolerance: float = 0.0,
    ) -> None:
        self._owner, self._pixels, self._amplitudes = owner, owner.pixels, amplitudes
        self._lmax = harmonics.last_above(spectrum, 0.0)
        self.spectrum = spectrum[: self._lmax + 1]
        weighted, self.chi2 = _weigh(weighting, data)
        alms = [self._adjoint(weighted.pop(0)) for _ in range(len(weighted))]
        self._data_power = _powers(alms, self._lmax)
        del alms
        self._weights = weighting.weights
        if amplitudes is not None:
            self._weights = weighting.weights * amplitudes**2
        reach, offset_reach = self._reaches(tolerance)
        alm = transforms.adjoint(self._weights, self._pixels, self._pixels.frame, reach)
        self._weight_power = harmonics.padded(harmonics.power(alm, alm), 2 * self._lmax)
        alm = harmonics.resized(alm, offset_reach + 1)
        self._offsets = self._offset_harmonics(weighting, alm)
        self._offset_power = _powers(self._offsets, self._lmax)

    def _reaches(self, tolerance: float) -> tuple[int, int]:
        """The band limits for Y' w and for Y' U."""
        share = self._pixels.size * self._pixels.area / (4 * np.pi)
        if tolerance * share == 0:
            return 2 * self._lmax, self._lmax
        squared = _squared(self.spectrum)
        spread = np.sqrt(4 * np.pi * share * harmonics.variance(self.spectrum**2))
        offset_reach = harmonics.last_above(self.spectrum, tolerance * spread)
        reach = harmonics.last_above(squared, tolerance * share * squared[0])
        return max(reach, offset_reach + 1), offset_reach

    def _adjoint(self, values: Vector) -> Alm:
        values = values if self._amplitudes is None else values * self._amplitudes
        return transforms.adjoint(values, self._pixels, self._pixels.frame, self._lmax)

    def _offset_harmonics(self, weighting: Weighting, alm: Alm) -> list[Alm]:
        """Y' D U for each column of U, where `alm` is Y' w."""
        patterns, mixing = weighting.patterns, weighting.mixing
        if not isinstance(patterns, Multipoles) or self._amplitudes is not None:
            return [self._adjoint(weighting.weights * patterns.field(c)) for c in mixing.T]
        alms = patterns.times(alm)
        for i in reversed(range(len(alms))):  # in place, since `mixing` is upper triangular
            alms[i] *= mixing[i, i]
            for j in range(i):
                alms[i] += mixing[j, i] * alms[j]
        return alms

    @cached_property
    def moments(self) -> _Moments:
        return self.moments_of(self.spectrum)

    def moments_of(self, spectrum: Vector) -> _Moments:
        trace = harmonics.variance(spectrum) * self._weights.sum()
        square = float(_squared(spectrum) @ self._weight_power)
        mean, variance = projected_moments(
            trace, square, self._offset_power @ spectrum, self._outer(spectrum, square)
        )
        if not (mean > BLIND * trace and variance > BLIND * square):
            raise NothingToTestError("The template is zero on these data, offsets apart.")
        return _Moments(self._data_power @ spectrum, mean, variance)

    def _outer(self, spectrum: Vector, square: float) -> float:
        """tr U' S W S U. S U is smooth, so its synthesis may stop well below the band limit."""
        pixels, sample = self._pixels, self._weights[:: max(1, self._pixels.size // 100_000)]
        density = sample.max() / pixels.area if pixels.area else self._weights.sum() * self._lmax**2
        above = np.cumsum((np.trace(self._offset_power) * spectrum)[::-1])[::-1]
        bound = density * spectrum.max() * above  # on the product of high l with low l
        needed = np.flatnonzero(bound > _NEGLIGIBLE * square)
        total = 0.0
        for alm in self._offsets if needed.size else ():
            smooth = harmonics.filtered(harmonics.resized(alm, int(needed[-1])), spectrum)
            values = transforms.synthesize(smooth, pixels, pixels.frame)
            total += np.einsum("i,i,i->", values, values, self._weights)
        return total

    @cached_property
    def _coarse(self) -> list[CoarseProblem]:
        rows = self._owner.footprints[0].rows
        offsets = self._owner.patterns.rows(rows)
        if self._amplitudes is not None:
            offsets = offsets / np.maximum(
                self._amplitudes[rows, None], 1e-6 * self._amplitudes.max()
            )
        return [
            CoarseProblem(each, self._weights[rows], offsets) for each in self._owner.footprints
        ]

    def significance(self) -> Significance:
        return self.significance_of(self.spectrum, self.moments)

    def significance_of(self, spectrum: Vector, moments: _Moments) -> Significance:
        q, mean, variance = moments.astuple()
        results = [
            problem.mixture(spectrum).matched(mean, variance).significance(q[0, 0])
            for problem in self._coarse
        ]
        return replace(results[0], sigma_error=abs(results[0].sigma - results[-1].sigma))


def _squared(spectrum: Vector) -> Vector:
    """The spectrum of S o S."""
    lmax = 2 * (len(spectrum) - 1)
    return harmonics.spectrum_of(lambda theta: harmonics.correlation(spectrum, theta) ** 2, lmax)


def _powers(alms: list[Alm], lmax: int) -> Matrix:
    """`harmonics.power` of each two fields, (fields, fields, lmax + 1)."""
    powers = np.zeros((len(alms), len(alms), lmax + 1))
    for i, j in zip(*np.triu_indices(len(alms)), strict=True):
        powers[i, j] = powers[j, i] = harmonics.padded(harmonics.power(alms[i], alms[j]), lmax)
    return powers
