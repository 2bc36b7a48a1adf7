"""Bandpasses: their axes, their conventions and their integrals."""

from types import SimpleNamespace

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table
from scipy import integrate

from cmbmerge.errors import InputError
from cmbmerge.files.bandpasses import read_bandpass, read_bandpass_file
from cmbmerge.files.frequency_tables import read_frequency_table
from cmbmerge.model.foregrounds import Emission, Foreground
from cmbmerge.model.units import Bandpass, to_uk_cmb

GHZ, WEIGHT = np.array([80, 90, 100, 110.0]), np.array([0.1, 0.5, 1, 0.25])
DUST = Emission(law="modified_blackbody", index=1.6, temperature_k=20)


@pytest.fixture
def text(tmp_path):
    def write(*columns, header="", name="t.txt"):
        np.savetxt(tmp_path / name, np.column_stack(columns), header=header)
        return tmp_path / name

    return write


def in_unit(ghz, unit):
    return (ghz * units.GHz).to_value(unit, units.spectral())


@pytest.mark.parametrize("unit", ["Hz", "kHz", "MHz", "GHz", "THz", "cm-1", "mm", "um"])
def test_an_axis_keeps_its_unit_in_every_format(text, tmp_path, rng, unit):
    ghz = np.sort(rng.uniform(1, 1.4, 9)) * 10 ** rng.uniform(0, 3.3)
    axis, weight = in_unit(ghz, unit), rng.uniform(0.1, 1, 9)
    name = {"cm-1": "wavenumber", "mm": "wavelength", "um": "wavelength"}.get(unit, "frequency")
    headers = [
        *(f"{form} t" for form in (f"{name}[{unit}]", f"{name} ({unit})", f"{name}/{unit}")),
        f"{name}_{unit} t",
        f"{name} t\n{unit} -",
        f"Column 1 is the {name} in {unit}, and column 2 the response",
        f"{name.title()} ({unit})   Normalized response",
    ]
    paths = [text(axis, weight, header=h, name=f"{i}.txt") for i, h in enumerate(headers)]
    paths.append(text(weight, axis, header=f"t {name}_{unit}"))
    table = Table({name: axis * units.Unit(unit), "t": weight})
    for suffix, kind in (("ecsv", "ascii.ecsv"), ("tbl", "ascii.ipac"), ("fits", "fits")):
        paths.append(tmp_path / f"a.{suffix}")
        table.write(paths[-1], format=kind)
    paths += [tmp_path / "a.npz", tmp_path / "image.fits"]
    np.savez(paths[-2], **{"t": weight, f"{name}_{unit}": axis})
    fits.writeto(paths[-1], np.array([axis, weight]), fits.Header({"BUNIT": unit}))
    for path in paths:
        bandpass = read_bandpass(path)
        np.testing.assert_allclose(bandpass.frequency_ghz, ghz, err_msg=str(path))
        np.testing.assert_allclose(bandpass.transmission, weight, err_msg=str(path))


def test_decibels_are_converted(text):
    for header in ("nu gain[dB]", "nu S21_dB"):
        bandpass = read_bandpass(text(GHZ, 30 + 10 * np.log10(WEIGHT), header=header))
        np.testing.assert_allclose(bandpass.transmission, WEIGHT)


def test_a_foreground_spectrum_keeps_its_unit(text):
    ghz, t_rj = GHZ * units.GHz, WEIGHT * units.K
    intensity = t_rj.to("MJy/sr", units.brightness_temperature(ghz))
    t_cmb = intensity.to("K", units.thermodynamic_temperature(ghz, 2.7255 * units.K))
    for unit, values in (
        ("uK_RJ", t_rj),
        ("MJy/sr", intensity),
        ("Jy", intensity),
        ("K_CMB", t_cmb),
    ):
        found = read_frequency_table(text(GHZ, values.value, header=f"nu s[{unit}]"))[1]
        np.testing.assert_allclose(found / found[2], WEIGHT)
    with pytest.raises(InputError, match="is in W/m2/um"):
        read_frequency_table(text(GHZ, WEIGHT, header="nu s[W/m2/um]"))


@pytest.mark.parametrize(
    ("columns", "header", "message"),
    [
        ((GHZ * 1e9, WEIGHT), "", "frequency in GHz"),
        ((GHZ, WEIGHT), "wavenumber t", "no stated unit"),
        ((GHZ, WEIGHT), "nu[eV] t", "is in eV"),
        ((GHZ, 10 * WEIGHT - 10), "", "not in dB"),
        ((GHZ, 0 * WEIGHT), "", "runs from 0 to 0"),
        ((GHZ.clip(0, 100), WEIGHT), "", "line 4.*only once"),
        ((GHZ + 60, WEIGHT), "", r"t.txt passes 14.* `frequency_ghz` is 95\. Check"),
        ((GHZ / 29.98, WEIGHT), "", r"\[cm-1\]"),
        ((GHZ * 1e3, WEIGHT), "", r"\[MHz\]"),
    ],
)
def test_tables_that_are_not_this_channels_bandpass(text, columns, header, message):
    with pytest.raises(InputError, match=message):
        read_bandpass(text(*columns, header=header), frequency_ghz=95)


def literal_reading(ghz, weight, power):
    """Dust through a curve that is linear between its rows, times nu^power, by quadrature."""

    def integral(spectrum):
        def integrand(nu):
            return np.interp(nu, ghz, weight) * nu**power * spectrum(nu)

        return integrate.quad(integrand, ghz[0], ghz[-1], points=ghz[1:-1], epsabs=0)[0]

    def cmb(nu):
        x = 0.04799243 * nu / 2.7255
        return nu**2 * x**2 * np.exp(x) / np.expm1(x) ** 2

    return integral(lambda nu: nu**4.6 / np.expm1(0.04799243 * nu / 20)) / integral(cmb)


@pytest.mark.parametrize(("convention", "power"), [("intensity", 0), ("rayleigh_jeans", -2)])
def test_a_coarse_table_is_integrated_as_the_curve_through_its_rows(text, rng, convention, power):
    for rows in (2, 2, 3, 3, 4, 5, 8, 20):
        ghz = np.sort(rng.uniform(1, 1.5, rows)) * 10 ** rng.uniform(0, 2.8)
        weight = rng.uniform(0, 1, rows)
        bandpass = read_bandpass(text(ghz, weight), convention=convention)
        expected = literal_reading(ghz, weight, power)
        assert bandpass.in_cmb_units(DUST.brightness) == pytest.approx(expected, rel=1e-4)


def test_a_top_hat_may_have_upright_edges(text):
    ghz, weight = np.array([0, 70, 80, 80, 120, 120, 130]), np.array([0, 0, 0, 1, 1, 0, 0])
    for step in (1, -1):
        found = read_bandpass(text(ghz[::step], weight[::step])).in_cmb_units(DUST.brightness)
        assert found == pytest.approx(literal_reading([80, 120], [1, 1], 0), rel=1e-5)


@pytest.mark.parametrize(
    ("name", "width", "convention"),
    [
        ("wmap_bandpass_W11_v5.cbp", 3, "rayleigh_jeans"),
        ("bandpass_pa5_f090.txt", 3, "rayleigh_jeans"),
        ("PA3_avg_passband_90_wErr.txt", 3, "rayleigh_jeans"),
        ("bandpass_pa5_f090.txt", 2, "intensity"),
        ("passband_dr6_pa5_f090.dat", 2, "intensity"),
        ("mine.txt", 3, "intensity"),
    ],
)
def test_published_files_are_recognized_and_a_key_overrides(text, name, width, convention):
    path = text(GHZ, *[WEIGHT] * (width - 1), name=name)
    assert read_bandpass_file(path).convention == convention
    np.testing.assert_array_equal(read_bandpass(path, convention="intensity").transmission, WEIGHT)


def test_two_hdus_of_one_name_must_be_alike(tmp_path):
    hdus = [fits.BinTableHDU(Table({"nu": GHZ, "t": WEIGHT**k}), name="B") for k in (1, 1, 2)]
    fits.HDUList([fits.PrimaryHDU(), *hdus[:2]]).writeto(tmp_path / "alike.fits")
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "unlike.fits")
    np.testing.assert_array_equal(
        read_bandpass(tmp_path / "alike.fits", hdu="b").transmission, WEIGHT
    )
    with pytest.raises(InputError, match="Set `hdu:`"):
        read_bandpass(tmp_path / "unlike.fits", hdu="b")


def test_the_library_takes_lists_and_quantities_and_refuses_the_rest():
    for axis in (GHZ.tolist(), GHZ * 1e3 * units.MHz, in_unit(GHZ, "cm-1") / units.cm):
        bandpass = Bandpass(axis, 100 * WEIGHT * units.percent)
        np.testing.assert_allclose([bandpass.frequency_ghz, bandpass.transmission], [GHZ, WEIGHT])
    for axis, weight, message in [
        (GHZ, WEIGHT[:3], "one length"),
        (GHZ[:, None], WEIGHT[:, None], "one axis"),
        (GHZ * units.K, WEIGHT, "not a multiple of GHz"),
        (GHZ, np.ma.masked_less(WEIGHT, 0.2), "masked"),
        (GHZ, np.ma.masked_less(WEIGHT, 0.2) * np.inf, "finite"),
        (GHZ[::-1], WEIGHT, "increasing"),
    ]:
        with pytest.raises(InputError, match=message):
            Bandpass(axis, weight)


def test_the_library_refuses_a_frequency_in_the_infrared_or_outside_its_band():
    dust = Foreground(name="d", emission=DUST, reference_ghz=353, amplitude=1, slope=-2)
    for ghz, bandpass, message in ((25e3, None, "MHz"), (150, Bandpass(GHZ, WEIGHT), "passes")):
        with pytest.raises(InputError, match=message):
            dust.response(SimpleNamespace(frequency_ghz=ghz, bandpass=bandpass))
        with pytest.raises(InputError, match=message):
            to_uk_cmb("MJy/sr", ghz, bandpass)
