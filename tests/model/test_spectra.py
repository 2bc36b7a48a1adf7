import numpy as np
import pytest
from astropy.io import fits

from cmbmerge.errors import InputError
from cmbmerge.model.beams import Beam
from cmbmerge.model.spectra import band_limit, lcdm_spectrum
from skies import blank_channel


def test_the_built_in_spectrum_is_plancks(data_dir):
    planck = fits.getdata(data_dir / "planck2018_lcdm_cl_v3.fits")["TEMPERATURE"]
    assert lcdm_spectrum()[2:3000] == pytest.approx(planck[2:3000], rel=5e-3)


def test_the_default_band_limit_leaves_out_a_negligible_variance():
    channel, cl = blank_channel("a", 16, 100, 50), lcdm_spectrum()
    lmax = len(band_limit(cl, [channel])) - 1
    terms = (2 * np.arange(cl.size) + 1) * cl * channel.response.window(cl.size - 1) ** 2
    assert 1e-5 < terms[lmax + 1 :].sum() / terms.sum() <= 1e-4


def test_a_low_lmax_is_raised_where_the_sky_above_it_does_not_cancel(caplog):
    deep, shallow = (blank_channel("a", 32, 20, sigma) for sigma in (4, 400))
    assert len(band_limit(lcdm_spectrum(), [deep], 64)) == 65
    assert len(band_limit(lcdm_spectrum(), [shallow], 64, cancels=False)) == 65
    assert len(band_limit(lcdm_spectrum(), [deep], 64, cancels=False)) > 300
    assert "the sky above `lmax: 64`" in caplog.text


def test_a_short_table_is_refused_or_warned_of(caplog):
    channel = blank_channel("a", 16, 100, 50)
    with pytest.raises(InputError, match="spectrum ends at l = 19"):
        band_limit(lcdm_spectrum()[:20], [channel])
    table = Beam(fwhm_arcmin=100).values(110)
    band_limit(lcdm_spectrum(), [blank_channel("a", 16, Beam(table=table), 50)])
    assert "beam table ends at l = 110" in caplog.text
    assert len(band_limit(lcdm_spectrum()[:20], [channel], lmax=19)) == 20
