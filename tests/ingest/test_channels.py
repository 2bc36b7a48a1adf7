import healpy as hp
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits

from cmbmerge import store
from cmbmerge.config import validate_config
from cmbmerge.errors import InputError
from cmbmerge.ingest.channels import ingest
from cmbmerge.model.dataset import join
from cmbmerge.model.response import signal_covariance
from cmbmerge.model.spectra import lcdm_spectrum

LON, LAT = hp.pix2ang(8, np.arange(768), lonlat=True)
SIGMA = 3 + np.abs(LAT) / 20
CUTS = {"min_abs_latitude_deg": 30}
HIGH = np.abs(LAT) > 29.999


def assert_same(channel, sky, kept=HIGH):
    np.testing.assert_array_equal(channel.pixels.cells, np.flatnonzero(kept))
    np.testing.assert_allclose(channel.data, sky[kept], rtol=1e-9)
    np.testing.assert_allclose(channel.noise.diagonal(), SIGMA[kept] ** 2, rtol=1e-9)


JANSKY = units.uK.to(
    units.MJy / units.sr, 1, units.thermodynamic_temperature(100 * units.GHz, 2.7255 * units.K)
)
RJ = (units.MJy / units.sr).to(units.uK, JANSKY, units.brightness_temperature(100 * units.GHz))


@pytest.mark.parametrize(
    ("unit", "per_uk"), [("K_CMB", 1e-6), ("mK_CMB", 1e-3), ("uK_RJ", RJ), ("MJy/sr", JANSKY)]
)
def test_unit_changes_nothing(desk, sky, unit, per_uk):
    file = desk.map("a.fits", sky * per_uk, SIGMA * per_uk)
    keys = {"unit": unit, "frequency_ghz": 100, "noise": {"sigma": {"column": 1}}}
    assert_same(desk.channel(file, column=0, cuts=CUTS, **keys), sky)


def test_gain_divides_data_and_noise(desk, sky):
    file = desk.map("a.fits", 1.2 * sky, 1.2 * SIGMA)
    assert_same(
        desk.channel(file, column=0, gain=1.2, noise={"sigma": {"column": 1}}, cuts=CUTS), sky
    )


def test_ordering_changes_nothing(desk, sky):
    nested = desk.map("a.fits", hp.reorder(sky, r2n=True), nest=True)
    for noise in (
        desk.map("ring.fits", SIGMA),
        desk.array("rows.npy", hp.reorder(SIGMA, r2n=True)),
    ):
        assert_same(desk.channel(nested, noise={"sigma": noise}, cuts=CUTS), sky)


@pytest.mark.parametrize("places", [("lon", "lat"), ("x", "y", "z"), ("pixel",)])
def test_row_order_changes_nothing(desk, sky, rng, places):
    x, y, z = hp.pix2vec(8, np.arange(768))
    scan, template = np.arange(768) // 100, rng.standard_normal(768)
    known = {"lon": LON, "lat": LAT, "x": x, "y": y, "z": z, "pixel": np.arange(768)}
    columns = {key: known[key] for key in places} | {"T": sky, "scan": scan, "pattern": template}
    covariance = np.outer(SIGMA, SIGMA) * 0.5 ** np.abs(np.subtract.outer(*[np.arange(768)] * 2))
    order = rng.permutation(768)
    channel = desk.channel(
        desk.table("a.txt", **{key: values[order] for key, values in columns.items()}),
        columns={key: key for key in places} | {"value": "T"},
        nside=8,
        frame="galactic",
        ordering="ring",
        cuts=CUTS,
        noise={"covariance": desk.array("n.npy", covariance[np.ix_(order, order)])},
        offsets=[{"per": "scan"}, {"column": "pattern"}],
    )
    assert_same(channel, sky)
    np.testing.assert_allclose(channel.noise.dense(), covariance[np.ix_(HIGH, HIGH)])
    expected = np.column_stack([scan[HIGH, None] == np.unique(scan[HIGH]), template[HIGH]])
    np.testing.assert_allclose(channel.offset_columns(), expected)


def test_frame_changes_nothing(desk, sky):
    places = SkyCoord(LON + 1, LAT * 0.99, unit="deg", frame="galactic")
    disc = {"lon_deg": 40, "lat_deg": 40, "radius_deg": 50, "frame": "galactic"}
    found = []
    for frame, name in [
        ("galactic", "galactic"),
        ("equatorial", "icrs"),
        ("ecliptic", "barycentricmeanecliptic"),
    ]:
        angles = places.transform_to(name).spherical
        file = desk.table("a.txt", lon=angles.lon.deg, lat=angles.lat.deg, T=sky)
        channel = desk.channel(file, frame=frame, cuts=CUTS | {"disc": disc})
        order = np.argsort(channel.data)
        covariance = signal_covariance(channel.response, channel.response, lcdm_spectrum()[:40])
        found.append(np.column_stack([channel.data[order], covariance[np.ix_(order, order)]]))
    assert 50 < len(found[0]) < 150
    np.testing.assert_allclose(found[1], found[0], atol=1e-6)
    np.testing.assert_allclose(found[2], found[0], atol=1e-6)


def test_unobserved_pixels(desk, sky):
    values, weight = sky.copy(), SIGMA**-2
    values[[3, 4]], weight[[5, 6]] = (np.nan, hp.UNSEEN), (0, hp.UNSEEN)
    channel = desk.channel(desk.map("a.fits", values), noise={"ivar": desk.map("w.fits", weight)})
    assert_same(channel, sky, ~np.isin(np.arange(768), [3, 4, 5, 6]))


@pytest.mark.parametrize("nside", [2, 8, 32])
def test_a_mask_at_any_nside(desk, sky, rng, nside):
    mask = (rng.random(12 * nside**2) < 0.93).astype(float)
    file = desk.map("m.fits", hp.reorder(mask, r2n=True), nest=True)
    channel = desk.channel(desk.map("a.fits", sky), cuts={"mask": file})
    np.testing.assert_array_equal(channel.pixels.cells, np.flatnonzero(hp.ud_grade(mask, 8) == 1))


def test_a_mask_in_another_frame(desk, sky):
    north = hp.pix2ang(64, np.arange(12 * 64**2), lonlat=True)[1] > 0
    mask = desk.map("m.fits", north.astype(float), coord="C")
    kept = np.isin(
        np.arange(768), desk.channel(desk.map("a.fits", sky), cuts={"mask": mask}).pixels.cells
    )
    declination = SkyCoord(LON, LAT, unit="deg", frame="galactic").icrs.dec.deg
    assert kept[declination > 8].all() and not kept[declination < 2].any()


def test_largest_sigma_is_in_the_channels_unit(desk, sky):
    file = desk.map("a.fits", sky / 1e3, SIGMA / 1e3)
    keys = {"unit": "mK_CMB", "noise": {"sigma": {"column": 1}}, "cuts": {"max_sigma": 0.005}}
    assert_same(desk.channel(file, column=0, **keys), sky, SIGMA <= 5)


def test_a_finer_template_is_averaged(desk, sky, rng):
    template = rng.standard_normal(12 * 32**2)
    offsets = ["dipole", {"file": desk.map("t.fits", template)}, "monopole"]
    columns = desk.channel(desk.map("a.fits", sky), offsets=offsets).offset_columns()
    assert columns.shape == (768, 5)
    np.testing.assert_allclose(columns[:, 4], hp.ud_grade(template, 8))


def test_a_flat_image_with_its_weights_and_a_healpix_mask(desk, rng):
    cards = {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CRVAL1": 10, "CRVAL2": 0}
    header = fits.Header(cards | {"CRPIX1": 1, "CRPIX2": 4.5, "CDELT1": -2.0, "CDELT2": 2.0})
    image, weight = 50 * rng.standard_normal((8, 6)), rng.uniform(0.01, 0.1, (8, 6))
    weight[7] = 0
    fits.writeto(desk.folder / "a.fits", image, header)
    fits.writeto(desk.folder / "w.fits", weight, header)
    north = hp.pix2ang(128, np.arange(12 * 128**2), lonlat=True)[1] > -0.4
    cuts = {"mask": desk.map("m.fits", north.astype(float))}
    channel = desk.channel("a.fits", noise={"ivar": "w.fits"}, cuts=cuts)
    np.testing.assert_allclose(channel.data, image[4:7].ravel())
    np.testing.assert_allclose(channel.noise.diagonal(), 1 / weight[4:7].ravel())


def test_an_npz_channel_loses_the_data_that_see_a_cut(desk, rng):
    pixels, y = np.array([700, 5, 380, 20]), np.array([0.01, 0.02, np.nan, 0.04])
    response = np.array([[1.0, -1, 0, 0], [0, 1, -1, 0], [1, 0, 0, -1], [0, 2, 0, -1]])
    np.savez(
        desk.folder / "a.npz",
        y=y,
        response=response,
        noise=np.arange(1, 5) * 1e-6,
        pixels=pixels,
        nside=8,
        scan=[1, 2, 2, 1],
    )
    keys = {"unit": "mK_CMB", "frame": "galactic", "beam": None, "noise": None}
    channel = desk.channel("a.npz", cuts=CUTS, offsets=[{"per": "scan"}], **keys)
    np.testing.assert_allclose(channel.data, [10, 40])
    np.testing.assert_allclose(channel.noise.diagonal(), [1, 4])
    assert channel.pixels.cells.tolist() == [5, 20, 700] and not channel.response.pixel_window
    np.testing.assert_array_equal(channel.response.matrix, [[-1, 0, 1], [2, -1, 0]])
    assert channel.offset_columns().tolist() == [[1], [1]]


def test_a_round_pixel_window_is_a_filter_and_no_average(desk, sky):
    plain, synthesized = (
        desk.channel(desk.map("a.fits", sky), pixel_window=w) for w in (True, "round")
    )
    assert synthesized.response.window(100) == pytest.approx(plain.response.window(100))
    assert plain.response.pixel_window and not synthesized.response.pixel_window


@pytest.mark.parametrize(
    ("keys", "advised"), [({}, True), ({"columns": {"lon": 0, "lat": 1, "value": 2}}, False)]
)
def test_fitted_noise_is_advised_only_for_pixels(desk, keys, advised):
    with pytest.raises(InputError, match="needs `noise`") as error:
        desk.channel("a.txt", noise=None, **keys)
    assert ("noise: fit" in str(error.value)) is advised


def test_a_transfer_function_keeps_its_zeros(desk, sky):
    table = desk.table("t.txt", l=np.arange(6), transfer=[0, 0, 0, 0.5, 0.9, 1])
    plain, filtered = (desk.channel(desk.map("a.fits", sky), transfer=t) for t in (None, table))
    ratio = filtered.response.window(7) / plain.response.window(7)
    np.testing.assert_allclose(ratio, [0, 0, 0, 0.5, 0.9, 1, 1, 1])


def test_a_stored_set_brings_its_band_and_is_not_counted_twice(desk, sky):
    channel = desk.channel(desk.map("a.fits", sky), band="W")
    store.save(join("W", [channel]), desk.folder / "W.h5")
    experiments = {"old": {"unit": "K_CMB", "channels": {"set": {"file": "W.h5"}}}}
    settings = validate_config({"data_dir": desk.folder, "experiments": experiments}).channels[
        "old.set"
    ]
    assert (settings.band, settings.frequency_ghz) == ("W", 90)
    stored = ingest(settings)
    assert stored.name == "old.set" and stored.channels[0].name == "e.c"
    with pytest.raises(InputError, match="the same data"):
        join("twice", [stored, desk.channel("a.fits", unit="mK_CMB", cuts=CUTS)])


@pytest.mark.parametrize(
    ("scale", "keys", "warning"),
    [
        (1e-3, {"noise": {"sigma": 0.005}}, "unit mistake, by a factor near 1e-3"),
        (1, {"unit": "K_CMB"}, "unit mistake, by a factor near 1e6"),
        (1e-3, {"unit": "mK_CMB"}, "far above the data's own rms"),
        (HIGH, {}, "exactly 0"),
        (1, {"beam": {"fwhm_arcmin": 255}}, "standard deviation"),
        (1, {}, None),
    ],
)
def test_slips_are_warned_of(desk, sky, scale, keys, warning):
    file = desk.map("a.fits", sky * scale, extra_header=[("BMAJ", 10.0)])
    warnings = desk.channel(file, **keys).provenance["warnings"]
    assert [warning in text for text in warnings] == [True] * (warning is not None)


def test_faults_name_their_place_and_cause(desk, sky):
    file, negative = desk.map("a.fits", sky), np.where(np.arange(768) == 9, -1.0, 1.0)
    disc = {"lon_deg": 0, "lat_deg": 0, "radius_deg": 20}
    for keys, message in [
        ({"cuts": CUTS | {"disc": disc}}, r"footprint is empty.*then 0 lie in the `disc`"),
        (
            {"noise": {"sigma": desk.map("s.fits", negative)}},
            "negative variance, the first in row 9",
        ),
        ({"noise": {"ivar": "s.fits"}}, "negative variance"),
        ({"noise": {"sigma": desk.map("fine.fits", np.ones(3072))}}, "same grid"),
        ({"noise": {"sigma": desk.array("short.npy", np.ones(48))}}, "a row for each of the 768"),
        ({"noise": {"covariance": desk.array("c.npy", np.eye(5))}}, "has 5 rows"),
        (
            {"noise": {"covariance": desk.array("d.npy", np.ones((768, 768)))}},
            "not positive definite",
        ),
        ({"cuts": {"mask": file}}, "cuts.mask: .*`threshold`"),
        ({"offsets": [{"every": 1}]}, r"offsets\[0\]: .*fewer groups"),
        ({"offsets": [{"file": desk.map("t.fits", np.where(HIGH, 1, np.nan))}]}, "is blank at"),
        ({"unit": None}, "Add `unit"),
        ({"beam": {"file": "none.txt"}}, "none.txt does not exist"),
    ]:
        with pytest.raises(InputError, match=f"^experiments.e.channels.c: .*{message}"):
            desk.channel(file, **keys)
    with pytest.raises(InputError, match="wrong checksum"):
        desk.channel({"url": "https://example.org/a.fits", "sha256": "0" * 64})


@pytest.mark.parametrize("places", [{"lon": LON, "lat": LAT}, {"pixel": np.arange(768)}])
def test_a_noise_table_with_positions_is_matched_by_them(desk, sky, rng, places):
    order = rng.permutation(768)
    table = desk.table("s.txt", **{key: v[order] for key, v in (places | {"s": SIGMA}).items()})
    assert_same(desk.channel(desk.map("a.fits", sky), noise={"sigma": table}, cuts=CUTS), sky)


def test_a_table_of_samples_with_flags(desk, sky):
    flags = np.arange(768) % 3 > 0
    file = desk.table("a.txt", lon=LON[::-1], lat=LAT[::-1], T=sky, good=flags)
    keys = {"frame": "galactic", "columns": {"lon": 0, "lat": 1, "value": 2}, "response": "single"}
    channel = desk.channel(
        file, cuts={"mask": {"column": "good"}}, offsets=[{"every": 500}], **keys
    )
    np.testing.assert_allclose(channel.data, sky[flags])
    height = channel.response.multipole(1)[:, 2]
    np.testing.assert_allclose(height, np.sin(np.radians(LAT[::-1]))[flags], atol=1e-9)
    np.testing.assert_array_equal(channel.offset_columns()[:, 0], np.flatnonzero(flags) < 500)
