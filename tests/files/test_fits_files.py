"""Every way in which FITS stores a number, its checksums, and cards that contradict the data."""

import gzip

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from cmbmerge.errors import InputError
from cmbmerge.files.maps import read_map

HEALPIX = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": 4, "COORDSYS": "G"}
CAR = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CDELT1": -1.0, "CDELT2": 1.0}
CAR |= {"CRVAL1": 0.0, "CRVAL2": 0.0, "CRPIX1": 8.0, "CRPIX2": 6.0}
FORMS = {"B": "u1", "I": "i2", "J": "i4", "K": "i8", "E": "f4", "D": "f8"}
SKY = np.random.default_rng(1).normal(0, 35, 192)


def write(path, hdu, cards, **options):
    """The cards go in once the data are on disk, so that astropy does not act on them."""
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(path, overwrite=True, **options)
    image = {"disable_image_compression": True, "do_not_scale_image_data": True}
    with fits.open(path, "update", **image) as hdus:
        hdus[1].header.update(cards)
    return path


def table(path, cards=(), **columns):
    forms = {np.dtype(kind): form for form, kind in FORMS.items()}
    made = [fits.Column(name, forms[array.dtype], array=array) for name, array in columns.items()]
    return write(path, fits.BinTableHDU.from_columns(made), HEALPIX | dict(cards))


@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
@pytest.mark.parametrize("layout", ["table", "image", "compressed"])
@pytest.mark.parametrize("kind", FORMS.values())
def test_every_type_and_scaling_gives_the_values_of_the_standard(tmp_path, rng, kind, layout):
    bits = 8 * np.dtype(kind).itemsize
    unsigned = [(1, -128 if kind == "u1" else 2 ** (bits - 1))] if kind[0] != "f" else []
    if layout == "compressed" and kind in ("i8", "f4", "f8"):
        layout = "image"  # Rice compression is for shorter integers
    for scale, zero in [(1, 0), (0.25, -3.5), *unsigned]:
        start = -zero if zero > 0 else 0
        stored = [start + int(k) for k in rng.integers(1, 100, 192)]
        null = stored[7] = start + 120
        expected = [np.nan if k == null else zero + scale * k for k in stored]
        raw, path = np.array(stored, kind), tmp_path / "a.fits"
        if layout == "table":
            table(path, {"TSCAL1": scale, "TZERO1": zero, "TNULL1": null}, T=raw)
        else:
            hdu = (fits.ImageHDU if layout == "image" else fits.CompImageHDU)(raw.reshape(12, 16))
            write(path, hdu, CAR | {"BSCALE": scale, "BZERO": zero, "BLANK": null})
        np.testing.assert_array_equal(read_map(path).values, expected)


def test_the_blanks_of_an_ascii_table(tmp_path):
    column = fits.Column("T", "I6", null="-99", array=np.r_[-99, 0, 1:191])
    path = write(tmp_path / "a.fits", fits.TableHDU.from_columns([column]), HEALPIX)
    np.testing.assert_array_equal(read_map(path).values, np.r_[np.nan, 0, 1:191])


@pytest.mark.parametrize("names", [(None, None), ("T", None), ("T", "T")])
def test_columns_need_no_names(tmp_path, names):
    path = table(tmp_path / "a.fits", A=SKY, B=2 * SKY)
    content = path.read_bytes()
    for i, name in enumerate(names, start=1):
        card = f"TTYPE{i}  = '{name}'" if name else ""
        start = content.index(f"TTYPE{i}".encode())
        content = content[:start] + card.ljust(80).encode() + content[start + 80 :]
    path.write_bytes(content)
    data = read_map(path, column=1)
    np.testing.assert_array_equal([data.column(0).values, data.values], [SKY, 2 * SKY])


def summed(path, hdu, checksum=True):
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(path, checksum=checksum)
    return path


def summed_hdu(layout):
    if layout == "table":
        return fits.BinTableHDU.from_columns(
            [fits.Column("T", "D", array=SKY)], fits.Header(HEALPIX)
        )
    kind = fits.ImageHDU if layout == "image" else fits.CompImageHDU
    return kind(np.round(SKY).astype("i4").reshape(12, 16), fits.Header(CAR))


@pytest.mark.parametrize("checksum", [True, "datasum"])
@pytest.mark.parametrize("layout", ["table", "image", "compressed"])
def test_any_changed_byte_of_the_data_fails_the_checksum(tmp_path, rng, caplog, layout, checksum):
    path = summed(tmp_path / "a.fits", summed_hdu(layout), checksum)
    np.testing.assert_allclose(read_map(path).values, SKY, atol=0.5)
    assert "checksum" not in caplog.text
    whole = path.read_bytes()
    for pack in (bytes, gzip.compress) * 5:
        content = bytearray(whole)
        content[len(whole) - 2880 + rng.integers(200)] ^= 1 << rng.integers(8)
        path.write_bytes(pack(content))
        with pytest.raises(InputError, match=r"a.fits, HDU 1 fails its own checksum.*DATASUM"):
            read_map(path)


def test_an_edited_header_is_read_if_the_data_are_known_to_be_whole(tmp_path, caplog):
    path = summed(tmp_path / "a.fits", summed_hdu("table"))
    path.write_bytes(path.read_bytes().replace(b"'G       '", b"'C       '"))
    assert read_map(path).pixels.frame == "equatorial"
    assert "header has been edited" in caplog.text
    path.write_bytes(path.read_bytes().replace(b"DATASUM =", b"COMMENT  "))
    with pytest.raises(InputError, match="the card CHECKSUM"):
        read_map(path)


@pytest.mark.parametrize(
    ("cards", "rows", "named"),
    [
        ({"INDXSCHM": "EXPLICIT"}, 192, "INDXSCHM = 'EXPLICIT'"),
        ({"INDXSCHM": "SPARSE"}, 192, "INDXSCHM = 'SPARSE'"),
        ({"OBJECT": "PARTIAL"}, 100, "OBJECT = 'PARTIAL'"),
        ({"INDXSCHM": "EXPLICIT", "GRAIN": 4}, 48, "GRAIN = 4"),
        ({"FIRSTPIX": 92, "LASTPIX": 191}, 100, "FIRSTPIX = 92"),
        ({"FIRSTPIX": 0, "LASTPIX": 99}, 100, "LASTPIX = 99"),
        ({"FIRSTPIX": 192, "LASTPIX": 383}, 192, "FIRSTPIX = 192"),
        ({"NSIDE": 8}, 192, "card NSIDE"),
        ({"PIXTYPE": "QUADCUBE"}, 192, "PIXTYPE = 'QUADCUBE'"),
        ({"ORDERING": "SPIRAL"}, 192, "ORDERING = 'SPIRAL'"),
        ({"COORDSYS": "G", "SKYCOORD": "Ecliptic"}, 192, "COORDSYS = 'G' and SKYCOORD"),
    ],
)
def test_a_card_that_cannot_be_followed_is_named(tmp_path, cards, rows, named):
    path = table(tmp_path / "a.fits", cards, T=SKY[:rows], Q=SKY[:rows] / 9)
    with pytest.raises(InputError, match=named):
        read_map(path, column="T")


def test_a_lone_column_is_not_taken_for_pixel_numbers(tmp_path):
    with pytest.raises(InputError, match="INDXSCHM"):
        read_map(table(tmp_path / "a.fits", {"INDXSCHM": "EXPLICIT"}, T=SKY))


def test_pixels_counted_from_one_are_read_with_a_warning(tmp_path, caplog):
    path = table(tmp_path / "a.fits", {"FIRSTPIX": 1, "LASTPIX": 192}, T=SKY)
    np.testing.assert_array_equal(read_map(path).values, hp.read_map(path))
    assert "FIRSTPIX = 1" in caplog.text
