"""Test whether CMB data sets agree, and merge them into one map (Tegmark 1999).

The names below are the library's public surface. Each is imported on first use, so that a job
pays only for what it needs.
"""

from importlib import import_module
from typing import Any

__version__ = "1.0.0"

_HOMES = {
    "consistency": ("Options", "Template", "against_noise", "compare", "null_buster"),
    "combination": ("Target", "combine"),
    "errors": ("CmbmergeError", "ConvergenceError", "InputError", "TooLargeError"),
    "model.beams": ("Beam",),
    "model.channel": ("Channel", "Correlation"),
    "model.dataset": ("DataSet", "SkyMap"),
    "model.foregrounds": ("Emission", "Foreground", "Profile"),
    "model.noise": ("DenseNoise", "SpectralNoise", "WhiteNoise"),
    "model.offsets": ("Offsets",),
    "sphere.pixels": ("HealpixPixels",),
    "model.response": ("Response",),
    "model.healpix_maps": ("healpix_channel", "healpix_map"),
    "model.spectra": ("lcdm_spectrum",),
    "model.units": ("Bandpass",),
    "store": ("load", "save"),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
