import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from cmbmerge import store
from cmbmerge.config import validate_config
from cmbmerge.errors import InputError
from cmbmerge.files.yaml_files import parse_yaml
from cmbmerge.inspection import describe_file
from cmbmerge.model.channel import Channel
from cmbmerge.model.dataset import join
from cmbmerge.model.noise import WhiteNoise
from cmbmerge.model.pixels import HealpixPixels
from cmbmerge.model.response import Response


def entry(path):
    return parse_yaml(describe_file(path), "")["experiments"]["my_experiment"]["channels"][
        "my_channel"
    ]


def test_an_entry_is_valid_once_and_only_once_it_is_filled_in(tmp_path, rng):
    path = tmp_path / "é: #1.fits"
    columns = {"column_names": ["I_STOKES", "II_COV"], "column_units": ["Kcmb", "Kcmb^2"]}
    hp.write_map(path, rng.uniform(1, 2, (2, 48)), nest=True, coord="E", **columns)
    assert entry(path) == {
        "file": str(path),
        "column": "I_STOKES",
        "ordering": "nested",
        "unit": "K_CMB",
        "frame": "ecliptic",
        "frequency_ghz": "FILL_IN",
        "beam": {"fwhm_arcmin": "FILL_IN"},
        "noise": {"variance": {"column": "II_COV"}},
        "offsets": ["monopole", "dipole"],
    }
    text = describe_file(path)
    with pytest.raises(InputError, match="frequency_ghz"):
        validate_config(parse_yaml(text, ""))
    validate_config(parse_yaml(text.replace("FILL_IN", "30"), ""))


def test_what_a_file_leaves_open_is_not_filled_in(tmp_path):
    hp.write_map(
        tmp_path / "a.fits", np.arange(12.0), column_units="mK", extra_header=[("FWHM", 1)]
    )
    keys = entry(tmp_path / "a.fits")
    assert {keys["unit"], keys["frame"], keys["beam"]["fwhm_arcmin"]} == {"FILL_IN"}
    (tmp_path / "a.txt").write_text("10 20 3.5\n11 20 4\n")
    assert set(entry(tmp_path / "a.txt")["columns"].values()) == {"FILL_IN"}


def test_the_nside_of_a_table_is_found(tmp_path, rng):
    lon, lat = hp.pix2ang(8, np.arange(100, 140), lonlat=True)
    for shift, nside in ((0, 8), (rng.uniform(0, 3, 40), None)):
        np.savetxt(tmp_path / "a", np.c_[lon + shift, lat, lat, lon], header="glon glat T sigma")
        keys = entry(tmp_path / "a")
        assert (keys.get("nside"), keys["frame"]) == (nside, "galactic")
        assert keys["columns"] == {"lon": "glon", "lat": "glat", "value": "T"}


def test_files_that_are_not_maps(tmp_path):
    ell = np.arange(40)
    np.savetxt(tmp_path / "beam", np.c_[ell, hp.gauss_beam(0.1, 39)])
    np.savetxt(tmp_path / "spectrum", np.c_[ell, 900 + 7 * ell])
    np.savetxt(tmp_path / "bandpass", [[90, 1], [95, 1]], header="freq t")
    fits.writeto(tmp_path / "noise", np.eye(3))
    for key in ("beam", "spectrum", "bandpass", "noise"):
        assert list(parse_yaml(describe_file(tmp_path / key), "")) == [key]
    assert "kind: FILL_IN" in describe_file(tmp_path / "spectrum")
    assert "343.8 arcmin" in describe_file(tmp_path / "beam")


def test_responses_and_stored_data_sets(tmp_path):
    arrays = {"y": [1], "response": [[1, 2]], "noise": [1], "pixels": [0, 1], "nside": 1}
    np.savez(tmp_path / "a.npz", **arrays, unit="uK_RJ")
    assert (entry(tmp_path / "a.npz")["unit"], entry(tmp_path / "a.npz")["frame"]) == (
        "uK_RJ",
        "FILL_IN",
    )
    response = Response(pixels=HealpixPixels(nside=1, frame="galactic"))
    noise = WhiteNoise(np.ones(12))
    channel = Channel(name="a.b", data=np.ones(12), response=response, noise=noise, band="53")
    store.save(join("V", [channel]), tmp_path / "a.h5")
    assert entry(tmp_path / "a.h5") == {"file": str(tmp_path / "a.h5"), "band": "53"}
    assert "a.b: 12 data" in describe_file(tmp_path / "a.h5")
