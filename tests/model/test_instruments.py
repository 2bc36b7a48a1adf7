"""Each instrument against the integral of its real-space beam over a fine healpy map."""

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from cmbmerge.errors import InputError
from cmbmerge.model import instruments
from cmbmerge.model.beams import Beam
from cmbmerge.model.response import Response
from cmbmerge.sphere.frames import to_vectors
from cmbmerge.sphere.pixels import HealpixPixels
from skies import draw_sky

NSIDE, LMAX = 256, 330
LON, LAT = np.array([10.0, 200.0, 310.0]), np.array([20.0, -35.0, 5.0])
ANGLES = np.array([0.0, 30.0, 110.0])
ASTROPY = {"galactic": "galactic", "equatorial": "icrs"}


@pytest.fixture(scope="module")
def sky():
    alm = draw_sky(np.random.default_rng(1), LMAX)
    return alm, hp.alm2map(alm, NSIDE)


def integral(sky, centre, kernel, reach_deg):
    """The sum of kernel(distance, position angle) T over the sum of |kernel|."""
    cells = hp.query_disc(NSIDE, centre.galactic.cartesian.xyz.value, np.radians(reach_deg))
    around = SkyCoord(*hp.pix2ang(NSIDE, cells, lonlat=True), unit="deg", frame="galactic")
    weights = kernel(centre.separation(around).deg, centre.position_angle(around).rad)
    return weights @ sky[1][cells] / np.abs(weights).sum()


def gaussian(major_deg, minor_deg, angle_deg=0):
    def kernel(distance, angle):
        turn = angle - np.radians(angle_deg)
        return 0.5 ** (
            4 * distance**2 * (np.cos(turn) ** 2 / major_deg**2 + np.sin(turn) ** 2 / minor_deg**2)
        )

    return kernel


def centres(frame):
    return SkyCoord(LON, LAT, unit="deg", frame=ASTROPY[frame])


@pytest.mark.parametrize("frame", ASTROPY)
@pytest.mark.parametrize(
    ("pattern", "beams"),
    [
        (instruments.double_pattern(180), [(1.5, 0, 1), (1.5, 180, -1)]),
        (instruments.triple_pattern(120), [(0, 0, 1), (2, 0, -0.5), (2, 180, -0.5)]),
        ([[0, 60, 2], [-60, 0, -0.7]], [(1, 90, 2), (1, 180, -0.7)]),
    ],
)
def test_chopped_beams(sky, frame, pattern, beams):
    from astropy.units import deg

    response = instruments.patterned(
        to_vectors(LON, LAT, frame),
        pattern,
        angle_deg=ANGLES,
        beam=Beam(fwhm_arcmin=90),
        frame=frame,
    )
    expected = [
        sum(
            weight
            * integral(
                sky,
                centre.directional_offset_by((angle + turn) * deg, step * deg),
                gaussian(1.5, 1.5),
                4,
            )
            for step, turn, weight in beams
        )
        for centre, angle in zip(centres(frame), ANGLES, strict=True)
    ]
    np.testing.assert_allclose(response.apply(sky[0], "galactic"), expected, atol=0.05)


def test_weighted_sums_and_repeated_pointings(sky):
    order = [2, 0, 2, 1, 0]
    directions, beam = to_vectors(LON, LAT, "galactic")[order], Beam(fwhm_arcmin=90)
    seen = np.array([integral(sky, c, gaussian(1.5, 1.5), 4) for c in centres("galactic")])[order]
    stream = instruments.single(directions, beam=beam)
    assert stream.pixels.size == 3
    np.testing.assert_allclose(stream.apply(sky[0], "galactic"), seen, atol=0.05)
    rows, weights = np.array([1, 1, 0, 0, 0]), np.array([1, -1, 0.5, 0.2, -0.7])
    response = instruments.weighted(directions, rows, weights, beam=beam)
    expected = np.bincount(rows, weights * seen)
    np.testing.assert_allclose(response.apply(sky[0], "galactic"), expected, atol=0.05)


@pytest.mark.parametrize("frame", ASTROPY)
@pytest.mark.parametrize("major", [1.3, 2, 4])
def test_elliptical_beams(sky, frame, major):
    stream = instruments.single(to_vectors(LON, LAT, frame), beam=Beam(fwhm_arcmin=60), frame=frame)
    response = instruments.elliptical(stream, major_fwhm_arcmin=60 * major, angle_deg=ANGLES)
    expected = [
        integral(sky, centre, gaussian(major, 1, angle), 2.5 * major)
        for centre, angle in zip(centres(frame), ANGLES, strict=True)
    ]
    np.testing.assert_allclose(response.apply(sky[0], "galactic"), expected, atol=0.05)
    assert np.abs(stream.apply(sky[0], "galactic") - expected).max() > 2


def test_an_elliptical_map_keeps_its_pixel_window(sky):
    pixels = HealpixPixels(nside=32, frame="galactic", index=np.arange(3000, 3040))
    round_map = Response(pixels=pixels, beam=Beam(fwhm_arcmin=90))
    nearly = instruments.elliptical(round_map, major_fwhm_arcmin=90.001, angle_deg=10)
    np.testing.assert_allclose(
        nearly.apply(sky[0], "galactic"), round_map.apply(sky[0], "galactic"), atol=0.01
    )


@pytest.mark.parametrize("frame", ASTROPY)
@pytest.mark.parametrize("fields", [[0, 0, 0], [1, 0, 1]])
def test_visibilities(sky, frame, fields):
    uv = np.array([[5.0, 0], [-8, 11], [2, -16]])
    response = instruments.visibilities(
        to_vectors(LON, LAT, frame)[fields], uv, primary_fwhm_arcmin=480, frame=frame
    )

    def fringe(u, v):
        return lambda distance, angle: (
            gaussian(8, 8)(distance, angle)
            * np.exp(
                -2j * np.pi * np.sin(np.radians(distance)) * (u * np.sin(angle) + v * np.cos(angle))
            )
        )

    places = centres(frame)[fields]
    expected = np.array([integral(sky, c, fringe(*b), 18) for c, b in zip(places, uv, strict=True)])
    assert np.abs(expected).min() > 0.3
    np.testing.assert_allclose(
        response.apply(sky[0], "galactic"), [*expected.real, *expected.imag], atol=0.003
    )


def test_baselines_in_the_wrong_unit_are_refused_before_allocating():
    with pytest.raises(InputError, match="wavelengths"):
        instruments.visibilities(np.eye(3)[:1], np.array([[1e6, 0]]), primary_fwhm_arcmin=200)
