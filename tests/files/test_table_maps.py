import gzip
import tracemalloc

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

from cmbmerge.errors import InputError
from cmbmerge.files.maps import read_map
from cmbmerge.files.units import map_unit, noise_factor

SKY = np.random.default_rng(6).normal(size=192)


def healpix(path, columns=None, *, primary=(), before=(), **cards):
    cards = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": 4, "COORDSYS": "G"} | cards
    table = fits.BinTableHDU.from_columns(columns or [fits.Column("T", "D", array=SKY)], name="SKY")
    table.header.update({key: value for key, value in cards.items() if value is not None})
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary)), *before, table]).writeto(path)
    return path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "carte du ciel é.fits"


@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("suffix", [".fits", ".fits.gz"])
def test_what_healpy_writes(tmp_path, rng, nest, partial, dtype, suffix):
    sky = rng.normal(size=(2, 3072)).astype(dtype)
    sky[:, 100:900] = hp.UNSEEN
    path = tmp_path / f"map{suffix}"
    stored = [hp.reorder(part, r2n=True) for part in sky] if nest else sky
    hp.write_map(path, stored, nest, dtype, coord="E", partial=partial, column_names=["T", "Err"])
    before = path.read_bytes()
    data = read_map(path)
    expected = np.where(sky < -1e30, np.nan, sky)[:, data.pixels.cells]
    assert (data.pixels.frame, data.pixels.size) == ("ecliptic", 2272 if partial else 3072)
    np.testing.assert_array_equal(data.values, expected[0])
    np.testing.assert_array_equal(data.column("ERR").values, expected[1])
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({"COORDSYS": "GALACTIC"}, "galactic"),
        ({"COORDSYS": "E"}, "ecliptic"),
        ({"COORDSYS": "C"}, "equatorial"),
        ({"COORDSYS": "Q"}, "equatorial"),
        ({"COORDSYS": None, "SKYCOORD": "Celestial"}, "equatorial"),
        ({"COORDSYS": None, "primary": [("SKYCOORD", "Galactic")]}, "galactic"),
        ({"NSIDE": "4", "ORDERING": "ring "}, "galactic"),
        ({"NSIDE": None, "ORDERING": None, "primary": [("ORDERING", "RING")]}, "galactic"),
        ({"before": [fits.ImageHDU(np.ones((2, 2)))]}, "galactic"),
    ],
)
def test_header_spellings(path, cards, frame):
    data = read_map(healpix(path, **cards))
    assert data.pixels.grid == ("healpix", 4, frame)
    np.testing.assert_array_equal(data.values, SKY)


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"COORDSYS": None}, "states no frame. Add `frame:`"),
        ({"COORDSYS": "unknown"}, "`frame:`"),
        ({"SKYCOORD": "Ecliptic"}, "`frame:`"),
        ({"COORDSYS": "C", "EQUINOX": 1950.0}, "equinox 1950"),
        ({"ORDERING": None}, "states no ordering. Add `ordering:`"),
        ({"ORDERING": "NUNIQ"}, "multi-order"),
        ({"NSIDE": 8}, "192 pixels, but nside 8 needs 768"),
        ({"INDXSCHM": "SPARSE"}, "sparse indexing"),
    ],
)
def test_nothing_is_guessed(path, cards, message):
    with pytest.raises(InputError, match=f"{path.name}.*{message}"):
        read_map(healpix(path, **cards))


def test_overrides_win_with_a_warning_and_defaults_do_not(path, caplog):
    healpix(path)
    data = read_map(path, hdu="sky", default_frame="ecliptic", default_ordering="nested")
    assert (data.pixels.frame, data.ordering, caplog.text) == ("galactic", "ring", "")
    data = read_map(path, frame="ecliptic", ordering="nested")
    np.testing.assert_array_equal(data.values, hp.reorder(SKY, n2r=True))
    np.testing.assert_array_equal(data.values, SKY[data.order])
    assert data.pixels.frame == "ecliptic"
    assert "states frame galactic" in caplog.text
    assert "states ordering ring" in caplog.text


def test_integers_scaling_and_blanks(path):
    counts = np.arange(192)
    columns = [
        fits.Column("T", "I", null=5, array=counts),
        fits.Column("unsigned", "I", bzero=2**15, array=(counts + 40_000).astype(np.uint16)),
        fits.Column("bad", "E", array=np.where(counts == 3, -999.9, counts)),
        fits.Column("keep", "L", array=counts > 9),
        fits.Column("word", "3A", array=["a"] * 192),
    ]
    healpix(path, columns, BAD_DATA="-999.9")
    with fits.open(path, mode="update") as hdus:
        hdus[1].header.update(TSCAL1=0.5, TZERO1=10.0)
    data = read_map(path)
    np.testing.assert_array_equal(data.values, np.where(counts == 5, np.nan, counts / 2 + 10))
    np.testing.assert_array_equal(data.column(1).values, counts + 40_000)
    np.testing.assert_array_equal(data.column(2).values, np.where(counts == 3, np.nan, counts))
    np.testing.assert_array_equal(data.column(3).values, counts > 9)
    with pytest.raises(InputError, match="does not hold numbers"):
        data.column("word")


def test_no_hits_means_unobserved(path):
    hits = np.arange(192) % 3
    columns = [fits.Column("TEMPERATURE", "D", array=SKY), fits.Column("N_OBS", "E", array=hits)]
    data = read_map(healpix(path, columns, ORDERING="NESTED"))
    np.testing.assert_array_equal(data.values, hp.reorder(np.where(hits, SKY, np.nan), n2r=True))
    np.testing.assert_array_equal(data.column("n_obs").values, hp.reorder(hits, n2r=True))


def test_noise_columns_follow_the_map_and_its_override(path):
    units = {"I_STOKES": "K_CMB", "II_COV": "(K_CMB)^2", "SIGMA": "uK", "W": "mK^-2", "N": None}
    data = read_map(healpix(path, [fits.Column(n, "D", u, array=SKY) for n, u in units.items()]))
    assert map_unit(data, None) == "K_CMB"
    for unit in ("K_CMB", "mK_CMB"):
        assert noise_factor(data.column("II_COV"), "variance", unit) == 1
        assert noise_factor(data.column("SIGMA"), "sigma", unit) == pytest.approx(1e-6)
        assert noise_factor(data.column("W"), "ivar", unit) == pytest.approx(1e6)
        assert noise_factor(data.column("N"), "sigma", unit) == 1
    alone = read_map(path, column="II_COV")
    assert noise_factor(alone, "variance", "uK_CMB") == pytest.approx(1e12)
    assert noise_factor(alone, "variance", "K_RJ", 100.0) == pytest.approx(1.2867**-2, rel=1e-3)
    with pytest.raises(InputError, match=r"II_COV.*\{variance"):
        noise_factor(alone, "sigma", "K_CMB")
    with pytest.raises(InputError, match=r"SIGMA.*\{sigma"):
        noise_factor(data.column("SIGMA"), "variance", "K_CMB")


def test_a_patch_at_high_nside_stays_small(path):
    cells = np.array([3_000_000_000, 7, 2_999_999_999])
    columns = [fits.Column("PIXEL", "K", array=cells), fits.Column("T", "E", array=[1, 2, 3])]
    healpix(path, columns, NSIDE=16384, ORDERING="NESTED", INDXSCHM="EXPLICIT")
    tracemalloc.start()
    data = read_map(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7
    assert dict(zip(data.pixels.cells, data.values, strict=True)) == dict(
        zip(hp.nest2ring(16384, cells), [1, 2, 3], strict=True)
    )


@pytest.mark.parametrize("form", ["pixel", "angles", "radians", "vectors"])
def test_text_rows_in_any_order_are_the_same_map(tmp_path, rng, form):
    cells = rng.permutation(192)[:50]
    lon, lat = hp.pix2ang(4, cells, lonlat=True)
    header, places, options = {
        "pixel": ("pixel", [hp.ring2nest(4, cells)], {"ordering": "nested"}),
        "angles": ("RA Dec", [lon.round(2) - 360 * (lon > 180), lat.round(2)], {}),
        "radians": ("lon[rad] lat[rad]", np.radians([lon, lat]), {}),
        "vectors": ("", hp.pix2vec(4, cells), {"columns": {"x": 0, "y": 1, "z": 2, "value": 3}}),
    }[form]
    np.savetxt(tmp_path / "t", np.column_stack([*places, SKY[cells]]), header=f"{header} T")
    data = read_map(tmp_path / "t", nside=4, frame="equatorial", **options)
    np.testing.assert_array_equal(data.pixels.cells, np.sort(cells))
    np.testing.assert_array_equal(data.values, SKY[np.sort(cells)])


def test_loose_points_keep_their_places_whatever_the_row_order(tmp_path, rng):
    rows = np.column_stack([rng.uniform(0, 360, 20), rng.uniform(-90, 90, 20), np.arange(20)])
    for name, part in (("a", rows), ("b", rows[::-1])):
        np.savetxt(tmp_path / name, part, header="ra dec T")
    a, b = read_map(tmp_path / "a"), read_map(tmp_path / "b")
    assert a.pixels.same(b.pixels)
    np.testing.assert_array_equal(a.at(b.pixels), b.values)
    true = SkyCoord(*rows[a.order, :2].T, unit="deg").galactic.cartesian.xyz.value.T
    np.testing.assert_allclose(a.pixels.vectors(), true, atol=1e-12)


def test_whole_maps_as_bare_arrays(tmp_path):
    np.save(tmp_path / "a.npy", SKY)
    fits.writeto(tmp_path / "a.fits", np.array([SKY, SKY + 1, SKY + 2]))
    for name, column in (("a.npy", None), ("a.fits", 0)):
        data = read_map(tmp_path / name, column=column, frame="galactic", ordering="ring")
        np.testing.assert_array_equal(data.values, SKY)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("pixel T\n3 1\n4 1\n3 2", {"nside": 1}, "duplicate pixel, on line 2 and line 4"),
        ("lon lat T\n0 10 1\n360 10 2", {}, "duplicate pixel"),
        ("pixel T\n12 1", {"nside": 1}, "line 2.*12, which is not a pixel"),
        ("pixel T\n1.5 1", {"nside": 1}, "whole number"),
        ("pixel T\n1 1", {}, "Add `nside:`"),
        ("pixel T\n1 1", {"nside": 3, "ordering": "nested"}, "power of two"),
        ("lon lat T\n10 100 1", {}, "latitude"),
        ("lon lat T\n10 nan 1", {}, "finite"),
        ("lon lat T\n20 20 1", {"nside": 1}, "from the nearest pixel centre"),
        ("x y z T\n1 1 1 1", {}, "unit vector"),
        ("a T\n1 1", {}, "Add `columns:`"),
        ("pixel a b\n1 1 1", {"nside": 1}, "which is the map"),
    ],
)
def test_bad_rows(tmp_path, text, options, message):
    (tmp_path / "t").write_text(text)
    with pytest.raises(InputError, match=message):
        read_map(tmp_path / "t", **{"frame": "galactic", "ordering": "ring"} | options)


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_a_truncated_file_is_refused(path, compress):
    whole = healpix(path).read_bytes()
    for length in (20, 2880, 3000, 5760, 7000):
        path.write_bytes(compress(whole[:length]))
        with pytest.raises(InputError, match=r"truncated|cut short"):
            read_map(path)
    path.write_bytes(gzip.compress(whole)[:-30])
    with pytest.raises(InputError, match="truncated"):
        read_map(path)
