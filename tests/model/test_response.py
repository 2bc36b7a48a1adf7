from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from scipy import sparse

import literal
from cmbmerge.errors import InputError
from cmbmerge.model.beams import Beam
from cmbmerge.model.response import Response, signal_covariance
from cmbmerge.model.spectra import lcdm_spectrum
from cmbmerge.sphere import harmonics
from cmbmerge.sphere.frames import to_angles, to_vectors
from cmbmerge.sphere.pixels import HealpixPixels, Points
from skies import disc, draw_sky, flat_pixels, observe

RNG = np.random.default_rng(0)
PATCH = HealpixPixels(nside=8, frame="galactic", index=disc(8, 30, 40, 25))
BEAM = Beam(fwhm_arcmin=400)
RESPONSES = {
    "whole": Response(pixels=HealpixPixels(nside=2, frame="galactic"), beam=BEAM),
    "patch": Response(pixels=PATCH, beam=BEAM, transfer=np.array([0, 0, 0.3, 0.8, 1])),
    "ecliptic": Response(pixels=replace(PATCH, frame="ecliptic"), beam=BEAM),
    "flat": Response(pixels=flat_pixels("TAN", (5, 7), 4), beam=BEAM),
    "points": Response(
        pixels=Points(
            frame="galactic", directions=to_vectors(*RNG.uniform(0, 60, (2, 9)), "galactic")
        )
    ),
    "dense": Response(pixels=PATCH, matrix=RNG.standard_normal((6, PATCH.size))),
    "sparse": Response(
        pixels=PATCH, matrix=sparse.random_array((6, PATCH.size), density=0.2, rng=RNG)
    ),
}


@pytest.mark.parametrize("response", RESPONSES.values(), ids=RESPONSES)
def test_adjoint(response, rng):
    alm, data = draw_sky(rng, 30), rng.standard_normal(response.size)
    forward = response.apply(alm, "galactic") @ data
    assert harmonics.dot(alm, response.adjoint(data, "galactic", 30)) == pytest.approx(
        forward, 1e-9
    )


@pytest.mark.parametrize("response", RESPONSES.values(), ids=RESPONSES)
def test_signal_covariance_is_equation_cdefeq(response, rng):
    cl, other = lcdm_spectrum()[:41], RESPONSES["patch"]
    expected = literal.signal(response, other, cl)
    literal.assert_close(signal_covariance(response, other, cl), expected, 1e-10)
    vector = rng.standard_normal(other.size)
    alm = harmonics.filtered(other.adjoint(vector, "galactic", 40), cl)
    literal.assert_close(response.apply(alm, "galactic"), expected @ vector, 1e-9)


def test_a_map_is_the_smoothed_sky_averaged_over_each_pixel(rng):
    alm, response = (
        draw_sky(rng, 48),
        Response(pixels=replace(PATCH, nside=16, index=None), beam=BEAM),
    )
    truth = observe(alm, 16, 400)
    assert np.std(response.apply(alm, "galactic") - truth) < 0.02 * np.std(truth)


@pytest.mark.parametrize(("frame", "letter"), [("equatorial", "C"), ("ecliptic", "E")])
def test_frames_agree_with_healpy(frame, letter):
    lon, lat = np.array([10.0, 200, 300]), np.array([-60.0, 5, 70])
    expected = hp.Rotator(coord=[letter, "G"])(lon, lat, lonlat=True)
    assert np.allclose(
        to_angles(to_vectors(lon, lat, frame), "galactic"),
        [expected[0] % 360, expected[1]],
        atol=1e-3,
    )


@pytest.mark.parametrize("pixels", [r.pixels for r in RESPONSES.values()], ids=RESPONSES)
def test_each_centre_lies_in_its_own_pixel(pixels):
    assert np.array_equal(pixels.cells_at(pixels.vectors()), pixels.cells)


def test_a_whole_sky_image_has_the_area_of_the_sphere():
    pixels = flat_pixels("CAR", (36, 72), 5, centre=(0, 0))
    assert pixels.areas().sum() == pytest.approx(4 * np.pi, 1e-3)
    assert np.array_equal(pixels.cells_at(pixels.vectors()), pixels.cells)


def test_a_longitude_of_360_degrees_is_on_the_grid():
    grid = replace(PATCH, index=None)
    assert grid.cells_at(to_vectors(360, 70, "galactic")) == hp.ang2pix(8, 0, 70, lonlat=True)


def test_pixels_out_of_order_are_refused():
    with pytest.raises(InputError, match="increasing"):
        HealpixPixels(nside=2, frame="galactic", index=np.array([3, 1]))


def test_a_tabulated_beam_is_its_gaussian():
    table = hp.gauss_beam(np.radians(400 / 60), 40)
    beam = Beam(table=np.concatenate([[0], table[1:]]))
    assert beam.values(60) == pytest.approx(BEAM.values(60), rel=1e-9)
    assert beam.width_arcmin == pytest.approx(400)
