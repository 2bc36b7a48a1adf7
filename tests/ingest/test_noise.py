import healpy as hp
import numpy as np
import pytest
from scipy import integrate, special

from cmbmerge.config import Config
from cmbmerge.errors import InputError
from cmbmerge.ingest.channels import ingest
from cmbmerge.ingest.correlations import load_correlations
from cmbmerge.model.channel import cross_noise

AREA = hp.nside2pixarea(8)
SIGMA = np.linspace(3, 9, 768)
CAP = {"disc": {"lon_deg": 0, "lat_deg": 90, "radius_deg": 35}}


def legendre_sum(channel, cl):
    vectors, ell = channel.pixels.vectors(), np.arange(len(cl))
    cosine = np.clip(vectors @ vectors.T, -1, 1)
    return special.eval_legendre(ell, cosine[..., None]) @ ((2 * ell + 1) * cl) / (4 * np.pi)


@pytest.mark.parametrize(
    ("key", "values", "more"),
    [
        ("sigma", SIGMA / 1e3, {}),
        ("variance", SIGMA**2 / 1e6, {}),
        ("ivar", 1e6 / SIGMA**2, {}),
        ("hits", 3000**2 / SIGMA**2, {"sigma0": 3}),
        ("depth_uk_arcmin", SIGMA * hp.nside2resol(8, arcmin=True), {}),
    ],
)
def test_white_forms_agree(desk, sky, key, values, more):
    file = desk.map("a.fits", sky / 1e3, values, column_names=["T", "level"])
    for source, expected in (({"column": "LEVEL"}, SIGMA), (values[0], 3)):
        channel = desk.channel(file, unit="mK_CMB", gain=2, noise={key: source} | more)
        np.testing.assert_allclose(channel.noise.diagonal(), (expected / 2) ** 2)


def test_a_knee_with_a_depth_map(desk, sky):
    noise = {"sigma": desk.map("s.fits", SIGMA), "knee": {"ell": 10, "alpha": 2}}
    channel = desk.channel(desk.map("a.fits", sky), noise=noise, cuts=CAP)
    sigma, excess = SIGMA[channel.pixels.cells], AREA * (10 / np.maximum(np.arange(28), 1)) ** 2
    expected = np.outer(sigma, sigma) * (np.eye(channel.size) + legendre_sum(channel, excess))
    np.testing.assert_allclose(channel.noise.dense(), expected, atol=1e-7)


def test_a_table_is_in_the_channels_unit_or_a_shape_for_its_sigma(desk, sky):
    ell = np.arange(40)
    excess = AREA * 4 * np.maximum(1 - ell / 20, 0)
    table = {"file": desk.table("n.txt", l=ell, cl=(AREA + excess) * 25e-6), "kind": "cl"}
    file = desk.map("a.fits", sky / 1e3)
    for noise, variance in (({}, 25), ({"sigma": 0.002}, 4)):
        channel = desk.channel(file, unit="mK_CMB", noise=noise | {"spectrum": table}, cuts=CAP)
        expected = variance * (np.eye(channel.size) + legendre_sum(channel, excess))
        np.testing.assert_allclose(channel.noise.dense(), expected, atol=1e-7)


def test_a_table_that_ends_while_still_falling_is_refused(desk, sky):
    table = {"file": desk.table("n.txt", l=np.arange(12), cl=1 / np.arange(1, 13)), "kind": "cl"}
    with pytest.raises(InputError, match="ends at l = 11"):
        desk.channel(desk.map("a.fits", sky), noise={"spectrum": table})


def test_smoothed_noise_is_that_of_a_smoothed_map(desk, sky):
    """The exact covariance of white noise after a sum over a real-space kernel."""
    vectors = np.transpose(hp.pix2vec(8, np.arange(768)))
    beam = hp.gauss_beam(np.radians(25), 40) * (2 * np.arange(41) + 1) / (4 * np.pi)
    file, keys = desk.map("a.fits", sky), {"beam": {"fwhm_arcmin": 1500}, "cuts": CAP}
    before = desk.channel(file, noise={"hits": 4, "sigma0": 20, "smoothed": True}, **keys)
    kernel = AREA * np.polynomial.legendre.legval(before.pixels.vectors() @ vectors.T, beam)
    expected = 100 * kernel @ kernel.T
    np.testing.assert_allclose(before.noise.dense(), expected, atol=0.04 * expected.max())
    after = desk.channel(file, noise={"sigma": 5, "smoothed": {"fwhm_arcmin": 1500}}, **keys)
    np.testing.assert_allclose(after.noise.dense(), 25 * expected / expected[0, 0], atol=1.2)
    np.testing.assert_allclose(after.noise.diagonal(), 25)
    assert np.linalg.eigvalsh(after.noise.dense())[0] == pytest.approx(25e-4, rel=0.1)


def test_the_white_share_of_smoothed_noise_can_be_raised(desk, sky):
    noise = {"sigma": 5, "smoothed": {"fwhm_arcmin": 1500}, "white_share": 0.01}
    channel = desk.channel(desk.map("a.fits", sky), noise=noise, cuts=CAP)
    assert np.linalg.eigvalsh(channel.noise.dense())[0] == pytest.approx(0.25, rel=0.1)


def test_smoothing_far_below_the_pixel_leaves_noise_white(desk, sky):
    noise = {"sigma": 5, "smoothed": {"fwhm_arcmin": 20}}
    channel = desk.channel(desk.map("a.fits", sky), noise=noise, cuts=CAP)
    np.testing.assert_allclose(channel.noise.dense(), 25 * np.eye(channel.size), atol=0.1)


def test_noise_to_be_fitted_has_the_shape_of_its_hits(desk, sky):
    noise = {"fit": True, "hits": desk.map("h.fits", SIGMA**-2)}
    channel = desk.channel(desk.map("a.fits", sky), noise=noise)
    assert channel.fitted_with == () and desk.channel("a.fits").fitted_with is None
    level = channel.noise.diagonal() / SIGMA**2
    np.testing.assert_allclose(level, level[0])


def test_a_knee_in_time(desk, rng):
    times = rng.permutation(np.r_[0:30, 50:60]) * 0.2
    file = desk.table(
        "a.txt", lon=times * 5, lat=times, T=50 * rng.standard_normal(40), t=times + 1e9
    )
    noise = {"sigma": 3, "knee": {"hz": 0.4, "alpha": 1.5, "time_s": {"column": "t"}}}
    columns = {"lon": "lon", "lat": "lat", "value": "T"}
    channel = desk.channel(file, frame="galactic", columns=columns, response="single", noise=noise)

    def literal(lag):
        def power(f):
            return (1 + (0.4 / max(f, 1 / 12)) ** 1.5) * np.cos(2 * np.pi * f * lag)

        return 9 * 2 * 0.2 * integrate.quad(power, 0, 2.5, points=[1 / 12], limit=200)[0]

    expected = [literal(t - times[0]) for t in times]
    np.testing.assert_allclose(channel.noise.dense()[0], expected, atol=0.003 * expected[0])


def correlations(config):
    """As a job finds them: from its slice of the configuration."""
    datasets = {name: ingest(settings) for name, settings in config.channels.items()}
    links = load_correlations(Config.from_json(config.subset(channels=list(datasets))), datasets)
    return [dataset.channels[0] for dataset in datasets.values()], links


def test_a_cross_covariance_follows_the_files_rows_units_and_cuts(desk, rng):
    cross, to_nested = 0.2 * rng.standard_normal((192, 48)), hp.nest2ring(4, np.arange(192))
    first = desk.map("a.fits", rng.normal(0, 0.04, 192), nest=True)
    channels = {
        "a": {"file": first, "unit": "mK_CMB", "noise": {"sigma": 0.005}, "cuts": CAP},
        "b": {
            "file": desk.map("b.fits", rng.normal(0, 40, 48)),
            "gain": 2,
            "cuts": {"min_abs_latitude_deg": 30},
        },
    }
    link = {"between": ["e.a", "e.b"], "covariance": desk.array("x.npy", cross[to_nested] / 1e3)}
    (a, b), links = correlations(desk.config(channels, noise_correlations=[link]))
    expected = cross[np.ix_(a.pixels.cells, b.pixels.cells)] / 2
    np.testing.assert_allclose(cross_noise(b, a, links), expected.T)
    for matrix, message in ((cross, "not positive definite"), (cross.T, "has shape")):
        desk.array("x.npy", matrix)
        with pytest.raises(InputError, match=message):
            correlations(desk.config(channels, noise_correlations=[link]))


def test_impossible_coefficients_are_refused(desk, rng):
    channels = {name: {"file": desk.map(f"{name}.fits", rng.normal(0, 40, 48))} for name in "abc"}
    links = [{"between": [f"e.{a}", f"e.{b}"], "coefficient": -0.6} for a, b in ("ab", "bc", "ac")]
    assert len(correlations(desk.config(channels, noise_correlations=links[:2]))[1]) == 2
    with pytest.raises(InputError, match="no noise can have"):
        correlations(desk.config(channels, noise_correlations=links))


def test_a_coefficient_does_not_pair_different_samples(desk, rng):
    keys = {"frame": "galactic", "columns": {"lon": 0, "lat": 1, "value": 2}, "response": "single"}
    channels = {}
    for blank, name in enumerate("ab"):
        data = np.where(np.arange(9) == blank, np.nan, rng.normal(0, 40, 9))
        channels[name] = keys | {
            "file": desk.table(name, lon=np.arange(9), lat=np.arange(9), T=data)
        }
    links = [{"between": ["e.a", "e.b"], "coefficient": 0.5}]
    with pytest.raises(InputError, match="different rows"):
        correlations(desk.config(channels, noise_correlations=links))
