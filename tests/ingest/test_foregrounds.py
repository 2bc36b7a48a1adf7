from types import SimpleNamespace

import numpy as np
import pytest

from cmbmerge.files.yaml_files import read_yaml
from cmbmerge.ingest.foregrounds import load_foregrounds, save_foregrounds
from cmbmerge.sphere.pixels import HealpixPixels

BANDS = [SimpleNamespace(frequency_ghz=nu, bandpass=None) for nu in (23.0, 60.0, 220.0)]


@pytest.fixture
def loaded(desk):
    def load(components):
        return load_foregrounds(
            desk.config({"c": {"file": "a"}}, foregrounds=components).components
        )

    return load


def test_keys_mean_what_they_say(desk, loaded):
    ell = np.arange(2, 41)
    shape = {"file": desk.table("s.txt", l=ell, dl=7.0 * (ell + 1) / ell**2), "kind": "dl"}
    common = {"reference_ghz": 30, "amplitude": 3}
    sources, table = loaded(
        [
            common | {"name": "a", "law": "point_sources", "index": -2.2, "index_scatter": 0.25},
            common | {"name": "b", "law": "free_free", "spatial_spectrum": shape},
        ]
    )
    assert sources.coherence == 4 and table.coherence == np.inf
    np.testing.assert_allclose(sources.spatial_spectrum(50), 2 * np.pi * 9 / 110)
    expected = 2 * np.pi * 9 / 110 * (np.arange(2, 81) / 10) ** -3
    np.testing.assert_allclose(table.spatial_spectrum(80)[2:], expected)


def test_a_saved_model_can_be_pasted_back(desk, loaded, rng):
    nu, ell = np.geomspace(10, 400, 9), np.arange(30)
    common = {"reference_ghz": 40, "amplitude": 3.5, "slope": -2.4}
    model = loaded(
        [
            common
            | {
                "name": "dust",
                "law": "modified_blackbody",
                "index": "fit",
                "coherence": 3,
                "template": desk.map("t.fits", rng.random(48), coord="C"),
            },
            common
            | {
                "name": "ame",
                "law": "spinning_dust",
                "peak_ghz": 22,
                "latitude_power": 0.7,
                "min_latitude_deg": 12,
            },
            common
            | {
                "name": "odd",
                "law": "table",
                "table": desk.table("e.txt", ghz=nu, t=nu**-2.7),
                "spatial_spectrum": {
                    "file": desk.table("s.txt", l=ell, cl=1 + rng.random(30)),
                    "kind": "cl",
                },
            },
        ]
    )
    save_foregrounds(model, desk.folder / "out" / "model.yaml")
    again = loaded(read_yaml(desk.folder / "out" / "model.yaml")["foregrounds"])
    pixels = HealpixPixels(nside=4, frame="galactic")
    for old, new in zip(model, again, strict=True):
        np.testing.assert_allclose(new.between(BANDS), old.between(BANDS))
        np.testing.assert_allclose(new.spatial_spectrum(60), old.spatial_spectrum(60))
    for old, new in zip(model[:2], again, strict=False):
        np.testing.assert_allclose(new.profile.on(pixels), old.profile.on(pixels), rtol=1e-6)
    save_foregrounds((), desk.folder / "none.yaml")
    assert loaded(read_yaml(desk.folder / "none.yaml")["foregrounds"]) == ()
