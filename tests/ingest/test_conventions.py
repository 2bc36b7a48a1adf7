"""What ingestion takes from a table's units, and what it says that it has assumed."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from astropy import units

from cmbmerge import store
from cmbmerge.consistency import diagnostics
from cmbmerge.consistency.results import Calibration
from cmbmerge.errors import InputError
from cmbmerge.model.dataset import join
from cmbmerge.model.spectra import lcdm_spectrum

AREA = hp.nside2pixarea(8)
CAP = {"disc": {"lon_deg": 0, "lat_deg": 90, "radius_deg": 35}}


def uk_cmb_per_rj(ghz):
    x = 0.04799243 * ghz / 2.7255
    return np.expm1(x) ** 2 / (x**2 * np.exp(x))


def test_conventions_are_named_and_the_stored_bandpass_has_only_its_two_arrays(desk, sky, caplog):
    file, table = desk.map("a.fits", sky), desk.table("b.txt", nu=[80, 100], t=[1, 1])
    assert "conventions" not in desk.channel(file).provenance
    with caplog.at_level("INFO"):
        flat = desk.channel(file, unit="uK_RJ", bandpass=table)
    keys = {"file": table, "convention": "rayleigh_jeans", "rj_convention": "planck"}
    planck = desk.channel(file, unit="uK_RJ", bandpass=keys)
    for channel, words in ((flat, ("intensity", "flat")), (planck, ("rayleigh_jeans", "planck"))):
        first, second = channel.provenance["conventions"]
        assert f"(`convention: {words[0]}`" in first and f"(`rj_convention: {words[1]}`" in second
    assert all(sentence in caplog.text for sentence in flat.provenance["conventions"])
    ghz = np.linspace(80, 100, 2001)
    expected = np.trapezoid((90 / ghz) ** 3) / np.trapezoid(1 / uk_cmb_per_rj(ghz))
    np.testing.assert_allclose(planck.data, sky * expected, rtol=1e-5)
    store.save(join("s", [planck]), desk.folder / "s.h5")
    assert b'rj_convention"' not in (desk.folder / "s.h5").read_bytes()
    stored = store.load(desk.folder / "s.h5").channels[0].bandpass
    np.testing.assert_array_equal(stored.transmission, planck.bandpass.transmission)


def test_plancks_intensity_at_another_frequency_is_doubted(desk, sky, data_dir):
    keys = {"file": str(data_dir / "formats/HFI_RIMO_R3.00.fits"), "hdu": "BANDPASS_F545"}
    file = desk.map("a.fits", sky / 100)
    for ghz, count in ((545, 0), (557, 1)):
        channel = desk.channel(file, unit="MJy/sr", frequency_ghz=ghz, bandpass=keys, noise="fit")
        assert ["refer to 545" in text for text in channel.provenance["warnings"]] == [True] * count


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"beam": {"sigma_arcmin": 100}}, "2.355 times its standard deviation: here 235.48"),
        ({"beam": {"major_sigma_arcmin": 100}}, "2.355"),
        ({"beam": {"sigma": 100}}, "2.355"),
        ({"noise": {"sigma": 1, "smoothed": {"sigma_deg": 2}}}, "2.355"),
        ({"beam": {"fwhm_arcmin": 100, "normalize": True}}, "goes with a `file`"),
        ({"frequency_ghz": 25_000}, "25,000 GHz.*MHz"),
        ({"bandpass": {"file": "b", "convention": "rayleigh"}}, "`rayleigh_jeans`"),
    ],
)
def test_keys_that_would_give_wrong_numbers(desk, keys, message):
    with pytest.raises(InputError, match=message):
        desk.config({"c": {"file": "a.fits", **keys}})


@pytest.mark.parametrize("alpha", [0, 1, 2, 3.5])
def test_noise_with_a_knee_is_continued_below_the_start_of_its_table(desk, rng, alpha):
    file, ell = desk.map("a.fits", rng.normal(0, 40, 12 * 32**2)), np.arange(2, 30_000)
    nl = 1e-2 * (1 + (300 / ell) ** alpha) if alpha else np.full(ell.size, 1e-2)
    rows = np.unique(np.geomspace(40, ell[-1], 200).round()).astype(int) - 2
    whole, late = (
        desk.channel(file, noise={"spectrum": desk.table("n.txt", l=ell[part], cl=nl[part])})
        for part in (slice(200), rows)
    )

    def spectrum(noise):
        if not alpha:
            return noise.variance[:1] * hp.nside2pixarea(32)
        return (noise.spectrum + noise.white * hp.nside2pixarea(32))[2:100]

    np.testing.assert_allclose(spectrum(late.noise), nl[: 98 if alpha else 1], rtol=0.02)
    assert not any("starts at" in text for text in whole.provenance["warnings"])
    assert any("starts at l = 40" in text for text in late.provenance["warnings"])


def test_noise_never_falls_below_its_first_value_or_is_wholly_assumed(desk, sky):
    file, ell = desk.map("a.fits", sky), np.arange(10, 60)
    table = desk.table("n.txt", l=ell, cl=AREA * (1 + (ell / 20) ** 2))
    noise = desk.channel(file, noise={"spectrum": table}).noise
    np.testing.assert_allclose(noise.spectrum[:11] / AREA + noise.white, 1.25)
    with pytest.raises(InputError, match="starts at l = 40, but the pixels"):
        desk.channel(file, noise={"spectrum": desk.table("n.txt", l=ell + 30, cl=1 / ell)})


def test_a_noise_spectrum_is_converted_from_the_unit_that_it_states(desk, sky):
    rj = 1 / uk_cmb_per_rj(353)
    mjy = (rj * units.uK).to_value("MJy/sr", units.brightness_temperature(353 * units.GHz))
    sizes = {"uK_CMB": 1, "mK_RJ": rj / 1e3, "MJy/sr": mjy}
    stated = {f"({unit})^2": size**2 for unit, size in sizes.items()}
    stated |= {"uK_CMB^2.sr": 1, "uK_CMB^2.arcmin^2": (10_800 / np.pi) ** 2}
    for unit, size in sizes.items():
        file = desk.map("a.fits", sky * size)
        for text, factor in stated.items():
            columns = {"l": np.arange(40), f"cl[{text}]": np.full(40, 25 * AREA * factor)}
            noise = {"spectrum": desk.table("n.txt", **columns)}
            channel = desk.channel(file, unit=unit, frequency_ghz=353, noise=noise)
            np.testing.assert_allclose(channel.noise.diagonal(), 25, rtol=1e-5)


def test_times_angles_and_baselines_keep_their_units(desk, rng):
    lon, lat, value, other = rng.uniform(10, 20, (4, 12))
    time, angle = 0.5 * np.arange(12), rng.uniform(0, 180, 12)

    def channel(keys, **more):
        file = desk.table("t.txt", lon=lon, lat=lat, T=value, other=other, **more)
        columns = {"lon": 0, "lat": 1, "value": 2} | keys.get("columns", {})
        found = desk.channel(file, **{"frame": "galactic", **keys, "columns": columns})
        probe = np.cos(9 * found.pixels.vectors()[:, 0])
        return np.append(found.noise.dense(), found.response.mix(probe))

    knee = {"sigma": 5, "knee": {"hz": 0.3, "alpha": 1, "time_s": {"column": 4}}}
    chop = {"kind": "double", "throw_arcmin": 200, "angle_deg": {"column": 4}}
    oval = {"major_fwhm_arcmin": 600, "minor_fwhm_arcmin": 400, "angle_deg": {"column": 4}}
    pairs = {"response": "interferometer", "columns": {"imaginary": 3, "u": 4, "v": 3}}
    for keys, plain, spelt in [
        ({"response": "single", "noise": knee}, time, {"t[ms]": time * 1e3, "t_min": time / 60}),
        ({"response": chop}, angle, {"psi(rad)": np.radians(angle), "psi[']": angle * 60}),
        ({"response": "single", "beam": oval}, angle, {"psi_rad": np.radians(angle)}),
        (pairs, other, {"u[klambda]": other / 1e3}),
    ]:
        expected = channel(keys, plain=plain)
        for name, values in spelt.items():
            np.testing.assert_allclose(channel(keys, **{name: values}), expected, atol=1e-8)
        with pytest.raises(InputError, match="is in m\\. Give it in"):
            channel(keys, **{"x[m]": plain})


@pytest.fixture(scope="module")
def real_sky(data_dir):
    """PySM's foregrounds and a CMB, in uK_CMB at nside 16, as a function of frequency."""
    dust, synchrotron, free = (
        hp.ud_grade(hp.read_map(path, dtype=float), 16) for path in sorted(data_dir.glob("check*"))
    )
    cmb = np.random.default_rng(4).normal(0, 45, dust.size)

    def at(ghz):
        warm = (ghz / 353) ** 2.55 * np.expm1(353 / 408) / np.expm1(ghz / 408)
        rj = dust * warm + synchrotron * (ghz / 30) ** -2.9 + free * (ghz / 30) ** -2.14
        return cmb + rj * uk_cmb_per_rj(ghz)

    return at


@pytest.mark.parametrize("ghz", [1, 5, 23, 100, 217, 353, 545, 857, 3000])
def test_a_slip_of_unit_is_told_at_every_frequency(desk, real_sky, ghz):
    plane = {"disc": {"lon_deg": 30, "lat_deg": 0, "radius_deg": 15}}
    values, cl = real_sky(ghz) / uk_cmb_per_rj(ghz) / 1e3, lcdm_spectrum()[:65]
    keys = {"frequency_ghz": ghz, "beam": {"fwhm_arcmin": 60}}
    keys["noise"] = {"sigma": float(np.median(np.abs(values))) / 30}
    file = desk.map("a.fits", values)
    for cuts in (None, CAP, plane):
        low, right, high = (
            desk.channel(file, unit=unit, cuts=cuts, **keys) for unit in ("uK_RJ", "mK_RJ", "K_RJ")
        )
        assert not right.provenance["warnings"] and diagnostics.implausible_rms(right, cl) is None
        for wrong, power in ((low, -3), (high, 3)):
            assert f"by a factor near 1e{power}" in wrong.provenance["warnings"][0]
            r = 10.0**power
            gain = Calibration(r=r, low=0.99 * r, high=1.01 * r)
            assert diagnostics.wrong_unit(replace(wrong, name="w"), right, cl, gain).suspect == "w"
