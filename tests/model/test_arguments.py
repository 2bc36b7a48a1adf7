"""The library honours or refuses NumPy masks and astropy units, and never drops them."""

import healpy as hp
import numpy as np
import pytest
from astropy import units as u
from astropy.table import Column
from astropy.utils.masked import Masked

import cmbmerge as cm

SKY = np.random.default_rng(1).normal(0, 35, 48)
HIDDEN = np.arange(48) < 5
PIXELS = cm.HealpixPixels(nside=2, frame="galactic")
RESPONSE = cm.Response(pixels=PIXELS, beam=cm.Beam(fwhm_arcmin=3000))
CL = cm.lcdm_spectrum()
MASKED = [
    lambda values: np.ma.array(values, mask=HIDDEN),
    lambda values: Masked(values / 1e3 * u.mK, mask=HIDDEN),
    lambda values: np.ma.array(values / 1e6 * u.K, mask=HIDDEN),
    lambda values: hp.ma(np.where(HIDDEN, hp.UNSEEN, values)),
]


def channel(name="a", **fields):
    plain = {"data": SKY, "response": RESPONSE, "noise": cm.WhiteNoise(np.full(48, 100.0))}
    return cm.Channel(name=name, **plain | fields)


def from_map(values=SKY, **keys):
    plain = {"sigma_uk": 10, "fwhm_arcmin": 3000, "frame": "galactic"}
    return cm.healpix_channel("a", values, **plain | keys)


@pytest.mark.parametrize("unit", [u.K, u.mK, u.nK, u.def_unit("mK_CMB")], ids=str)
def test_temperatures_may_be_in_any_unit(unit):
    size = u.Unit(str(unit).removesuffix("_CMB")).to(u.uK)
    values, variance = SKY / size * unit, 100 / size**2 * unit**2
    made = [
        from_map(values, sigma_uk=10 / size * unit),
        from_map(Column(SKY / size, unit=unit)),
        from_map(list(values)),
        channel(data=values, noise=cm.WhiteNoise(np.ones(48) * variance)),
        channel(noise=cm.DenseNoise(np.eye(48) * variance)),
    ]
    for each in made:
        assert type(each.data) is np.ndarray
        np.testing.assert_allclose([each.data, each.noise.diagonal()], [SKY, np.full(48, 100)])


def test_angles_frequencies_and_spectra_keep_their_units():
    made = from_map(fwhm_arcmin=50 * u.deg, frequency_ghz=9e10 * u.Hz)
    assert (made.response.beam.fwhm_arcmin, made.frequency_ghz) == pytest.approx((3000, 90))
    plain, kelvin = (cm.against_noise(made, cl) for cl in (CL, CL / 1e12 * u.K**2))
    assert kelvin.likelihood_ratio.nu == pytest.approx(plain.likelihood_ratio.nu)


@pytest.mark.parametrize("masked", MASKED)
def test_a_mask_is_honoured_or_refused(masked):
    wild = np.where(HIDDEN, 5e3 + SKY, SKY)
    np.testing.assert_allclose(from_map(masked(wild)).data, SKY[5:])
    assert from_map(sigma_uk=masked(np.full(48, 10.0))).size == 43
    with pytest.raises(cm.InputError, match="masked"):
        channel(data=masked(wild))
    signal = np.exp(-(np.subtract.outer(np.arange(48), np.arange(48)) ** 2) / 50)
    right = cm.null_buster(SKY[5:], np.full(43, 900), signal[5:, 5:], offsets=np.ones(43))
    noise = np.full(48, 900) * u.uK**2
    found = cm.null_buster(masked(wild), noise, signal, offsets=np.ones(48))
    assert (found.nu, found.dof) == pytest.approx((right.nu, right.dof))


def test_fill_values_are_left_out_as_they_are_from_a_file(caplog):
    values = np.where(HIDDEN, -32768, SKY)
    assert from_map(values).size == 43
    assert "-32768" in caplog.text
    assert from_map(values, blank=[]).size == 48
    assert from_map(SKY * u.mK, blank=SKY[7]).size == 47


@pytest.mark.filterwarnings("ignore::astropy.units.UnitsWarning")
@pytest.mark.parametrize(("unit", "size"), [("muK", 1), ("mK, thermodynamic", 1e3), ("unknown", 1)])
def test_a_column_may_have_a_unit_as_archives_spell_it(unit, size):
    np.testing.assert_allclose(from_map(Column(SKY / size, unit=unit)).data, SKY)


def test_a_channel_that_was_made_with_fill_values_is_warned_of(caplog):
    cm.against_noise(channel(data=np.where(HIDDEN, -32768, SKY)), CL)
    assert "5 data, such as -32768" in caplog.text


def test_a_templates_multipoles_may_be_floats_without_end():
    tests = [
        cm.against_noise(channel(), CL, cm.Options(template=cm.Template(multipoles=pair))).test
        for pair in ((3.0, np.inf), (3, 10_000))
    ]
    assert tests[0] == tests[1]


def test_lists_and_integers_are_taken():
    made = channel(data=list(range(48)), noise=cm.WhiteNoise([4] * 48))
    np.testing.assert_allclose(cm.combine([made]).map.values, np.arange(48))
    assert from_map([None, *SKY[1:]]).size == 47


INDEFINITE = 100 * (np.eye(48) + 1.5 * np.eye(48)[::-1])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: from_map(SKY * u.MJy / u.sr), "MJy / sr, which is not a multiple of uK"),
        (lambda: from_map(SKY * u.def_unit("uK_RJ")), "uK_RJ"),
        (lambda: from_map(np.array([SKY] * 3)), r"shape \(3, 48\)"),
        (lambda: from_map(SKY + 1j), "complex"),
        (lambda: from_map(None), "real numbers, not NoneType"),
        (lambda: from_map(fwhm_arcmin=[5, 6]), "one number"),
        (lambda: channel(data=np.where(HIDDEN, hp.UNSEEN, SKY)), "UNSEEN"),
        (lambda: channel(noise=np.ones(48)), "WhiteNoise"),
        (lambda: channel(offsets=cm.Offsets(templates=np.ones((2, 48)))), "offsets 2 rows"),
        (lambda: cm.WhiteNoise(np.ones((6, 8))), r"shape \(6, 8\)"),
        (lambda: cm.WhiteNoise(np.ma.array(np.ones(48), mask=HIDDEN)), "masked"),
        (lambda: cm.WhiteNoise(np.ones(48) * u.uK), "not a multiple of uK2"),
        (lambda: cm.DenseNoise(np.ones(48)), "two axes"),
        (lambda: cm.DenseNoise(np.ones((48, 50))), "square"),
        (lambda: cm.SpectralNoise(pixels=PIXELS, depth=[1], spectrum=[0], white=1), "1 depths"),
        (lambda: cm.Offsets(templates=np.full((48, 1), hp.UNSEEN)), "UNSEEN"),
        (lambda: from_map(multipoles=1), r"\(0, 1\)"),
        (lambda: from_map(blank="x"), "`blank` must be real numbers"),
        (lambda: cm.Response(pixels=PIXELS, transfer=[]), "transfer function"),
        (lambda: cm.against_noise(channel(), [[1, 2], [3]]), "rows of one length"),
        (lambda: cm.HealpixPixels(nside="16", frame="galactic"), "not '16'"),
        (lambda: cm.Beam(table=np.ones((9, 4))), r"shape \(9, 4\)"),
        (lambda: cm.Response(pixels=PIXELS, matrix=np.full((3, 48), np.nan)), "not finite"),
        (lambda: cm.Response(pixels=PIXELS, beam=60), "Beam"),
        (lambda: cm.HealpixPixels(nside=2.5, frame="galactic"), "whole number"),
        (lambda: cm.HealpixPixels(nside=2, frame="galactic", index=np.eye(2, dtype=int)), "list"),
        (lambda: cm.Correlation(first="a", second="b", coefficient=30), "-1 to 1"),
        (lambda: cm.Template(pattern=np.ma.array(SKY, mask=HIDDEN)), "masked"),
        (lambda: cm.against_noise(channel(), np.array([CL] * 6)), "shape"),
        (lambda: cm.healpix_map(cm.combine([channel()]).map, np.ones(5)), "5 values"),
        (lambda: cm.combine([channel()], spectrum=np.array([CL] * 6)), "shape"),
    ],
)
def test_what_cannot_be_meant_is_refused_by_cause(call, cause):
    with pytest.raises(cm.InputError, match=cause):
        call()


@pytest.mark.parametrize(
    ("covariance", "cause"),
    [(INDEFINITE, "not positive definite"), (np.triu(INDEFINITE), "not symmetric")],
)
def test_a_bad_covariance_is_blamed_on_its_own_channel(covariance, cause):
    """Even where the other channel's noise would make their sum definite."""
    bad, good = channel("bad", noise=cm.DenseNoise(covariance)), channel(data=SKY[::-1])
    for call in (
        lambda: cm.compare(good, bad, CL),
        lambda: cm.against_noise(bad, CL),
        lambda: cm.combine([good, bad]),
    ):
        with pytest.raises(cm.InputError, match=f"covariance of bad is {cause}"):
            call()


def test_a_covariance_with_a_mode_projected_out_can_be_compared():
    noise, offsets = cm.DenseNoise(100 * (np.eye(48) - 1 / 48)), cm.Offsets(multipoles=(0,))
    other = channel("b", data=SKY + np.random.default_rng(2).normal(0, 14, 48))
    assert cm.compare(channel(noise=noise, offsets=offsets), other, CL).test.dof == 47
