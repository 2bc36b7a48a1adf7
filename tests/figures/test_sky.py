"""A picture shows each value where it is on the sky, whatever the pixels."""

import tracemalloc

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from matplotlib.figure import Figure

from cmbmerge.figures import sky, style
from cmbmerge.figures.views import Patch, WholeSky, view_of
from cmbmerge.sphere.frames import to_vectors
from cmbmerge.sphere.pixels import FlatPixels, HealpixPixels, Points
from skies import disc


def patch(nside, lon, lat, radius, frame="galactic"):
    return HealpixPixels(nside=nside, frame=frame, index=np.sort(disc(nside, lon, lat, radius)))


def image(projection, ra, dec, step, shape):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [f"RA---{projection}", f"DEC--{projection}"]
    wcs.wcs.crval, wcs.wcs.cdelt = [ra, dec], [-step, step]
    wcs.wcs.crpix = [shape[1] / 2 + 0.5, shape[0] / 2 + 0.5]
    return FlatPixels(frame="equatorial", header=wcs.to_header_string(), shape=shape)


def drawn(pixels, values, **options):
    axes = Figure().subplots()
    sky.plot_map(axes, pixels, values, **options)
    return axes


def place_of_red(axes):
    """The mean x and y of the image's red pixels."""
    picture = axes.images[0].get_array().astype(int)
    row, column = np.argwhere(picture[..., 0] - picture[..., 2] > 40).mean(axis=0) + 0.5
    left, right, bottom, top = axes.images[0].get_extent()
    return (
        left + (right - left) * column / picture.shape[1],
        bottom + (top - bottom) * row / picture.shape[0],
    )


def tick_at(axis, label):
    return axis.get_ticklocs()[[t.get_text() for t in axis.get_ticklabels()].index(label)]


@pytest.mark.parametrize("frame", ["galactic", "equatorial", "ecliptic"])
def test_whole_sky_puts_a_spot_where_healpy_does(frame):
    values = np.zeros(hp.nside2npix(64))
    values[disc(64, 100, -35, 3)] = 1
    axes = drawn(HealpixPixels(nside=64, frame=frame), values)
    expected = np.sqrt(2) * np.array(hp.projector.MollweideProj().ang2xy(100, -35, lonlat=True))
    assert place_of_red(axes) == pytest.approx(expected, abs=0.01)
    assert axes.get_xlabel().startswith({"equatorial": "Right"}.get(frame, frame.title()))


@pytest.mark.parametrize(
    "pixels",
    [
        patch(256, 0, 0, 5, "equatorial"),
        image("TAN", 0, 0, 0.1, (80, 100)),
        image("CAR", 0, 0, 0.1, (80, 100)),
    ],
    ids=["healpix", "tan", "car"],
)
def test_a_spot_in_a_patch_lies_at_its_labels(pixels):
    spot = SkyCoord(5 - 360, 0, unit="deg").galactic.cartesian.xyz.value
    near = SkyCoord(1, 1, unit="deg").galactic.cartesian.xyz.value
    axes = drawn(pixels, 1.0 * (pixels.vectors() @ near > np.cos(np.radians(0.4))))
    origin = np.array([tick_at(axes.xaxis, "0°"), tick_at(axes.yaxis, "0°")])
    assert np.degrees(place_of_red(axes) - origin) == pytest.approx([-1, 1], abs=0.06)
    east = view_of(pixels).project(spot[None])[0][0]
    assert tick_at(axes.xaxis, "5°") == pytest.approx(east, rel=0.01)


@pytest.mark.parametrize(
    "pixels",
    [patch(16, 30, 90, 20), patch(16, 359, -40, 60, "ecliptic"), patch(2048, 10, 10, 0.1)],
    ids=["pole", "large", "tiny"],
)
def test_a_patch_is_shown_whole_and_with_its_true_area(pixels):
    view = view_of(pixels)
    assert isinstance(view, Patch)
    rows = sky.rows_in(view.raster(400), pixels)
    left, right, bottom, top = view.extent
    assert np.array_equal(np.unique(rows), np.arange(-1, pixels.size))
    assert np.mean(rows >= 0) > 0.3
    area = np.mean(rows >= 0) * (right - left) * (top - bottom)
    assert area == pytest.approx(pixels.size * pixels.area, rel=0.01)


def test_a_flat_image_has_no_ghost_on_the_far_side():
    pixels, view = image("TAN", 40, -30, 0.2, (100, 100)), WholeSky("galactic")
    raster = view.raster(300)
    seen = raster[sky.rows_in(raster, pixels) >= 0]
    assert len(seen) > 100
    assert (seen @ to_vectors(40, -30, "equatorial")[0]).min() > np.cos(np.radians(15))


def test_points_and_far_apart_specks_are_drawn_as_dots():
    ring = to_vectors(np.arange(0, 360, 10.0), np.full(36, 85.0), "equatorial")
    specks = np.union1d(disc(512, 0, 40, 0.3), disc(512, 170, -30, 0.3))
    for pixels in (
        Points(frame="equatorial", directions=ring),
        Points(frame="galactic", directions=ring[:1]),
        HealpixPixels(nside=512, frame="galactic", index=specks),
    ):
        axes = drawn(pixels, np.arange(pixels.size, dtype=float))
        dots = axes.collections[-1]
        assert np.array_equal(dots.get_array(), np.arange(pixels.size))
        assert all(axes.viewLim.contains(*place) for place in dots.get_offsets())


def test_an_empty_map_says_so():
    axes = drawn(HealpixPixels(nside=4, frame="galactic", index=np.zeros(0, int)), np.zeros(0))
    assert "no pixel" in axes.texts[0].get_text()


def test_a_bright_source_does_not_set_the_colours(rng):
    values = rng.standard_normal(3000)
    values[7] = 1e6
    assert 2 < sky.colour_limit(values) < 3


def test_a_planck_size_map_is_never_copied():
    pixels = HealpixPixels(nside=2048, frame="galactic")
    values = np.broadcast_to(1.0, pixels.size)
    tracemalloc.start()
    axes = drawn(pixels, values, signed=False, label=style.MICROKELVIN)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert axes.images and peak < pixels.size  # less than a byte a pixel
