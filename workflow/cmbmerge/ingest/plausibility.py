"""Signs that a channel was described wrongly, though nothing in it is impossible."""

from collections.abc import Iterator

import numpy as np

from cmbmerge.ingest.rows import Rows
from cmbmerge.model import harmonics
from cmbmerge.model.beams import FWHM_PER_SIGMA
from cmbmerge.model.channel import Channel
from cmbmerge.model.response import Response, signal_covariance
from cmbmerge.model.spectra import lcdm_spectrum

_SAMPLE = 100_000
_QUIET_GHZ = (20, 300)  # outside, foregrounds alone may be far brighter than the CMB


def doubts(channel: Channel, rows: Rows) -> Iterator[str]:
    """A sentence for each doubt."""
    stride = max(1, channel.size // _SAMPLE) | 1
    data = channel.data[::stride]
    if data.size >= 20:
        yield from _rms_doubts(channel, rows, stride)
    if np.count_nonzero(data == 0) > max(0.05 * data.size, 5):
        yield (
            f"{np.mean(data == 0):.0%} of the data are exactly 0. If those are unobserved, cut "
            "them with a `mask`, or with noise as `hits` or `ivar`."
        )
    stated, given = rows.data.fwhm_arcmin, rows.response.beam.width_arcmin
    if stated and abs(given / stated - 1) > 0.1:
        is_sigma = abs(given * FWHM_PER_SIGMA / stated - 1) < 0.05
        yield (
            f"the beam's FWHM is {given:.4g} arcmin, but the file's header has {stated:.4g}."
            + " Is `fwhm_arcmin` a standard deviation?" * is_sigma
        )


def _rms_doubts(channel: Channel, rows: Rows, stride: int) -> Iterator[str]:
    low, high = np.percentile(channel.data[::stride], [16, 84])
    rms, cmb = (high - low) / 2, _cmb_rms(channel.response)
    frequency = channel.frequency_ghz or 100
    bright = rms > 200 * cmb and _QUIET_GHZ[0] <= frequency <= _QUIET_GHZ[1]
    if cmb and rms and (rms < cmb / 50 or bright):
        slip = 3 * round(np.log10(rms / cmb) / 3)
        yield (
            f"the data have an rms of {rms:.3g} uK_CMB, where the CMB alone gives {cmb:.3g}. "
            f"That looks like a unit mistake, by a factor near 1e{slip}: check `unit: {rows.unit}`."
        )
    noise = np.sqrt(np.median(channel.noise.diagonal()[::stride]))
    if rms and channel.fitted_with is None and noise > 10 * rms:
        yield (
            f"the stated noise, {noise:.3g} uK_CMB, is far above the data's own rms of {rms:.3g}. "
            f"That looks like a unit mistake: `noise` is in the channel's unit, {rows.unit}."
        )


def _cmb_rms(response: Response) -> float:
    """The CMB's rms in a typical datum; 0 if it would take long to find."""
    cl = lcdm_spectrum()[:3001]
    if response.matrix is None:
        return float(np.sqrt(harmonics.variance(cl * response.window(len(cl) - 1) ** 2)))
    few = response.take(np.unique(np.linspace(0, response.size - 1, 3).astype(int)))
    if not 0 < few.pixels.size <= 2000:
        return 0.0
    return float(np.sqrt(np.abs(np.median(np.diagonal(signal_covariance(few, few, cl))))))
