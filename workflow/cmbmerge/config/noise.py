"""Keys that describe noise."""

from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, ValidationInfo

from cmbmerge.config.beams import RoundBeam
from cmbmerge.config.fields import (
    Column,
    File,
    Number,
    Positive,
    PositiveValues,
    SpectrumSource,
    Text,
    Values,
)
from cmbmerge.config.section import Section, one_of, together

LEVELS = ("sigma", "variance", "ivar", "hits", "depth_uk_arcmin")


def _smoothing(value: Any, info: ValidationInfo) -> bool | RoundBeam:
    if isinstance(value, bool):
        return value
    return RoundBeam.model_validate(value, context=info.context)


class MatrixSource(Section):
    """An array in a .npy, .npz, FITS or text file."""

    file: File
    key: str | None = None
    hdu: Column | None = None

    @classmethod
    def shorthand(cls, value: Any) -> Any:
        bare = not isinstance(value, dict) or {"url", "sha256", "path"} & value.keys()
        return {"file": value} if bare else value


class Knee(Section):
    """Noise whose power is white (1 + (knee / x)^alpha), x being l or a frequency in time."""

    ell: Positive | None = None
    hz: Positive | None = None
    time_s: Values | None = None
    alpha: Annotated[Positive, Field(le=8)]

    @classmethod
    def mistakes(cls, given: dict[str, Any]) -> Iterator[str]:
        yield from one_of(given, "ell", "hz")
        yield from together(given, "hz", "time_s")


class NoiseSettings(Section):
    """A channel's noise, in the channel's unit."""

    sigma: PositiveValues | None = None
    variance: PositiveValues | None = None
    ivar: PositiveValues | None = None
    hits: PositiveValues | None = None
    sigma0: Positive | None = None
    depth_uk_arcmin: PositiveValues | None = None
    covariance: MatrixSource | None = None
    knee: Knee | None = None
    spectrum: SpectrumSource | None = None
    smoothed: Annotated[
        bool | RoundBeam,
        PlainValidator(_smoothing),
        PlainSerializer(lambda value: value if isinstance(value, bool) else value.to_json()),
    ] = False
    white_share: Annotated[Positive, Field(lt=1)] = 1e-4
    fit: bool = False

    @classmethod
    def shorthand(cls, value: Any) -> Any:
        if value == "fit":
            return {"fit": True}
        if not isinstance(value, dict):
            raise ValueError(f"does not say what {value!r:.40} is. Write {{sigma: ...}}, or `fit`.")
        return value

    @classmethod
    def mistakes(cls, given: dict[str, Any]) -> Iterator[str]:
        given = {key: value for key, value in given.items() if value is not False}
        shapes = [key for key in ("covariance", "knee", "spectrum", "smoothed") if key in given]
        if given.keys() & {*LEVELS, "covariance"} or not given.keys() & {"fit", "spectrum"}:
            yield from one_of(given, *LEVELS, "covariance")
        if len(shapes) > 1:
            yield from one_of(given, *shapes)
        if "white_share" in given and not given.keys() & {"spectrum", "smoothed"}:
            yield "`white_share` goes with `smoothed` or `spectrum`."
        if "sigma0" in given or "fit" not in given:
            yield from together(given, "hits", "sigma0")

    @property
    def level(self) -> tuple[str, Values] | None:
        """Which of `LEVELS` is given, and its values."""
        return next(((key, getattr(self, key)) for key in LEVELS if getattr(self, key)), None)


def _two(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("should be two channels, as in [experiment.one, experiment.two].")
    return value


Pair = Annotated[tuple[Text, Text], BeforeValidator(_two)]


class CorrelationSettings(Section):
    """Noise that two channels share, N12."""

    between: Pair
    coefficient: Annotated[Number, Field(gt=-1, lt=1)] | None = None
    covariance: MatrixSource | None = None

    @classmethod
    def mistakes(cls, given: dict[str, Any]) -> Iterator[str]:
        yield from one_of(given, "coefficient", "covariance")
