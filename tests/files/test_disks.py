"""Every writer, on a disk that fills at any point. A limit on a file's size stands in for it."""

import errno
import gzip
import logging
import os
import stat
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from cmbmerge import store
from cmbmerge.errors import InputError, NoRoomError
from cmbmerge.figures.style import drawing
from cmbmerge.files import disks
from cmbmerge.files.atomic import atomic
from cmbmerge.files.fits_files import FitsFile
from cmbmerge.files.json_files import write_json
from cmbmerge.files.map_writer import write_map
from cmbmerge.files.yaml_files import write_yaml
from cmbmerge.jobs.logs import logging_to
from small_disks import room_for


@cache
def stored_set():
    return store.load(Path(__file__).parents[1] / "stored/format_1.h5")


def write_figure(folder):
    with drawing(folder / "a", 0.5, 0.5, layout=None) as figure:
        figure.text(0, 0, "CMB")


WRITERS = {
    "hdf5": lambda folder: store.save(stored_set(), folder / "a.h5"),
    "fits": lambda folder: write_map(stored_set().map, folder / "a.fits", provenance={}),
    "json": lambda folder: write_json(np.arange(3000), folder / "a.json"),
    "yaml": lambda folder: write_yaml({"a": list(range(99))}, folder / "a.yaml"),
    "figure": write_figure,
}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_write_without_room_is_named_and_leaves_the_earlier_file(tmp_path, rng, kind, capfd):
    WRITERS[kind](tmp_path)
    whole = contents(tmp_path)
    size = max(map(len, whole.values()))
    for room in (0, size - 1, *rng.integers(size, size=12)):
        with pytest.raises(NoRoomError, match=r"a\.\w+ could not be written"), room_for(int(room)):
            WRITERS[kind](tmp_path)
        assert contents(tmp_path) == whole
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(("number", "cause"), [(errno.ENOSPC, "is full"), (errno.EDQUOT, "quota")])
def test_a_disk_may_refuse_only_at_the_end_as_nfs_does(tmp_path, monkeypatch, kind, number, cause):
    def refuse(_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "fsync", refuse)
    with pytest.raises(OSError, match=cause) as caught:
        WRITERS[kind](tmp_path)
    assert caught.value.errno == number and str(caught.value).startswith(str(tmp_path))
    assert not contents(tmp_path)
    with pytest.raises(NoRoomError, match=f"to come could not be written.*{cause}"):
        disks.require_room(tmp_path / "still" / "to come")


def test_a_writer_may_drop_the_errno(tmp_path):
    with pytest.raises(NoRoomError), room_for(999), atomic(tmp_path / "a") as temporary:
        np.arange(10**4).tofile(temporary)


def test_no_room_to_unpack_is_not_blamed_on_the_file(tmp_path):
    WRITERS["fits"](tmp_path)
    (tmp_path / "a.gz").write_bytes(gzip.compress((tmp_path / "a.fits").read_bytes()))
    with pytest.raises(InputError, match=r"unpacked copy in .* or set TMPDIR"), room_for(4000):
        FitsFile(tmp_path / "a.gz")


def test_another_error_is_not_blamed_on_the_disk(tmp_path):
    with pytest.raises(OSError, match=r"^something else$"), atomic(tmp_path / "a"):
        raise OSError("something else")
    disks.require_room(tmp_path)
    assert not contents(tmp_path)


def test_a_log_that_lost_a_line_is_an_error_and_no_traceback(tmp_path, capsys, monkeypatch):
    for name in ("cmbmerge", "py.warnings"):  # a job leaves them changed
        monkeypatch.setattr(logging.getLogger(name), "propagate", True)
    refused = pytest.raises(NoRoomError, match=r"a\.log could not be written")
    with refused, logging_to(str(tmp_path / "a.log"), "a job"), room_for(10):
        logging.getLogger("cmbmerge").info("x" * 10**5)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("umask", [0o002, 0o077])
def test_files_and_folders_follow_the_umask(tmp_path, kind, umask):
    before = os.umask(umask)
    try:
        WRITERS[kind](tmp_path / "new")
    finally:
        os.umask(before)
    modes = {stat.S_IMODE(path.stat().st_mode) for path in tmp_path.rglob("*")}
    assert modes == {0o777 & ~umask, 0o666 & ~umask}
