"""Keys that say how a channel sees the sky."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import Field

from cmbmerge.config.fields import File, Number, OptionalSource, Positive, Values, among
from cmbmerge.config.section import Section, one_of, together

Width = Annotated[Number, Field(ge=0, le=10_800)]

_RESPONSE_KEYS = {
    "single": set(),
    "double": {"throw_arcmin", "angle_deg"},
    "triple": {"throw_arcmin", "angle_deg"},
    "pattern": {"pattern", "angle_deg"},
    "weighted": {"pointings"},
    "interferometer": set(),
}


class RoundBeam(OptionalSource):
    """A Gaussian, or b_l from a file."""

    fwhm_arcmin: Width | None = None

    @classmethod
    def shorthand(cls, value: Any) -> Any:
        if isinstance(value, int | float):
            raise ValueError(f"does not say what {value} is. Write {{fwhm_arcmin: ...}}.")
        return super().shorthand(value)

    @classmethod
    def mistakes(cls, given: dict[str, Any]) -> Iterator[str]:
        yield from one_of(given, "fwhm_arcmin", "file")


class BeamSettings(RoundBeam):
    """A round beam, or an elliptical Gaussian."""

    major_fwhm_arcmin: Annotated[Width, Field(gt=0)] | None = None
    minor_fwhm_arcmin: Annotated[Width, Field(gt=0)] | None = None
    angle_deg: Values | None = None

    @classmethod
    def mistakes(cls, given: dict[str, Any]) -> Iterator[str]:
        yield from one_of(given, "fwhm_arcmin", "file", "major_fwhm_arcmin")
        yield from together(given, "major_fwhm_arcmin", "minor_fwhm_arcmin", "angle_deg")


class ResponseSettings(Section):
    """How each row of a table of pointings is made from the beam."""

    kind: Annotated[
        Literal["single", "double", "triple", "pattern", "weighted", "interferometer"],
        among(*_RESPONSE_KEYS),
    ]
    throw_arcmin: Positive | None = None
    angle_deg: Values | None = None
    pattern: (
        Annotated[tuple[tuple[Number, Number, Number], ...], Field(min_length=1, max_length=10_000)]
        | None
    ) = None
    pointings: File | None = None

    @classmethod
    def shorthand(cls, value: Any) -> Any:
        return {"kind": value} if isinstance(value, str) else value

    @classmethod
    def mistakes(cls, given: dict[str, Any]) -> Iterator[str]:
        kind = str(given.get("kind"))
        if kind in _RESPONSE_KEYS:
            needed, present = _RESPONSE_KEYS[kind], given.keys() - {"kind"}
            yield from (f"`kind: {kind}` needs `{key}`." for key in sorted(needed - present))
            yield from (f"`kind: {kind}` takes no `{key}`." for key in sorted(present - needed))
