import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from cmbmerge.errors import InputError
from cmbmerge.files.sources import fetch, url_name

CONTENT = b"0 1.0\n"
SHA256 = hashlib.sha256(CONTENT).hexdigest()


@pytest.fixture
def url(tmp_path_factory, monkeypatch):
    """A file on a server of our own, on the loopback interface."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    folder = tmp_path_factory.mktemp("served")
    (folder / "a beam.txt").write_bytes(CONTENT)
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield f"http://127.0.0.1:{server.server_port}/a%20beam.txt"
    server.shutdown()
    server.server_close()


def test_a_download_is_verified_and_kept(url, tmp_path):
    path = fetch(url, SHA256.upper(), tmp_path / "cache")
    assert (path, path.read_bytes()) == (tmp_path / "cache" / "a beam.txt", CONTENT)


def test_a_failed_download_leaves_nothing(url, tmp_path):
    with pytest.raises(InputError, match=f"wrong checksum.*{SHA256}"):
        fetch(url, "0" * 64, tmp_path)
    with pytest.raises(InputError, match=r"could not be downloaded.*404"):
        fetch(url + ".missing", SHA256, tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_local_file_is_verified_and_never_replaced(url, tmp_path):
    local = tmp_path / "a beam.txt"
    local.write_bytes(b"mine")
    assert fetch(url, hashlib.sha256(b"mine").hexdigest(), tmp_path) == local
    with pytest.raises(InputError, match="wrong checksum"):
        fetch(url, SHA256, tmp_path)
    assert local.read_bytes() == b"mine"


def test_names_of_urls_stay_inside_the_folder():
    assert url_name("https://example.org/a/b.fits?raw=true") == "b.fits"
    assert url_name("https://example.org/product-action?MAP.MAP_ID=c.fits") == "c.fits"
    assert url_name("https://example.org/..%2F..%2Fd.fits") == "d.fits"
    for url in ("https://example.org/a/..", "https://example.org/", "file:///a.fits"):
        with pytest.raises(InputError, match="`url`"):
            url_name(url)
