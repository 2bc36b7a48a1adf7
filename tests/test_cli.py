"""The `cmbmerge` command. Whole runs are in tests/workflow."""

import pytest
import yaml

from campaign_files import campaign
from cmbmerge import __version__
from cmbmerge.cli import main
from workflow_runs import ROOT, Project


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"cmbmerge {__version__}\n"


def test_init_never_replaces_a_file(tmp_path, capsys):
    path = tmp_path / "config/config.yaml"
    assert main(["init"]) == 0
    assert path.read_bytes() == (ROOT / "config/config.yaml").read_bytes()
    path.write_text("mine")
    assert main(["init"]) == 1
    assert "exists" in capsys.readouterr().err
    assert main(["init", "--all"]) == 0
    assert path.read_text() == "mine"
    assert (tmp_path / "config/profiles/slurm/config.yaml").exists()


def test_check_lays_overrides_over_the_file(tmp_path, capsys):
    (tmp_path / "run.yaml").write_text(yaml.safe_dump(campaign(tmp_path, ["v1", "v2"])))
    override = "experiments={e: {channels: {v2: {band: X}}}}"
    assert main(["check", "run.yaml"]) == 0
    assert "e.v1 - e.v2" in capsys.readouterr().out
    assert main(["check", "run.yaml", "--config", override]) == 0
    assert "e.v1 - e.v2" not in capsys.readouterr().out


def test_check_takes_several_files_and_the_memory_of_another_machine(tmp_path, capsys):
    (tmp_path / "run.yaml").write_text(yaml.safe_dump(campaign(tmp_path, ["v1", "v2"])))
    (tmp_path / "less.yaml").write_text("experiments: {e: {channels: {v2: null}}}")
    assert main(["check", "run.yaml", "less.yaml"]) == 0
    assert "e.v2" not in capsys.readouterr().out
    assert main(["check", "run.yaml", "--mem-mb", "100"]) == 1
    assert "0.1 GB are allowed" in capsys.readouterr().err


def test_a_folder_that_cannot_be_written_is_named(tmp_path, capsys, monkeypatch):
    (tmp_path / "run.yaml").write_text(yaml.safe_dump(campaign(tmp_path, ["v1"])))
    (tmp_path / "config").touch()
    (tmp_path / "loop").symlink_to("loop")
    assert main(["init"]) == 1
    assert "config is a file" in capsys.readouterr().err
    for output, cause in [("config/x", "is a file"), ("loop", "link"), ("x" * 300, "too long")]:
        assert main(["check", "run.yaml", "--config", f"output={output}"]) == 1
        assert cause in capsys.readouterr().err
    monkeypatch.setattr("os.access", lambda *_: False)
    assert main(["check", "run.yaml"]) == 1
    assert (
        f"results cannot be written, since you may not write in {tmp_path}"
        in capsys.readouterr().err
    )


def test_inspect_describes_a_file_or_says_why_not(tmp_path, capsys):
    campaign(tmp_path, ["v1"])
    assert main(["inspect", "v1.fits"]) == 0
    assert "v1.fits" in capsys.readouterr().out
    assert main(["inspect", "absent.fits"]) == 1
    assert capsys.readouterr().err.startswith("absent.fits does not exist")


def test_run_reads_a_file_that_snakemake_could_not(tmp_path):
    text = "# réglages\n" + yaml.safe_dump(campaign(tmp_path, ["v1"]))
    (tmp_path / "é 1.yaml").write_text(text, encoding="utf-16")
    assert "e.v1" in Project(tmp_path).run("--configfile", "é 1.yaml", "--dry-run").text
