"""From an image's WCS cards to its pixels, with a header that depends only on the geometry."""

import logging
import re
from dataclasses import replace
from typing import Any

import numpy as np

from cmbmerge.errors import InputError
from cmbmerge.files import limits, sky_cards
from cmbmerge.files.fits_files import FitsFile, card_number
from cmbmerge.files.sky_cards import Overrides
from cmbmerge.sphere.frames import Frame
from cmbmerge.sphere.pixels import FlatPixels

log = logging.getLogger(__name__)

_AXES: dict[Frame, tuple[str, str]] = {
    "equatorial": ("RA--", "DEC-"),
    "galactic": ("GLON", "GLAT"),
    "ecliptic": ("ELON", "ELAT"),
}
_NUMBERS = re.compile(
    r"(CRVAL|CRPIX|CDELT|CROTA)[12]|(PC|CD)[12]_[12]|PV[12]_\d+|LONPOLE|LATPOLE|PC00[12]00[12]"
)
_STEPS_PER_DEGREE = 360_000


def axes_frame(cards: dict[str, Any]) -> Frame | None:
    """The frame that the first two axes name, if they are a longitude and a latitude."""
    names = {str(cards.get(f"CTYPE{axis}", "")).upper()[:4] for axis in (1, 2)}
    return next((frame for frame, axes in _AXES.items() if names == set(axes)), None)


def flat_pixels(file: FitsFile, number: int, overrides: Overrides) -> FlatPixels:
    """The pixels of an image HDU that lie on the sky."""
    cards, shape = file.cards(number), file.shapes[number]
    stated = axes_frame(cards)
    if stated is None or len(shape) < 2:
        raise InputError(
            f"{file.path}, HDU {number} is an image whose first two axes are not RA and DEC, GLON "
            "and GLAT, or ELON and ELAT, so it has no place on the sky. Check `hdu`, or its WCS."
        )
    limits.check_shape(shape[-2:], file.path)
    frame = overrides.settle_frame(file.path, stated)
    sky_cards.check_equinox(file.path, frame, cards)
    with file.reading():
        header = _canonical(_wcs(cards, file), frame, shape[-2:], file)
        return _on_sky(FlatPixels(header=header, shape=(shape[-2], shape[-1]), frame=frame), file)


def _wcs(cards: dict[str, Any], file: FitsFile) -> Any:
    from astropy.io import fits
    from astropy.wcs import WCS

    kinds = {f"CTYPE{axis}": str(cards[f"CTYPE{axis}"]).upper().strip() for axis in (1, 2)}
    kind = kinds["CTYPE1"]
    distorted = "CPDIS1" in cards or (kind.endswith("TAN") and "PV2_1" in cards)
    if len(kind) != 8 or kind[5:] in ("TPV", "TNX", "ZPX", "TAB") or distorted:
        raise InputError(
            f"{file.path} has the axis type {kind}: no plain projection, or one with distortions. "
            "Only the standard projections, such as CAR, TAN and ZEA, are read."
        )
    numbers = {key: card_number(cards, key) for key in cards if _NUMBERS.fullmatch(key)}
    missing = [key for key, value in numbers.items() if value is None]
    missing += [key for key in ("CRPIX1", "CRPIX2", "CRVAL1", "CRVAL2") if key not in numbers]
    if not any(re.match(r"CD\d", key) for key in numbers):
        missing += [key for key in ("CDELT1", "CDELT2") if key not in numbers]
    if missing:
        raise InputError(f"{file.path} has no number for {missing[0]}. Complete its WCS.")
    units = {key: str(cards[key]).lower() for key in ("CUNIT1", "CUNIT2") if key in cards}
    units = {key: re.sub(r"^degrees?$", "deg", unit) for key, unit in units.items()}
    wcs = WCS(fits.Header([*kinds.items(), *numbers.items(), *units.items()]), naxis=2, fix=False)
    wcs.wcs.set()
    return wcs


def _rounded(value: float) -> float:
    """One number for all that differ only by the digits that a writer kept."""
    steps = round(value * _STEPS_PER_DEGREE)
    if abs(steps - value * _STEPS_PER_DEGREE) <= 1e-10 * max(abs(steps), 1):
        return steps / _STEPS_PER_DEGREE
    return float(f"{value:.13e}")


def _canonical(wcs: Any, frame: Frame, shape: tuple[int, ...], file: FitsFile) -> str:
    from astropy.io import fits

    w, scale = wcs.wcs, wcs.pixel_scale_matrix
    aligned = np.abs(scale - np.diag(np.diag(scale))).max() < 1e-13 * np.abs(scale).max()
    crpix, crval, step = (list(map(_rounded, part)) for part in (w.crpix, w.crval, np.diag(scale)))
    if aligned and w.ctype[0].endswith("CAR") and w.lng == 0 and crval[1] == 0:
        crpix[0], crval[0] = _within_one_turn(crpix[0], crval[0], step[0], shape[1], file)
        step = [
            _not_past(180, step[0], crpix[0], shape[1]),
            _not_past(90, step[1], crpix[1], shape[0]),
        ]
    numbers = {"LONPOLE": w.lonpole, "LATPOLE": w.latpole}
    text = {"RADESYS": "ICRS"} if frame == "equatorial" else {}
    for i in (0, 1):
        text[f"CTYPE{i + 1}"] = _AXES[frame][i != w.lng] + w.ctype[i][4:]
        text[f"CUNIT{i + 1}"] = "deg"
        numbers |= {f"CRPIX{i + 1}": crpix[i], f"CRVAL{i + 1}": crval[i]}
        numbers |= {} if aligned else {f"PC{i + 1}_{j + 1}": scale[i, j] for j in (0, 1)}
    numbers |= {f"PV{axis}_{index}": value for axis, index, value in w.get_pv()}
    cards: dict[str, Any] = text | {key: _rounded(float(value)) for key, value in numbers.items()}
    cards |= {f"CDELT{i + 1}": step[i] if aligned else 1.0 for i in (0, 1)}
    return fits.Header([("WCSAXES", 2), *sorted(cards.items())]).tostring()


def _not_past(limit: float, step: float, crpix: float, length: int) -> float:
    """A step that rounding cannot carry past a pole or the rim, where wcslib gives no position."""
    reach = max(abs(crpix - 1), abs(length - crpix))
    return (
        float(np.copysign(limit / reach, step)) if abs(reach * abs(step) - limit) < 1e-8 else step
    )


def _within_one_turn(
    crpix: float, crval: float, step: float, width: int, file: FitsFile
) -> tuple[float, float]:
    """Move a CAR reference point that is over 180 degrees from some column, as pixell allows."""
    if (width - 1) * abs(step) > 360 - 1e-6:
        raise InputError(
            f"{file.path} spans more than 360 degrees of longitude, so it has duplicate pixels. "
            "Remove the repeated columns."
        )
    if max(crpix - 1, width - crpix) * abs(step) <= 180 + 1e-9:
        return crpix, crval
    middle = (width + 1) / 2
    return middle, (crval + (middle - crpix) * step) % 360


def _on_sky(pixels: FlatPixels, file: FitsFile) -> FlatPixels:
    """Drop the corners that an all-sky projection leaves empty."""
    height, width = pixels.shape
    left, bottom = np.arange(height) * width, np.arange(width)
    rim = np.unique(np.concatenate([left, left + width - 1, bottom, bottom + left[-1]]))
    if np.isfinite(replace(pixels, index=rim).vectors()).all():
        return pixels
    real = np.concatenate([np.isfinite(part.vectors()[:, 0]) for part in pixels.blocks()])
    if not real.any():
        raise InputError(f"{file.path}: its WCS puts no pixel on the sky. Check its cards.")
    log.info(f"{file.path}: {np.count_nonzero(~real):,} pixels lie outside the projection.")
    return pixels.take(real)
