"""The choices of a combination."""

from dataclasses import dataclass, field

from cmbmerge.arrays import Vector
from cmbmerge.errors import InputError
from cmbmerge.model import arguments
from cmbmerge.model.arguments import replace_field
from cmbmerge.model.spectra import lcdm_spectrum


@dataclass(frozen=True, kw_only=True)
class Target:
    """The pixels and beam of the map: by default the sharpest channel's, else `channel`'s.

    `nside` replaces the pixels with HEALPix ones, and `fwhm_arcmin` the beam with a Gaussian.
    """

    nside: int | None = None
    fwhm_arcmin: float | None = None
    channel: str | None = None

    def __post_init__(self) -> None:
        replace_field(self, "fwhm_arcmin", arguments.number, "arcmin")


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """`spectrum` is the C_l in uK^2 of the sky that lies outside the map, and of the Wiener filter.

    `edges` says how that sky is guessed from the map: `predict` by its covariance, which takes a
    dense matrix, or `local` as the map's mean under the beam. Either way the error of the guess
    counts as noise. The other choices are the matrix-free solver's. With `one_pass` it removes
    foregrounds by local weights alone, if all channels cover the target and have no templates.
    """

    spectrum: Vector = field(default_factory=lcdm_spectrum)
    lmax: int | None = None
    target: Target = field(default_factory=Target)
    solver: str = "auto"
    edges: str = "auto"
    simulations: int | None = None
    seed: int = 0
    tolerance: float = 1e-5
    max_iterations: int = 2000
    one_pass: bool = False

    def __post_init__(self) -> None:
        replace_field(self, "spectrum", arguments.spectrum)
        if self.edges not in ("auto", "predict", "local"):
            raise InputError(f"Unknown edges {self.edges!r}. Use auto, predict or local.")
        if self.simulations == 1:
            raise InputError("One simulation cannot give its own error. Use 0, or 2 or more.")
