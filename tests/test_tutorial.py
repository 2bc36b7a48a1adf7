"""Every block of docs/tutorial.md, in order, on the real files cut down to the faulty spot."""

import re
import runpy
import shlex
import sys

import healpy as hp
import numpy as np
from PIL import Image

from cmbmerge import cli, store
from cmbmerge.files.yaml_files import read_yaml
from workflow_runs import ROOT, Project

BLOCKS = re.findall(
    r"```(\w+)\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(encoding="utf-8"), re.DOTALL
)
CONFIG = "config/cobe_wmap.yaml"


def shrink(project, data_dir):
    content = read_yaml(project.folder / CONFIG) | {"data_dir": str(data_dir)}
    for experiment in content["experiments"].values():
        experiment.setdefault("cuts", {})["disc"] = {"lon_deg": 90, "lat_deg": 40, "radius_deg": 30}
    project.configure(content, CONFIG)


def type_in(line, project, data_dir):
    program, command, *arguments = shlex.split(line, comments=True)
    assert program == "cmbmerge"
    if command == "run":
        return project.run(*arguments, fails=line.endswith("# fails"))
    assert cli.main([command, *arguments]) == 0
    if command == "init":
        shrink(project, data_dir)
    return None


def misordered_sky(data_dir, pixels):
    """WMAP's W band as DMR would see it, wrongly reordered, less its monopole and dipole."""
    sky = hp.read_map(data_dir / "wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits")
    sky = hp.reorder(hp.ud_grade(hp.smoothing(sky, np.radians(8), iter=0), 16), n2r=True)
    offsets, values = np.column_stack([np.ones(pixels.size), pixels.vectors()]), sky[pixels.cells]
    return values - offsets @ np.linalg.lstsq(offsets, values)[0]


def test_the_tutorial(tmp_path, data_dir, monkeypatch, capsys):
    project, runs = Project(tmp_path, "results/cobe_wmap"), []
    monkeypatch.chdir(tmp_path)
    for language, block in BLOCKS:
        if language == "bash":
            runs += filter(None, (type_in(line, project, data_dir) for line in block.splitlines()))
        elif language == "yaml":
            (tmp_path / "with_dmr90.yaml").write_text(block)
        elif language == "python":
            exec(block, {})
        else:
            verdicts = re.findall(r"^(\S+ - \S+) .* (consistent|INCONSISTENT)", block, re.MULTILINE)
            assert len(verdicts) == 3
            for pair, verdict in verdicts:
                assert re.search(f"^{pair} .* {verdict}", runs[-1].text, re.MULTILINE)
    tests, stopped, merged = runs
    assert "Likely at fault: dmr.90" in tests.text
    assert "Band W failed" in stopped.text and "report.html" in stopped.text
    assert "compare_pair/dmr.53/wmap7.V" in tests.jobs - merged.jobs
    rms = re.search(r"rms (\d+) uK, median error", capsys.readouterr().out)
    assert 40 < int(rms[1]) < 90

    (difference,) = store.load(project.results / "work/pairs/dmr.90/wmap7.W.h5", tuple)
    stray = misordered_sky(data_dir, difference.response.pixels)
    assert np.corrcoef(difference.values, stray)[0, 1] > 0.5

    monkeypatch.setattr(sys, "argv", ["make_images.py", str(project.results), "--into", "."])
    runpy.run_path(str(ROOT / "docs/images/make_images.py"), run_name="__main__")
    with (
        Image.open("dmr53_dmr90.png") as made,
        Image.open(ROOT / "docs/images" / made.filename) as kept,
    ):
        assert made.size == kept.size
