"""What may be wrong with maps whose noise is being fitted, so that it does not pass for noise.

These terms only take up the faults. The maps are left as they are, for the tests to judge.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmbmerge.arrays import Matrix, Vector
from cmbmerge.fitting.bandpowers import Bandpowers
from cmbmerge.fitting.likelihood import Prior, Term, Values

_RESPONSE, _STRAY, _ALL = "(response)", "(stray)", "(all)"

_FREE_GAIN = 3.0  # in its ln, about what the map's own power suggests
_BEAM_WIDTH = 0.3  # in ln b_l, at the last l of the fit; a tenth of the beam's width gives 0.45
_FAINT = -2.0  # the ln of a stray signal's first share in what only its map has
_STRAY_WIDTH = 4.0
_STRAY_TILT = Prior(-2.0, 1.0, limit=2.0)  # from the CMB's own spectrum to l^-4 times it
_QUIET = 0.25  # the quantile of a map's power over the CMB's, at which foregrounds add least


def unexplained(powers: Bandpowers) -> Matrix:
    """The power of each map that no sum of the others has, (cells, maps), whatever their gains."""
    rms = np.sqrt(np.einsum("caa->ca", powers.observed)) + 1e-150
    inverse = np.linalg.pinv(powers.observed / rms[:, None] / rms[:, :, None], hermitian=True)
    return rms**2 / (np.einsum("caa->ca", inverse) + 1e-150)


@dataclass(frozen=True)
class Faults:
    """The sign and a rough ln gain of each map, and the ln of what it alone has at large scales.

    All are taken from the data, so that a map times any number gives the same fit.
    """

    signs: Mapping[str, float]
    rough_gains: Mapping[str, float]
    strays: Mapping[str, float]
    first: int
    last: int

    @classmethod
    def of(cls, powers: Sequence[Bandpowers]) -> Faults:
        signs, gains, strays = dict[str, float](), dict[str, float](), dict[str, float]()
        first = min(int(p.view.edges[1]) for p in powers)
        for p in powers:
            cmb, own = p.cmb(p.cl)[:, 0, 0], np.einsum("caa->ca", p.observed)
            likeness = np.sum(p.observed / np.sqrt(own[:, None] * own[:, :, None]), axis=0)
            anchor = next((c for c, name in enumerate(p.view.names) if name in signs), 0)
            sign = signs.get(p.view.names[anchor], 1.0)
            for c, name in enumerate(p.view.names):
                signs.setdefault(name, sign if likeness[anchor, c] >= 0 else -sign)
                gains.setdefault(name, float(np.log(np.quantile(own[:, c] / cmb, _QUIET)) / 2))
                strays.setdefault(name, float(np.log(unexplained(p)[0, c] / cmb[0])))
        return cls(signs, gains, strays, first, max(int(p.view.edges[-1]) for p in powers))

    def alike(self) -> Term:
        """The factor on the sky of maps that agree, whatever the gain that they share."""

        def factors(values: Values, powers: Sequence[Bandpowers]) -> list[Matrix]:
            return [np.full_like(p.observed, np.exp(2 * values[_RESPONSE][_ALL])) for p in powers]

        prior = Prior(float(np.median(list(self.rough_gains.values()))), _FREE_GAIN)
        return Term(_RESPONSE, factors, {_ALL: prior}, multiplies=True)

    def gains(self) -> Term:
        """That of maps which each have a gain of their own."""
        priors = {name: Prior(gain, _FREE_GAIN) for name, gain in self.rough_gains.items()}
        return Term(_RESPONSE, self._factors, priors, multiplies=True)

    def beams(self) -> Term:
        """That of maps whose beams may be too wide or too narrow as well."""
        term = self.gains()
        widths = {f"{name} beam": Prior(0, _BEAM_WIDTH) for name in self.signs}
        return replace(term, priors={**term.priors, **widths})

    def _factors(self, values: Values, powers: Sequence[Bandpowers]) -> list[Matrix]:
        def window(name: str, lmax: int) -> Vector:
            fall = values[_RESPONSE].get(f"{name} beam", 0) * (np.arange(lmax + 1) / self.last) ** 2
            return self.signs[name] * np.exp(values[_RESPONSE][name] - fall)

        return [p.through(np.array([window(n, p.view.lmax) for n in p.view.names])) for p in powers]

    def stray(self) -> Term:
        """A signal in one map only: drifts, ground pickup, or a sky that is out of place."""

        def expected(values: Values, powers: Sequence[Bandpowers]) -> list[Matrix]:
            own, cl = values[_STRAY], powers[0].cl
            ell = np.maximum(np.arange(cl.size) / self.first, 1)
            found = [np.zeros_like(p.observed) for p in powers]
            for p, matrices in zip(powers, found, strict=True):
                size = p.view.lmax + 1
                for c, name in enumerate(p.view.names):
                    spectrum = cl[:size] * ell[:size] ** own[f"{name} tilt"]
                    matrices[:, c, c] = np.exp(own[name]) * p.cmb(spectrum)[:, 0, 0]
            return found

        priors = {name: Prior(most + _FAINT, _STRAY_WIDTH) for name, most in self.strays.items()}
        return Term(_STRAY, expected, priors | {f"{name} tilt": _STRAY_TILT for name in priors})
