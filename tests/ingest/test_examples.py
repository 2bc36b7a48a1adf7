"""The examples' data are real-space sums over a fine map, so they test each instrument's keys."""

import runpy
import sys
from pathlib import Path

import pytest

from cmbmerge.config import validate_config
from cmbmerge.consistency import compare
from cmbmerge.files.yaml_files import parse_yaml
from cmbmerge.ingest.channels import ingest
from cmbmerge.ingest.correlations import load_correlations
from cmbmerge.ingest.settings import consistency_options, load_spectrum

EXAMPLES = Path(__file__).parents[2] / "config" / "examples"
QUICK = {"scan": [], "scale_edges": []}


@pytest.fixture(scope="module")
def against_reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["make_data.py", str(folder)])
        runpy.run_path(str(EXAMPLES / "make_data.py"), run_name="__main__")

    def results(example, old="", new=""):
        text = (EXAMPLES / f"{example}.yaml").read_text()
        assert old in text
        content = parse_yaml(text.replace(old, new), example)
        content["consistency"] = content.get("consistency", {}) | QUICK
        config = validate_config(content | {"data_dir": folder})
        sets = {name: ingest(settings) for name, settings in config.channels.items()}
        assert old or not any(s.channels[0].provenance["warnings"] for s in sets.values())
        keys = {
            "correlations": load_correlations(config, sets),
            "options": consistency_options(config),
        }
        reference, *others = (dataset.as_channel() for dataset in sets.values())
        return [compare(reference, other, load_spectrum(config), **keys) for other in others]

    return results


@pytest.mark.parametrize(
    "example",
    [
        "response_matrix",
        "time_stream",
        "chopped",
        "synthesized",
        "interferometer",
        "elliptical",
        "noise_spectra",
        "shared_noise",
        "eigenmodes",
    ],
)
def test_each_agrees_with_an_ordinary_map(against_reference, example):
    for result in against_reference(example):
        assert result.consistent and abs(result.test.chi2_sigma) < 3
        assert result.calibration.r == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("example", "old", "new"),
    [
        ("time_stream", "[{per: scan}]", "[monopole]"),
        ("chopped", "throw_arcmin: 240", "throw_arcmin: 120"),
        ("interferometer", "u: u, v: v", "u: v, v: u"),
        ("elliptical", "angle_deg: 30", "angle_deg: -30"),
    ],
)
def test_a_wrong_description_fails(against_reference, example, old, new):
    assert against_reference(example, old, new)[0].consistent is False


def test_faint_stripes_need_their_own_template(against_reference):
    assert against_reference("template")[0].consistent is False
    assert against_reference("template", "{pattern: stripes.fits}", "cmb")[0].consistent
