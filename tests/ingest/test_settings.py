import healpy as hp
import numpy as np
import pytest

from cmbmerge.config import Config
from cmbmerge.config.run import COMBINATION_KEYS, CONSISTENCY_KEYS
from cmbmerge.errors import InputError
from cmbmerge.ingest.settings import combination_settings, consistency_options, load_spectrum
from cmbmerge.model.spectra import lcdm_spectrum


def test_keys_reach_the_methods(desk):
    config = desk.config(
        {"c": {"file": "a"}},
        lmax=50,
        seed=7,
        solver="dense",
        target={"nside": 4, "fwhm_arcmin": 900},
        combination={"edges": "local", "simulations": 9, "tolerance": 1e-4},
        consistency={
            "eigenmodes": {"lambda_max": 0.01},
            "scan": [],
            "scale_edges": [2, 9],
            "threshold_sigma": 4,
            "template": {"multipoles": [5, 20]},
        },
    )
    options = consistency_options(Config.from_json(config.subset(*CONSISTENCY_KEYS)))
    assert (options.lambda_max, options.scan, options.scale_edges) == (0.01, (), (2, 9))
    assert (options.threshold_sigma, options.template.multipoles) == (4, (5, 20))
    settings = combination_settings(Config.from_json(config.subset(*COMBINATION_KEYS)))
    assert (settings.target.nside, settings.target.fwhm_arcmin) == (4, 900)
    assert (settings.edges, settings.simulations, settings.tolerance) == ("local", 9, 1e-4)
    assert all(
        (both.lmax, both.seed, both.solver) == (50, 7, "dense") for both in (options, settings)
    )


def test_a_template_matrix_follows_its_channels_file(desk, rng):
    pattern = rng.standard_normal(48)
    nested = hp.reorder(pattern, r2n=True)
    template = {"matrix": desk.array("s.npy", np.outer(nested, nested)), "channel": "e.c"}
    channel = {"file": desk.map("a.fits", rng.normal(0, 40, 48), nest=True)}
    config = desk.config({"c": channel}, consistency={"template": template})
    found = consistency_options(Config.from_json(config.subset(*CONSISTENCY_KEYS))).template
    np.testing.assert_allclose(found.matrix, np.outer(pattern, pattern))
    assert found.pixels.nside == 2 and len(config.files(*CONSISTENCY_KEYS)) == 2


def test_a_spectrum_in_the_wrong_unit_is_refused(desk):
    ell, cl = np.arange(2, 60), lcdm_spectrum()[2:60]
    source = {
        "file": desk.table("s.txt", l=ell, TT=cl * ell * (ell + 1) / 2e12 / np.pi),
        "kind": "dl",
    }
    config = desk.config({"c": {"file": "a"}}, spectrum=source | {"unit": "K2"})
    np.testing.assert_allclose(load_spectrum(config)[2:], cl)
    with pytest.raises(InputError, match=r"^spectrum: .*unit"):
        load_spectrum(desk.config({"c": {"file": "a"}}, spectrum=source))
