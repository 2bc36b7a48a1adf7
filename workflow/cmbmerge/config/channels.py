"""The keys of a channel, which may also stand in its experiment as defaults."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import AfterValidator, Field

from cmbmerge.config.beams import BeamSettings, ResponseSettings, Width, WidthKeys
from cmbmerge.config.fields import (
    Blanks,
    Column,
    ColumnSource,
    Count,
    File,
    FrameName,
    Latitude,
    Name,
    Nside,
    Number,
    Ordering,
    Positive,
    Source,
    among,
)
from cmbmerge.config.noise import NoiseSettings
from cmbmerge.config.section import Section, one_of, suggestion, together
from cmbmerge.model.units import RJ_CONVENTIONS, UNITS, RjConvention, check_frequency

ChannelKind: TypeAlias = Literal["map", "npz", "stored"]
MULTIPOLES = {"monopole": 0, "dipole": 1}


def _band(name: str) -> str:
    if name.lower() == "cmb" or name.lower().endswith("wiener"):
        raise ValueError(f"a band named {name} would overwrite another map. Rename it.")
    return name


def _frequency(frequency_ghz: float) -> float:
    check_frequency(frequency_ghz)
    return frequency_ghz


Frequency = Annotated[Positive, AfterValidator(_frequency)]


class BandpassSettings(Source):
    """A table of frequency and transmission, and its conventions if they are not recognized."""

    convention: (
        Annotated[Literal["intensity", "rayleigh_jeans"], among("intensity", "rayleigh_jeans")]
        | None
    ) = None
    rj_convention: Annotated[RjConvention, among(*RJ_CONVENTIONS)] | None = None


class Columns(Section):
    """Where a table holds what, by name or from 0."""

    value: Column
    x: Column | None = None
    y: Column | None = None
    z: Column | None = None
    lon: Column | None = None
    lat: Column | None = None
    pixel: Column | None = None
    imaginary: Column | None = None
    u: Column | None = None
    v: Column | None = None

    @classmethod
    def mistakes(cls, given: dict[str, Any]) -> Iterator[str]:
        if given.keys() & {"x", "lon", "pixel"}:
            yield from one_of(given, "x", "lon", "pixel")
        yield from together(given, "x", "y", "z")
        yield from together(given, "lon", "lat")
        yield from together(given, "imaginary", "u", "v")


class MaskSettings(ColumnSource):
    """A map, or a column of flags, that is at least `threshold` where data are kept."""

    threshold: Number | None = None

    @classmethod
    def mistakes(cls, given: dict[str, Any]) -> Iterator[str]:
        if not given.keys() & {"file", "column", "hdu"}:
            yield "needs a `file`, or a `column` of the channel's own."


class Disc(Section):
    """A circle on the sky, by default in the channel's frame."""

    lon_deg: Number
    lat_deg: Latitude
    radius_deg: Annotated[Positive, Field(le=180)]
    frame: FrameName | None = None


class Cuts(Section):
    """A datum is kept if it passes every cut."""

    mask: MaskSettings | None = None
    min_abs_latitude_deg: Annotated[Number, Field(ge=0, lt=90)] | None = None
    disc: Disc | None = None
    max_sigma: Positive | None = None


class Offset(ColumnSource):
    """Patterns of unknown amplitude: a multipole, a template, or a constant for each group."""

    multipole: Annotated[str, among(*MULTIPOLES)] | None = None
    per: Column | None = None
    every: Count | None = None

    @classmethod
    def shorthand(cls, value: Any) -> Any:
        if isinstance(value, str):
            if value not in MULTIPOLES:
                mend = suggestion(value, MULTIPOLES)
                raise ValueError(f"{value!r:.60} is unknown. {mend} A template is {{file: ...}}.")
            return {"multipole": value}
        return super().shorthand(value)

    @classmethod
    def mistakes(cls, given: dict[str, Any]) -> Iterator[str]:
        template = next((key for key in ("column", "hdu") if key in given), "file")
        yield from one_of(given, template, "per", "every", "multipole")


class Simulate(WidthKeys):
    """What is true of a simulated map, where the channel's other keys do not say it."""

    sigma: Positive
    depth_ratio: Annotated[Number, Field(ge=1)] = 1.0
    gain: Positive = 1.0
    fwhm_arcmin: Width | None = None
    offset: Number = 0.0


class ChannelKeys(Section):
    """Every key of a channel. Which of them are needed is judged once defaults are filled in."""

    file: File | None = None
    simulate: Simulate | None = None
    column: Column | None = None
    columns: Columns | None = None
    hdu: Column | None = None
    encoding: str | None = None
    blank: Blanks | None = None
    nside: Nside | None = None
    ordering: Ordering | None = None
    frame: FrameName | None = None
    unit: Annotated[str, among(*UNITS)] | None = None
    gain: Positive = 1.0
    frequency_ghz: Frequency | None = None
    bandpass: BandpassSettings | None = None
    band: Annotated[Name, AfterValidator(_band)] | None = None
    beam: BeamSettings | None = None
    pixel_window: bool | Literal["round"] | None = None
    transfer: Source | None = None
    response: ResponseSettings | None = None
    noise: NoiseSettings | None = None
    offsets: Annotated[tuple[Offset, ...], Field(max_length=1000)] = ()
    cuts: Cuts = Field(default_factory=Cuts)
    combine: bool = True


class Experiment(ChannelKeys):
    """Channels, and defaults for them."""

    channels: Annotated[dict[Name, ChannelKeys], Field(min_length=1)]


class ChannelSettings(ChannelKeys):
    """One channel with its experiment's defaults, named `experiment.channel`."""

    name: str
    file: File
    band: str

    @property
    def place(self) -> str:
        """Where the channel stands in the configuration."""
        return f"experiments.{self.name.replace('.', '.channels.', 1)}"

    @property
    def kind(self) -> ChannelKind:
        return kind_of(self.file.path)

    @property
    def files(self) -> list[str]:
        """Every file that ingestion reads."""
        return list(dict.fromkeys(file.path for file in self.find(File)))

    @property
    def fits_noise(self) -> bool:
        return self.noise is not None and self.noise.fit

    def to_json(self) -> dict[str, Any]:
        """All that ingestion needs, which `combine` is not."""
        return {key: value for key, value in super().to_json().items() if key != "combine"}


def kind_of(path: str) -> ChannelKind:
    """What a channel's file holds, by its name: it may not have been downloaded yet."""
    kinds: dict[str, ChannelKind] = {".h5": "stored", ".hdf5": "stored", ".npz": "npz"}
    return kinds.get(Path(path).suffix.lower(), "map")
