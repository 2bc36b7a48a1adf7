"""A server of our own, on the loopback interface, that fails in a given order of ways."""

import errno
import hashlib
import os
import stat
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from cmbmerge.errors import InputError, NoRoomError
from cmbmerge.files import downloads
from cmbmerge.jobs.download import download
from small_disks import room_for

CONTENT = bytes(range(256)) * 40
SHA256 = hashlib.sha256(CONTENT).hexdigest()
TRIES = len(downloads.WAITS_S) + 1


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        mishap = self.server.mishaps.pop(0) if self.server.mishaps else None
        if isinstance(mishap, int):
            self.send_error(mishap)
        elif mishap != "hangs up":
            self.send_response(200)
            if mishap != "stops, with no length":
                self.send_header("Content-Length", str(len(CONTENT)))
            self.end_headers()
            self.wfile.write(CONTENT[:999] if mishap else CONTENT)


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}/served.fits"
        server.requests, server.mishaps, server.waits = 0, [], []
        monkeypatch.setattr(downloads, "time", SimpleNamespace(sleep=server.waits.append))
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize(
    "mishaps",
    [
        ["hangs up"],
        ["stops", "stops"],
        ["stops, with no length"],
        [500, 502, 503, 504, 429],
        ["stops", 408, "hangs up"],
    ],
    ids=str,
)
def test_a_passing_failure_is_outlasted(server, tmp_path, mishaps):
    server.mishaps += mishaps
    download(server.url, SHA256, str(tmp_path / "a.fits"))
    assert {p.name: p.read_bytes() for p in tmp_path.iterdir()} == {"a.fits": CONTENT}
    assert server.waits == list(downloads.WAITS_S[: len(mishaps)])


@pytest.mark.parametrize(
    ("mishap", "requests", "words"),
    [
        (503, TRIES, f"in {TRIES} tries: 503"),
        ("stops", TRIES, f"in {TRIES} tries"),
        (404, 1, "downloaded: 404"),
        (403, 1, "downloaded: 403"),
        ("stops, with no length", 2, "wrong checksum"),
    ],
)
def test_a_lasting_failure_is_named_and_leaves_nothing(server, tmp_path, mishap, requests, words):
    server.mishaps += [mishap] * 20
    with pytest.raises(InputError, match=words):
        download(server.url, SHA256, str(tmp_path / "a.fits"))
    assert server.requests == requests and not list(tmp_path.iterdir())


def test_a_full_disk_is_not_blamed_on_the_url(server, tmp_path):
    with pytest.raises(NoRoomError, match=r"a\.fits could not be written") as caught, room_for(99):
        download(server.url, SHA256, str(tmp_path / "a.fits"))
    assert caught.value.errno == errno.EFBIG
    assert server.requests == 1 and not list(tmp_path.iterdir())


def test_a_group_can_read_a_download(server, tmp_path):
    before = os.umask(0o002)
    try:
        download(server.url, SHA256, str(tmp_path / "a.fits"))
    finally:
        os.umask(before)
    assert stat.S_IMODE((tmp_path / "a.fits").stat().st_mode) == 0o664
