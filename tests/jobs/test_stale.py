import json
from pathlib import Path

import pytest

from campaign_files import campaign, channel_keys
from cmbmerge.errors import InputError
from cmbmerge.jobs.configuration import make_plan
from cmbmerge.jobs.stale import clear_outdated, recipes


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return campaign(tmp_path, ["v1", "w1"], foregrounds="auto")


def finish_run(plan):
    clear_outdated(plan, set())
    for path in map(Path, recipes(plan)):
        path = path if path.suffix else path / "dust.fits"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()


def test_an_earlier_result_that_is_now_an_input_is_kept(config):
    finish_run(make_plan([], config))
    del config["experiments"]["e"]["channels"]["w1"]
    channel_keys(config, "v1")["offsets"] = [{"file": "results/foregrounds/maps/dust.fits"}]
    clear_outdated(make_plan([], config), set())
    assert Path("results/foregrounds/maps/dust.fits").exists()
    assert not Path("results/foregrounds/model.yaml").exists()


@pytest.mark.parametrize("name", ["foregrounds/dust.fits", "work/a.fits", "figures/maps/a.fits"])
@pytest.mark.parametrize("linked", [False, True])
def test_an_input_that_the_run_would_overwrite_is_refused(config, name, linked):
    Path("link.fits").symlink_to(f"results/{name}")
    channel_keys(config, "v1")["file"] = "link.fits" if linked else f"results/../results/{name}"
    with pytest.raises(InputError, match="would overwrite its input"):
        make_plan([], config)


def test_a_pasted_model_may_stay_where_it_was_written_unless_it_is_fitted_again(config):
    model = Path("results/foregrounds/model.yaml")
    finish_run(make_plan([], config))
    model.write_text("foregrounds: []")
    with pytest.raises(InputError, match="would overwrite its input"):
        make_plan([model], config)
    del config["foregrounds"]
    clear_outdated(make_plan([model], config), set())
    assert model.exists()


def test_a_damaged_list_of_results_removes_nothing_outside_the_output(config, tmp_path):
    plan = make_plan([], config)
    finish_run(plan)
    Path("notes.txt").touch()
    names = ["../notes.txt", str(tmp_path / "notes.txt"), ".", ""]
    Path(plan.paths.manifest).write_text(json.dumps({name: [] for name in names}))
    clear_outdated(plan, set())
    assert Path("notes.txt").exists() and Path(plan.paths.report).exists()
