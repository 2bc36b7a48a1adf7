"""What the tests return, and its form in consistency.json."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal, Self, TypeAlias

from cmbmerge.model.dataset import SkyMap

Json: TypeAlias = dict[str, Any]
NoiseLevel: TypeAlias = Literal["as_stated", "too_high", "too_low", "fitted", "unknown"]


@dataclass(frozen=True, kw_only=True)
class Significance:
    """A quadratic statistic, `nu` standard deviations above its mean under the null hypothesis.

    `p_value` is the chance of a larger one. It stops at the smallest float, where
    `log10_p_value` goes on. `sigma` is its one-sided Gaussian equivalent. The errors are zero
    where the number is exact.
    """

    nu: float
    p_value: float
    log10_p_value: float
    sigma: float
    nu_error: float = 0.0
    sigma_error: float = 0.0

    @classmethod
    def from_json(cls, entry: Json) -> Self:
        return cls(**{item.name: entry[item.name] for item in fields(cls)})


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

    `sigma` is the significance of a - r b, and `mends` says whether that passes the threshold.
    """

    r: float | None = None
    low: float | None = None
    high: float | None = None
    sigma: float | None = None
    mends: bool | None = None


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

    `noise` is what chi-square says of the stated noise. `suspect` is the channel that a
    diagnosed slip points to. `difference` is a filtered map of a - b, and is not in the JSON.
    """

    a: str
    b: str
    method: str | None = None
    threshold_sigma: float = 3.0
    calibration: Calibration = Calibration()
    scan: Scan | None = None
    noise: NoiseLevel = "unknown"
    suspect: str | None = None
    difference: SkyMap | None = field(default=None, compare=False, repr=False)

    @property
    def consistent(self) -> bool | None:
        """Whether the test stays below `threshold_sigma`; None if there was nothing to test."""
        return None if self.test is None else self.test.sigma < self.threshold_sigma

    def to_json(self) -> Json:
        return {
            "a": self.a,
            "b": self.b,
            "method": self.method,
            "consistent": self.consistent,
            "threshold_sigma": self.threshold_sigma,
            "calibration": asdict(self.calibration),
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
            calibration=Calibration(**entry["calibration"]),
            scan=entry["scan"] and Scan(**entry["scan"]),
            **cls._shared_fields(entry),
        )
