from pathlib import Path

import pytest

from cmbmerge.checking import check
from cmbmerge.errors import InputError

CONFIG = Path(__file__).parents[1] / "config"


def rows(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def test_every_faulty_file_is_listed(tmp_path):
    (tmp_path / "a.fits").write_text("<html>Not found</html>")
    (tmp_path / "c.yaml").write_text(
        "spectrum: lost.txt\n"
        "experiments:\n"
        "  e: {frequency_ghz: 90, beam: {fwhm_arcmin: 9}, noise: fit,\n"
        "      channels: {a: {file: a.fits}, b: {file: b.fits}}}\n"
    )
    with pytest.raises(
        InputError, match=r"(?s)spectrum: .*lost.txt.*\.a: .*web page.*\.b: .*not exist"
    ):
        check(tmp_path / "c.yaml", {"data_dir": tmp_path})


def test_nothing_is_downloaded_or_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = check(CONFIG / "cobe_wmap.yaml")
    assert text.count("still to be downloaded") == 7 and "dmr.53 - wmap7.V ? ? ?" in rows(text)
    text = check(CONFIG / "config.yaml")
    assert any(row.startswith("balloon.90 - ground.90a conditional dense") for row in rows(text))
    assert not list(tmp_path.iterdir())


def test_the_real_files(data_dir):
    found = rows(check(CONFIG / "cobe_wmap.yaml", {"data_dir": data_dir}))
    assert any(row.startswith("dmr.53 V 1,941 nside 16, galactic") for row in found)
    assert not any(row.startswith(("Warning", "Not checked")) for row in found)
    found = rows(check(CONFIG / "wmap9.yaml", {"data_dir": data_dir}))
    assert any(row.startswith("cmb 5 matrix_free") for row in found)
