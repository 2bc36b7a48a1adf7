"""Units of frequency, angle and time as tables and headers spell them."""

import logging
import re
import unicodedata
from collections.abc import Callable, Mapping

import numpy as np
from scipy import constants

from cmbmerge.arrays import Vector
from cmbmerge.errors import InputError

log = logging.getLogger(__name__)

_GHZ_CM = constants.c * 1e-7


def _spelt(sizes: Mapping[str, float]) -> dict[str, float]:
    return {word: size for words, size in sizes.items() for word in words.split()}


GHZ = _spelt(
    {
        "hz hertz": 1e-9,
        "khz": 1e-6,
        "mhz": 1e-3,
        "ghz": 1.0,
        "thz": 1e3,
        "cm1 1cm icm invcm percm kayser": _GHZ_CM,
        "m1 1m": _GHZ_CM / 100,
    }
)
WAVELENGTH_CM = _spelt(
    {
        "m meter meters metre metres": 100.0,
        "cm": 1.0,
        "mm": 0.1,
        "um mum micron microns micrometer micrometre": 1e-4,
        "nm": 1e-7,
        "angstrom angstroms": 1e-8,
    }
)
DEGREES = _spelt(
    {
        "degrees degree degs deg": 1.0,
        "rad radian radians": 180 / np.pi,
        "arcmin arcmins arcminute arcminutes amin": 1 / 60,
        "arcsec arcsecs arcsecond arcseconds asec": 1 / 3600,
    }
)
SECONDS = _spelt(
    {
        "ns": 1e-9,
        "us": 1e-6,
        "ms msec": 1e-3,
        "seconds second secs sec s": 1.0,
        "min minute minutes": 60.0,
        "h hr hour hours": 3600.0,
        "d day days mjd jd": 86_400.0,
    }
)
BASELINE_WAVELENGTHS = _spelt(
    {"wavelengths wavelength lambda": 1.0, "klambda": 1e3, "mlambda": 1e6}
)
_KNOWN = {*GHZ, *WAVELENGTH_CM, *DEGREES, *SECONDS, "klambda", "mlambda", "db", "%"}
_MARKS = {"'": "arcmin", "\u2032": "arcmin", "''": "arcsec", '"': "arcsec", "\u2033": "arcsec"}
_PURE_NUMBER = {"", "na", "none", "unknown", "1", "dimensionless", "unitless", "au", "arb"}


def unit_key(text: str | None) -> str:
    """A unit without its case, spaces and punctuation: "cm^-1" is cm1, and "/cm" is 1cm."""
    text = _MARKS.get(text or "", text)
    plain = unicodedata.normalize("NFKC", text or "").casefold().replace("\u03bc", "u")
    plain = re.sub(r"^\s*/", "1", plain.replace("percent", "%").replace("\u00b0", "deg"))
    return re.sub(r"[^a-z0-9%]", "", plain)


def is_measure(text: str) -> bool:
    """Whether this spells one of the units here."""
    return unit_key(text) in _KNOWN


def is_pure_number(text: str | None) -> bool:
    """Whether a column with this for its unit has none."""
    key = unit_key(text)
    return key in _PURE_NUMBER or key.startswith(("arbitrary", "norm", "rel", "linear"))


def is_spectral(text: str) -> bool:
    """Whether this is a unit of frequency, wavenumber or wavelength."""
    return unit_key(text) in GHZ or unit_key(text) in WAVELENGTH_CM


def in_ghz(values: Vector, unit: str) -> Vector:
    """Frequencies, from values in a unit that `is_spectral`."""
    key = unit_key(unit)
    if key in GHZ:
        return values * GHZ[key]
    with np.errstate(divide="ignore"):
        return _GHZ_CM / (values * WAVELENGTH_CM[key])


def split_name(name: str, is_unit: Callable[[str], bool]) -> tuple[str, str | None]:
    """The quantity and the unit in a name such as freq_mhz, freqMHz, nu/GHz or "time in ms".

    After a number, as in T_90_GHz, a unit belongs to that number.
    """
    for mark in re.finditer(r"\s+in\s+|[\s_/]+|(?<=[a-z])(?=[A-Z])", name):
        stem, unit = name[: mark.start()], name[mark.end() :]
        if stem and is_unit(unit) and not (stem[-1].isdigit() and is_spectral(unit)):
            return stem, unit
    return name, None


def unit_size(name: str, unit: str | None, sizes: Mapping[str, float], key: str) -> float:
    """The size, among `sizes`, of the unit that a column or its name states; 1 if there is none."""
    if is_pure_number(unit):  # a single letter after a name is too often something else
        unit = split_name(name, lambda text: len(text) > 1 and unit_key(text) in sizes)[1]
    if unit is None:
        return 1.0
    own = next(word for word, size in sizes.items() if size == 1)
    word = unit_key(unit.partition(" (")[0])  # as in "deg (IAU)"
    if word not in sizes:
        raise InputError(f"the column {name} of `{key}` is in {unit}. Give it in {own}.")
    if sizes[word] != 1:
        log.info(f"Column {name} of `{key}`: from {unit} to {own}.")
    return sizes[word]


def stated_in(remark: str, is_unit: Callable[[str], bool], *, of: str = "") -> str | None:
    """The one unit that free text gives as "[deg]", "(deg)", "in deg", "units: deg" or ", deg".

    `of` is a pattern for the word that must come just before. Two different units count as none.
    """
    lead = r"(?:[\[(]|\bin\s|\bunits?\s*(?:[:=]|of\b|are\b|is\b)|,)"
    before = rf"(?:{of})[\s:]*(?:(?:is|are|given)\s+)*" if of else ""
    pattern = rf"{before}{lead}\s*(?=([^\s\[\],;]+))"
    words = (word.rstrip(").") for word in re.findall(pattern, remark, re.IGNORECASE))
    found = {unit_key(word): word for word in words if is_unit(word)}
    return found.popitem()[1] if len(found) == 1 else None
