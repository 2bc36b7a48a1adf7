import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from cmbmerge.errors import InputError
from cmbmerge.files.maps import read_map

IMAGE = np.arange(12.0 * 20).reshape(12, 20)


def image(path, data=IMAGE, projection="TAN", axes=("RA--", "DEC-"), **cards):
    header = {
        **{"CTYPE1": f"{axes[0]}-{projection}", "CTYPE2": f"{axes[1]}-{projection}"},
        **{"CRPIX1": 10.0, "CRPIX2": 6.5, "CRVAL1": 3.0, "CRVAL2": -40.0},
        **{"CDELT1": -2 / 3, "CDELT2": 2 / 3},
    } | cards
    fits.writeto(path, data, fits.Header([(k, v) for k, v in header.items() if v is not None]))
    return path


@pytest.mark.parametrize(
    "cards",
    [
        {},
        {"projection": "ZEA", "RADESYS": "FK5", "EQUINOX": 2000.0},
        {"projection": "CAR", "CRVAL2": 0.0, "CRPIX2": 70.0},
        {"projection": "CAR", "axes": ("GLON", "GLAT")},
        {"CROTA2": 30.0},
        {"CDELT1": None, "CDELT2": None, "CD1_1": -0.5, "CD1_2": 0.1, "CD2_1": 0.1, "CD2_2": 0.5},
        {"axes": ("DEC-", "RA--")},
        {"CUNIT1": "arcmin", "CUNIT2": "arcmin"},
    ],
)
def test_pixels_lie_where_astropy_puts_them(tmp_path, cards):
    path = image(tmp_path / "a.fits", **cards)
    data = read_map(path)
    row, column = np.divmod(data.values, 20)
    true = WCS(fits.getheader(path)).pixel_to_world(column, row).galactic.cartesian.xyz.value.T
    np.testing.assert_allclose(data.pixels.vectors(), true, atol=2e-7)  # FK5 is 0.03" from ICRS
    np.testing.assert_array_equal(data.pixels.cells_at(true), np.arange(240))


def test_the_grid_depends_only_on_the_geometry(tmp_path):
    grid = read_map(image(tmp_path / "a.fits")).pixels.grid
    spellings = [
        {"data": np.array([IMAGE] * 3, np.float32), "BUNIT": "uK^-2", "RADESYS": "ICRS"},
        {"CDELT1": -0.666666666667, "CDELT2": "0.66666666666667", "LONPOLE": 180.0},
        {"CDELT1": None, "CDELT2": None, "CD1_1": -2 / 3, "CD2_2": 2 / 3, "CUNIT1": "Degree"},
    ]
    for n, cards in enumerate(spellings):
        assert read_map(image(tmp_path / f"{n}.fits", **cards)).pixels.grid == grid
    assert read_map(image(tmp_path / "b.fits", CRPIX1=10.001)).pixels.grid != grid


def test_planes_blanks_and_other_hdus(tmp_path):
    cube = np.array([IMAGE, IMAGE + 1, IMAGE + 2], np.int16)
    path = image(tmp_path / "a.fits", cube, BLANK=7)
    fits.append(path, 1 / (1 + IMAGE), fits.getheader(image(tmp_path / "b.fits", EXTNAME="IVAR")))
    data = read_map(path)
    np.testing.assert_array_equal(data.values, np.where(IMAGE == 7, np.nan, IMAGE).ravel())
    assert data.column(2).values[0] == 2
    np.testing.assert_array_equal(data.column("ivar").values, 1 / (1 + IMAGE.ravel()))
    np.testing.assert_array_equal(read_map(path, hdu=1).values, 1 / (1 + IMAGE.ravel()))
    with pytest.raises(InputError, match="no plane 3"):
        data.column(3)


def test_a_tile_compressed_image(tmp_path):
    header = fits.getheader(image(tmp_path / "a.fits"))
    fits.CompImageHDU(IMAGE.astype(np.int32), header).writeto(tmp_path / "b.fits")
    np.testing.assert_array_equal(read_map(tmp_path / "b.fits").values, IMAGE.ravel())


def test_an_overridden_frame_renames_the_axes(tmp_path, caplog):
    pixels = read_map(image(tmp_path / "a.fits"), frame="galactic").pixels
    assert pixels.same(read_map(image(tmp_path / "b.fits", axes=("GLON", "GLAT"))).pixels)
    assert "states frame equatorial" in caplog.text


def test_corners_off_the_sky_are_left_out(tmp_path):
    data = read_map(image(tmp_path / "a.fits", projection="AIT", CDELT1=-17.0, CDELT2=14.0))
    assert 100 < data.pixels.size < 240
    assert np.isfinite(data.pixels.vectors()).all()
    np.testing.assert_array_equal(data.values, data.pixels.cells)


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"RADESYS": "FK4"}, "FK4"),
        ({"EQUINOX": 1950.0}, "equinox 1950"),
        ({"RADESYS": "FK5", "EQUINOX": "J2015.5"}, "equinox 2015.5"),
        ({"projection": "TAN-SIP"}, "distortions"),
        ({"projection": "XYZ"}, "XYZ"),
        ({"CRPIX1": None}, "CRPIX1"),
        ({"CDELT1": None, "CDELT2": None}, "CDELT1"),
        ({"CDELT2": None}, "CDELT2"),
        ({"CDELT1": 0.0}, "damaged"),
        ({"CTYPE1": "X", "CTYPE2": "Y"}, "no place on the sky"),
        ({"data": np.array([IMAGE] * 3), "CTYPE3": "FREQ"}, "stack of 3 images"),
        ({"projection": "CAR", "CRVAL2": 0.0, "CDELT1": 360 / 19}, "duplicate pixels"),
    ],
)
def test_images_that_cannot_be_placed(tmp_path, cards, message):
    with pytest.raises(InputError, match=message):
        read_map(image(tmp_path / "a.fits", **cards))
