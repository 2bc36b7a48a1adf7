import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from scipy.special import eval_legendre

from cmbmerge.sphere.pixel_window import healpix_window, rectangle_window


@pytest.mark.parametrize("nside", [16, 32, 128, 512, 2048])
def test_matches_the_healpix_tables(data_dir, nside):
    table = fits.getdata(data_dir / f"pixel_windows/pixel_window_n{nside:04d}.fits")
    assert np.abs(healpix_window(nside, 4 * nside) - table["TEMPERATURE"].ravel()).max() < 3e-4


def test_is_the_mean_legendre_polynomial_over_subpixels():
    points = np.transpose(hp.pix2vec(64, np.arange(12 * 64**2), nest=True)).reshape(192, 256, 3)
    cosines = np.clip(points[::7] @ points[::7].transpose(0, 2, 1), -1, 1)
    for ell in (2, 5, 8):
        expected = np.sqrt(eval_legendre(ell, cosines).mean())
        assert healpix_window(4, 8)[ell] == pytest.approx(expected, abs=3e-3)


def test_a_rectangle_has_the_mean_of_its_two_sincs():
    width, height, ell = 1e-3, 2e-3, np.array([500, 2000, 4000])
    angle = np.linspace(0, np.pi / 2, 2001)[:, None]
    k = (ell + 0.5) / (2 * np.pi)
    squares = (np.sinc(k * width * np.cos(angle)) * np.sinc(k * height * np.sin(angle))) ** 2
    assert rectangle_window(width, height, 4000)[ell] == pytest.approx(squares.mean(0) ** 0.5, 2e-3)
