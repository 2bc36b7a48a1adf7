"""Beams, filters and spectra."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from cmbmerge.errors import InputError
from cmbmerge.files.beams import read_beam
from cmbmerge.files.multipoles import read_multipoles
from cmbmerge.files.spectra import check_cmb_spectrum, read_spectrum
from cmbmerge.model.spectra import lcdm_spectrum

ELL = np.arange(61)
BL = hp.gauss_beam(0.05, 60)
CL = lcdm_spectrum()[:61]
DL = CL * ELL * (ELL + 1) / (2 * np.pi)
CLASS = "dimensionless total lensed [l(l+1)/2pi] C_l's\nfor l=2 to 60\n\n 1:l  2:TT  3:EE"


@pytest.fixture
def text(tmp_path):
    def write(*columns, header="", rows=slice(None)):
        np.savetxt(tmp_path / "t.txt", np.column_stack(columns)[rows], header=header)
        return tmp_path / "t.txt"

    return write


def test_beams_from_text(text):
    for columns, header in [
        ((ELL, BL), ""),
        ((BL,), ""),
        ((ELL, BL), "Beam window"),
        ((ELL, BL, 0.01 * BL), "l B_l error"),
        ((0.01 * BL, BL, ELL), "error bl ell"),
        ((ELL, BL**2), "l bl^2"),
    ]:
        np.testing.assert_allclose(read_beam(text(*columns, header=header)).table, BL)
    beam = read_beam(text(ELL, BL, rows=slice(None, 1, -1)))
    np.testing.assert_allclose(beam.values(60), [1, 1, *BL[2:]])


def test_beams_from_fits(tmp_path):
    hp.write_cl(tmp_path / "a.fits", list(hp.gauss_beam(0.05, 60, pol=True).T))
    np.testing.assert_allclose(read_beam(tmp_path / "a.fits").table, BL)
    hdus = [
        fits.BinTableHDU.from_columns([fits.Column("NOMINAL", "61D", array=[BL**k])], name=name)
        for k, name in ((2, "BEAMWF_100X100"), (1, "BEAMWF_143X143"))
    ]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "b.fits")
    np.testing.assert_allclose(read_beam(tmp_path / "b.fits", hdu="beamwf_143x143").table, BL)
    with pytest.raises(InputError, match="`hdu:` to one of 1: BEAMWF_100X100"):
        read_beam(tmp_path / "b.fits")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ((2 * ELL, BL), "line 2: l = 2 follows l = 0"),
        ((ELL + 30, BL), "starts at l = 30"),
        ((ELL * 0.11, BL), "not whole multipoles"),
        ((ELL, BL * 1e-7), "Normalize"),
        ((ELL, np.where(ELL == 4, np.nan, BL)), "line 5"),
        ((ELL + 1, ELL, BL), "counts up by one"),
    ],
)
def test_tables_that_are_no_beam(text, columns, message):
    with pytest.raises(InputError, match=message):
        read_beam(text(*columns))


def test_a_filter_keeps_its_zeros(text):
    transfer = np.clip((ELL - 10) / 20, 0, 1)
    np.testing.assert_array_equal(
        read_multipoles(text(ELL, transfer, rows=slice(2, None))), transfer
    )


def test_spectra_of_every_origin_agree(text, tmp_path):
    for columns, header, options in [
        ((ELL, DL, DL / 50, -DL), "L TT EE TE", {"kind": "dl"}),
        ((ELL, DL), "TT spectrum", {"kind": "dl"}),
        ((ELL, DL / 2.7255e6**2, 0 * DL), CLASS, {}),
        ((ELL, DL), "ell D_l", {}),
        ((ELL, CL / 1e6), "l Cl [mK^2]", {}),
        ((ELL, CL / 1e12), "", {"kind": "cl", "unit": "K2"}),
    ]:
        cl = read_spectrum(text(*columns, header=header, rows=slice(2, None)), **options)
        np.testing.assert_allclose(cl, CL)
    hp.write_cl(tmp_path / "a.fits", [CL, CL / 50, 0 * CL, -CL])
    np.testing.assert_allclose(read_spectrum(tmp_path / "a.fits"), CL)


def test_unclear_spectra(text):
    with pytest.raises(InputError, match="Add `kind:`"):
        read_spectrum(text(ELL, DL, header="L TT"))
    with pytest.raises(InputError, match="negative at l = 2"):
        read_spectrum(text(ELL, -DL), kind="dl")
    with pytest.raises(InputError, match="`column:`"):
        read_spectrum(text(ELL, DL, header="l EE"), kind="dl")


def test_slips_of_kind_and_unit_are_named(caplog):
    for factor in (1, 0.2, 5):
        check_cmb_spectrum(factor * CL, "f")
    assert not caplog.text
    as_dl = CL * 2 * np.pi / np.maximum(ELL * (ELL + 1), 1)
    for cl, message in ((DL, "kind: dl"), (as_dl, "kind: cl"), (CL / 1e12, "in K2")):
        with pytest.raises(InputError, match=message):
            check_cmb_spectrum(cl, "f")


def test_a_beam_is_normalized_to_one_at_the_monopole(text):
    with pytest.raises(InputError, match="`normalize: true`"):
        read_beam(text(ELL, 8e-8 * BL))
    for columns, header, start in [
        ((ELL, 8e-8 * BL), "", 0),
        ((ELL, 8e-8 * BL), "", 2),
        ((ELL, np.where(ELL > 0, 0.9 * BL, 0)), "", 0),
        ((ELL, 400 * BL**2), "l bl^2", 0),
    ]:
        beam = read_beam(text(*columns, header=header, rows=slice(start, None)), normalize=True)
        np.testing.assert_allclose(beam.values(60)[2:], BL[2:])
    with pytest.raises(InputError, match="no b_0"):
        read_beam(text(ELL, -BL), normalize=True)


def test_units_of_windows_are_used_or_refused(text):
    np.testing.assert_allclose(read_multipoles(text(ELL, 100 * BL, header="l t[%]")), BL)
    for header, message in (("theta[arcmin] b", "in arcmin"), ("l b[dB]", "in dB")):
        with pytest.raises(InputError, match=message):
            read_beam(text(ELL, BL, header=header))


@pytest.mark.parametrize(
    "header",
    ["l Cl_mK2", "l Cl(mK^2)", "l Cl[mK^2.sr]", "Units: mK^2\nl Cl", "TT in mK^2, lensed\nl Cl"],
)
def test_a_spectrums_unit_is_found_wherever_it_stands(text, header):
    np.testing.assert_allclose(read_spectrum(text(ELL, CL / 1e6, header=header)), CL)


def test_a_sparse_spectrum_is_interpolated_only_if_it_resolves_the_peaks(text):
    cl = lcdm_spectrum()
    ell = [2]
    while ell[-1] < 8000:  # the longest steps that are allowed
        ell.append(ell[-1] + max(1, min(ell[-1] // 20, 20 if ell[-1] < 4000 else 1000)))
    for rows, tolerance in ((np.array(ell), 1e-2), (np.r_[2:5001, 5100:10001:100], 1e-3)):
        dl = cl[rows] * rows * (rows + 1) / (2 * np.pi)
        found = read_spectrum(text(rows, dl), kind="dl")
        np.testing.assert_allclose(found, cl[: rows[-1] + 1], rtol=tolerance)
    for rows, message in ((np.r_[2:500, 600:2000:100], "at most 20"), (np.r_[40:99], "at l = 40")):
        with pytest.raises(InputError, match=message):
            read_spectrum(text(rows, cl[rows]), kind="cl")
