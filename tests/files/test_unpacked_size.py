import gzip
import io

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from cmbmerge.files.unpacked_size import unpacked_bytes


@pytest.fixture
def plain(tmp_path, rng):
    """The bytes of a map that is mostly blank."""
    sky = np.where(np.arange(12 * 64**2) < 500, rng.normal(size=12 * 64**2), hp.UNSEEN)
    hp.write_map(tmp_path / "plain.fits", sky, dtype=np.float32)
    return (tmp_path / "plain.fits").read_bytes()


def test_gzip_is_known_by_its_content_in_one_part_or_many(tmp_path, plain):
    in_parts = b"".join(gzip.compress(plain[i : i + 65280]) for i in range(0, len(plain), 65280))
    forms = {
        "plain.gz": plain,
        "a.fits.gz": gzip.compress(plain),
        "a.fits": gzip.compress(plain),
        "parts.fits.gz": in_parts,
        "bgzip.fits.gz": in_parts + gzip.compress(b""),
    }
    for name, content in forms.items():
        (tmp_path / name).write_bytes(content)
        assert unpacked_bytes(tmp_path / name) == len(plain), name


@pytest.mark.parametrize("size", [2880 * 10**6, 2880 * 1_500_001, 2880 * 3_333_333])
def test_a_map_may_be_larger_than_gzip_can_record(tmp_path, plain, size):
    """Only the two ends of the file are read, so its middle is left empty."""
    with (tmp_path / "a.fits.gz").open("wb") as stream:
        stream.write(gzip.compress(plain))
        stream.seek(10**7)
        stream.write((size % 2**32).to_bytes(4, "little"))
    assert unpacked_bytes(tmp_path / "a.fits.gz") == size


def test_archives_and_tiles_count_as_unpacked(tmp_path):
    image, loose = np.zeros((500, 600), np.float32), io.BytesIO()
    np.save(loose, image)
    np.savez_compressed(tmp_path / "a.npz", a=image, b=image)
    assert unpacked_bytes(tmp_path / "a.npz") == 2 * loose.tell()
    fits.CompImageHDU(image).writeto(tmp_path / "a.fits.fz")
    assert image.nbytes < unpacked_bytes(tmp_path / "a.fits.fz") < 1.1 * image.nbytes
