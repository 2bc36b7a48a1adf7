"""`make test-install`: clean environments outside the checkout, at paths with a space.

They use the oldest and the newest Python that is here, and the newest packages that are allowed.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from cmbmerge import __version__
from workflow_runs import ROOT

pytestmark = pytest.mark.install


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, (done.stdout + done.stderr)[-6000:]
    return done.stdout + done.stderr


def python(*versions):
    """The first of these versions that works here, from PATH or pyenv; else the one running."""
    for version in versions:
        in_pyenv = Path.home().glob(f".pyenv/versions/{version}.*/bin/python")
        for path in filter(None, [*in_pyenv, shutil.which(f"python{version}")]):
            if (
                subprocess.run([path, "-c", "import ensurepip"], capture_output=True).returncode
                == 0
            ):
                return path
    return sys.executable


def clean_environment():
    return {key: value for key, value in os.environ.items() if not key.startswith("PYTHON")}


def wheel_from_sdist(folder):
    call(sys.executable, "-m", "build", "--outdir", folder / "dist", ROOT)
    return next((folder / "dist").glob("*.whl"))


def git_url(_):
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize(
    ("source", "versions"), [(wheel_from_sdist, ["3.13", "3.12"]), (git_url, ["3.11"])]
)
def test_a_clean_install_runs_the_example_in_an_empty_folder(tmp_path, source, versions):
    programs, folder = tmp_path / "my env" / "bin", tmp_path / "my run"
    call(python(*versions), "-m", "venv", programs.parent)
    call(programs / "python", "-m", "pip", "install", "--quiet", source(tmp_path))
    folder.mkdir()
    env = clean_environment()
    can_isolate = shutil.which("unshare") and os.geteuid() == 0
    offline = ["unshare", "--net"] if can_isolate else []

    def run(program, *arguments):
        return call(*offline, programs / program, *arguments, cwd=folder, env=env)

    assert f"Version: {__version__}\n" in run("python", "-m", "pip", "show", "cmbmerge")
    assert run("cmbmerge", "--version") == f"cmbmerge {__version__}\n"
    run("cmbmerge", "init")
    assert "is valid" in run("cmbmerge", "check", "config/config.yaml")
    assert "Likely at fault: ground.90b." in run("cmbmerge", "run", "--cores", "2")
    assert json.loads((folder / "results/consistency.json").read_text())["culprits"] == [
        "ground.90b"
    ]
    assert all((folder / "results" / name).exists() for name in ("report.html", "maps/cmb.fits"))

    (folder / "Snakefile").write_text(
        "from cmbmerge.jobs import SNAKEFILE\n"
        "module cmbmerge:\n    snakefile: SNAKEFILE\n    config: {'output': 'again'}\n"
        "use rule * from cmbmerge\n"
    )
    run("snakemake", "again/simulated/true_cmb.fits", "--cores", "1")
    truths = (folder / output / "simulated/true_cmb.fits" for output in ("results", "again"))
    assert len({path.read_bytes() for path in truths}) == 1


def test_plain_snakemake_runs_a_checkout_that_is_not_installed(tmp_path):
    programs, checkout, env = tmp_path / "env" / "bin", tmp_path / "checkout", clean_environment()
    for folder in ("workflow", "scripts", "envs", "config"):
        shutil.copytree(ROOT / folder, checkout / folder)
    shutil.copy(ROOT / "Snakefile", checkout)

    def run(program, *arguments, **more):
        return call(programs / program, *arguments, cwd=checkout, env=env | more)

    call(sys.executable, "-m", "venv", programs.parent)
    run("python", "-m", "pip", "install", "--quiet", "--requirement", "envs/requirements.txt")
    assert "cmbmerge" not in run("python", "-m", "pip", "list", "--format=freeze")

    assert "Likely at fault: ground.90b." in run("snakemake", "--cores", "2")
    assert f"cmbmerge {__version__}," in (checkout / "results/report.html").read_text("utf-8")
    assert (checkout / "results/maps/cmb.fits").exists()

    command = ("python", "-m", "cmbmerge")
    assert run(*command, "--version", PYTHONPATH="workflow") == f"cmbmerge {__version__}\n"
    assert "Nothing to be done" in run(*command, "run", "--cores", "1", PYTHONPATH="workflow")
