import json
from functools import partial

from cmbmerge.config import Config, load_config
from cmbmerge.jobs.installation import EXAMPLES
from cmbmerge.paper import catalogue
from cmbmerge.paper.measuring import gain_scan


def test_dmr_figure_needs_all_of_its_files(tmp_path):
    config = Config.from_json({"data_dir": str(tmp_path)})
    for name in catalogue.DMR_FILES.values():
        assert len(catalogue.available(config)) == 7
        assert catalogue.inputs(config, "figure1_dmr") == {}
        (tmp_path / name).touch()
    assert catalogue.available(config) == list(catalogue.FIGURES)
    assert catalogue.inputs(config, "figure1_dmr")["beam"] == str(tmp_path / "cobe_dmr_beam.dat")
    assert catalogue.inputs(config, "figure1_simulated") == {}


def test_dmr_files_are_downloads_only_where_the_configuration_gives_urls(tmp_path):
    config = load_config(EXAMPLES / "cobe_wmap.yaml", {"data_dir": str(tmp_path)})
    files = catalogue.dmr_files(config)
    assert len(files) == 3 and set(files.values()) <= set(config.downloads)


def test_the_seed_fixes_the_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(gain_scan, "measure", partial(gain_scan.measure, radius_deg=2, gains=[1]))
    monkeypatch.setattr(catalogue, "draw_figure", lambda name, stem: None)

    def numbers(seed):
        catalogue.make_figure("figure1_simulated", tmp_path / "figure", seed=seed, files={})
        return json.loads((tmp_path / "figure.json").read_text())

    first = numbers(0)
    assert numbers(0) == first
    assert numbers(1)["calibrated"] != first["calibrated"]
