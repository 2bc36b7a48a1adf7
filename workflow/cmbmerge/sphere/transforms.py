"""Spherical harmonic synthesis at any pixels, and its exact adjoint, by ducc0."""

from functools import lru_cache
from typing import Any

import ducc0
import numpy as np

from cmbmerge.arrays import Alm, Vector
from cmbmerge.sphere.frames import Frame, to_angles
from cmbmerge.sphere.harmonics import lmax_of
from cmbmerge.sphere.pixels import HealpixPixels, Pixels
from cmbmerge.threads import thread_count

_ACCURACY = 1e-11  # of a transform at positions that do not lie on rings
_MONOPOLE, _DIPOLE = np.sqrt(4 * np.pi), np.sqrt(4 * np.pi / 3)


@lru_cache(maxsize=32)
def _rings(pixels: HealpixPixels) -> tuple[dict[str, Any], int]:
    """The HEALPix rings that hold any of `pixels`, and the length of a map of those rings."""
    rings = pixels.base.sht_info()
    if pixels.index is not None:
        ends = np.searchsorted(rings["ringstart"], pixels.index[[0, -1]], side="right")
        rings = {key: value[ends[0] - 1 : ends[1]] for key, value in rings.items()}
    return rings, int(rings["ringstart"][-1] + rings["nphi"][-1])


@lru_cache(maxsize=16)
def _locations(pixels: Pixels, frame: Frame) -> Vector:
    """Colatitude and longitude of each pixel in `frame`, (n, 2)."""
    angles = (to_angles(block.vectors(), frame) for block in pixels.blocks())
    return np.radians(np.vstack([np.column_stack([90 - lat, lon]) for lon, lat in angles]))


def synthesize(alm: Alm, pixels: Pixels, frame: Frame) -> Vector:
    """Y a: the field whose coefficients in `frame` are `alm`, at the pixels' true centres."""
    options = {"alm": alm[None], "lmax": lmax_of(alm), "spin": 0, "nthreads": thread_count()}
    if isinstance(pixels, HealpixPixels) and pixels.frame == frame:
        values = ducc0.sht.synthesis(**options, **_rings(pixels)[0])[0]
        return values if pixels.index is None else values[pixels.index]
    where = _locations(pixels, frame)
    return ducc0.sht.synthesis_general(**options, loc=where, epsilon=_ACCURACY)[0]


def adjoint(values: Vector, pixels: Pixels, frame: Frame, lmax: int) -> Alm:
    """Y' v, the adjoint of `synthesize` under `harmonics.dot`. It holds no pixel areas."""
    options = {"lmax": lmax, "spin": 0, "nthreads": thread_count()}
    values = np.ascontiguousarray(values, dtype=float)
    if isinstance(pixels, HealpixPixels) and pixels.frame == frame:
        rings, length = _rings(pixels)
        if pixels.index is not None:
            values, observed = np.zeros(length), values
            values[pixels.index] = observed
        return ducc0.sht.adjoint_synthesis(map=values[None], **options, **rings)[0]
    return ducc0.sht.adjoint_synthesis_general(
        map=values[None], **options, loc=_locations(pixels, frame), epsilon=_ACCURACY
    )[0]


def analyse(values: Vector, pixels: Pixels, frame: Frame, lmax: int) -> Alm:
    """By quadrature, the coefficients of a field that is `values` on `pixels`, else 0."""
    return adjoint(pixels.weigh(values * pixels.areas()), pixels, frame, lmax)


def analyse_adjoint(alm: Alm, pixels: Pixels, frame: Frame) -> Vector:
    """The adjoint of `analyse`."""
    values = synthesize(alm, pixels, frame)
    values *= pixels.areas()
    return pixels.weigh(values)


def low_field(amplitudes: Vector, pixels: Pixels) -> Vector:
    """The sum of 1, x, y and z, in the pixels' own frame, with these amplitudes."""
    one, x, y, z = amplitudes
    alm = np.array([_MONOPOLE * one, _DIPOLE * z, _DIPOLE * (1j * y - x) / np.sqrt(2)])
    return synthesize(alm, pixels, pixels.frame)


def low_sums(values: Vector, pixels: Pixels) -> Vector:
    """The adjoint of `low_field`."""
    return low_amplitudes(adjoint(values, pixels, pixels.frame, 1))


def low_amplitudes(alm: Alm) -> Vector:
    """The sums of v times 1, x, y and z, from Y' v to l = 1."""
    equator = np.sqrt(2) * _DIPOLE * alm[2]
    return np.array([_MONOPOLE * alm[0].real, -equator.real, equator.imag, _DIPOLE * alm[1].real])
