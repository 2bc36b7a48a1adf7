"""What the tests return, and its form in consistency.json."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal, Self, TypeAlias

from cmbmerge.model.dataset import SkyMap

Json: TypeAlias = dict[str, Any]
NoiseLevel: TypeAlias = Literal["as_stated", "too_high", "too_low", "shared", "fitted", "unknown"]


@dataclass(frozen=True, kw_only=True)
class Significance:
    """A quadratic statistic, `nu` standard deviations above its mean under the null hypothesis.

    `p_value` is the chance of a larger one. It stops at the smallest float, where
    `log10_p_value` goes on. `sigma` is its one-sided Gaussian equivalent. The errors are zero
    where the number is exact. `is_lower_bound` says that `sigma` lies too far in the tail for the
    simulations to measure, so that the true one is higher.
    """

    nu: float
    p_value: float
    log10_p_value: float
    sigma: float
    nu_error: float = 0.0
    sigma_error: float = 0.0
    is_lower_bound: bool = False

    @classmethod
    def from_json(cls, entry: Json) -> Self:
        return cls(**{item.name: entry[item.name] for item in fields(cls) if item.name in entry})


@dataclass(frozen=True, kw_only=True)
class NullTest(Significance):
    """The null-buster, with chi-square beside it. `chi2_sigma` is negative if `chi2` is low."""

    chi2: float
    dof: int
    chi2_sigma: float


@dataclass(frozen=True, kw_only=True)
class ScaleTest(Significance):
    """The null-buster whose template holds only lmin <= l <= lmax."""

    lmin: int
    lmax: int


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """The gain `r` of a over b, in the 68% interval `low` to `high`. None is "unbounded".

    `sigma` is the significance left in a - r b, and `mends` says whether that passes the threshold.
    """

    r: float | None = None
    low: float | None = None
    high: float | None = None
    sigma: float | None = None
    mends: bool | None = None


@dataclass(frozen=True, kw_only=True)
class LowMultipoles:
    """The test for a monopole and dipole of a - b that `offsets` does not allow for.

    `chi2` and `dof` are what fitting them takes from chi-square. `dipole_sigma` is the significance
    of the dipole once the monopole is fitted, and `level_uk` the monopole, fitted alone.
    """

    chi2: float
    dof: int
    sigma: float
    dipole_sigma: float | None
    level_uk: float | None


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """All tests of a pair as one. `p_value` is the chance that a sound pair does as badly in any.

    `tests` holds the one-sided sigma of each, by name, and `worst` names the highest.
    """

    sigma: float
    p_value: float
    log10_p_value: float
    worst: str
    tests: dict[str, float]
    is_lower_bound: bool = False


@dataclass(frozen=True, kw_only=True)
class Scan:
    """The null-buster and chi-square of a - r b, for each r."""

    r: list[float]
    nu: list[float]
    chi2: list[float]


@dataclass(frozen=True, kw_only=True)
class _Result:
    test: NullTest | None = None
    solver: str | None = None
    likelihood_ratio: Significance | None = None
    scales: tuple[ScaleTest, ...] = ()
    notes: tuple[str, ...] = ()
    details: Json = field(default_factory=dict)

    def _shared_json(self) -> Json:
        blank = dict.fromkeys(item.name for item in fields(NullTest))
        return {
            "solver": self.solver,
            **(blank if self.test is None else asdict(self.test)),
            "likelihood_ratio": self.likelihood_ratio and asdict(self.likelihood_ratio),
            "scales": [asdict(scale) for scale in self.scales],
            "notes": list(self.notes),
            "details": self.details,
        }

    @staticmethod
    def _shared_fields(entry: Json) -> Json:
        ratio = entry["likelihood_ratio"]
        return {
            "solver": entry["solver"],
            "test": None if entry["nu"] is None else NullTest.from_json(entry),
            "likelihood_ratio": ratio and Significance.from_json(ratio),
            "scales": tuple(ScaleTest.from_json(scale) for scale in entry["scales"]),
            "notes": tuple(entry["notes"]),
            "details": entry["details"],
        }


@dataclass(frozen=True, kw_only=True)
class ChannelResult(_Result):
    """One channel against pure noise: a large `test.sigma` is a detection of the sky."""

    name: str

    def to_json(self) -> Json:
        return {"name": self.name, **self._shared_json()}

    @classmethod
    def from_json(cls, entry: Json) -> ChannelResult:
        return cls(name=entry["name"], **cls._shared_fields(entry))


@dataclass(frozen=True, kw_only=True)
class PairResult(_Result):
    """The tests of a - r b. `test` is at r = 1, and None if the two cannot be compared.

    `verdict` joins `test`, `scales`, the gain and `low_multipoles`. `noise` is what chi-square
    says of the stated noise. `suspect` is the channel that a diagnosis points to.
    `mending_offsets` are the `offsets` that make a failed pair pass, with the gain if that
    `mends`. `difference` is a filtered map of a - b, and is not in the JSON.
    """

    a: str
    b: str
    method: str | None = None
    threshold_sigma: float = 3.0
    verdict: Verdict | None = None
    calibration: Calibration = Calibration()
    low_multipoles: LowMultipoles | None = None
    mending_offsets: tuple[str, ...] = ()
    scan: Scan | None = None
    noise: NoiseLevel = "unknown"
    suspect: str | None = None
    difference: SkyMap | None = field(default=None, compare=False, repr=False)

    @property
    def consistent(self) -> bool | None:
        """Whether the verdict stays below `threshold_sigma`; None if there was nothing to test."""
        return None if self.verdict is None else self.verdict.sigma < self.threshold_sigma

    def to_json(self) -> Json:
        return {
            "a": self.a,
            "b": self.b,
            "method": self.method,
            "consistent": self.consistent,
            "threshold_sigma": self.threshold_sigma,
            "verdict": self.verdict and asdict(self.verdict),
            "calibration": asdict(self.calibration),
            "low_multipoles": self.low_multipoles and asdict(self.low_multipoles),
            "mending_offsets": list(self.mending_offsets),
            "noise": self.noise,
            "suspect": self.suspect,
            **self._shared_json(),
            "scan": self.scan and asdict(self.scan),
        }

    @classmethod
    def from_json(cls, entry: Json) -> PairResult:
        plain = ("a", "b", "method", "threshold_sigma", "noise", "suspect")
        return cls(
            **{key: entry[key] for key in plain},
            verdict=entry["verdict"] and Verdict(**entry["verdict"]),
            calibration=Calibration(**entry["calibration"]),
            low_multipoles=entry["low_multipoles"] and LowMultipoles(**entry["low_multipoles"]),
            mending_offsets=tuple(entry["mending_offsets"]),
            scan=entry["scan"] and Scan(**entry["scan"]),
            **cls._shared_fields(entry),
        )
