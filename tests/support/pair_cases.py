"""Pairs of channels, and many realizations of them from the independent skies."""

from dataclasses import replace
from functools import cache

import healpy as hp
import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from cmbmerge.consistency import Options
from cmbmerge.consistency.choice import plan_pair
from cmbmerge.consistency.dense import DenseModel
from cmbmerge.consistency.monte_carlo import MonteCarloModel
from cmbmerge.consistency.pseudo_cl import PseudoClDifference
from cmbmerge.model.noise import DenseNoise
from cmbmerge.model.spectra import lcdm_spectrum
from skies import disc, draw_sky, make_channel, observe

LMAX = 48
CL = np.array(lcdm_spectrum()[: LMAX + 1])
WIDE, SHARP = (8, 900.0), (16, 480.0)


def uneven(nside, sigma):
    """An rms that varies by a factor of two over the sky."""
    return sigma * 2 ** (hp.pix2vec(nside, np.arange(12 * nside**2))[1] / 2)


def equal_pair(rng, sigma=10.0, gain=1.0):
    """The same beam and grid on two discs that overlap in part."""
    sky = draw_sky(rng, LMAX)
    a = make_channel("a", rng, sky, *WIDE, uneven(8, sigma), disc(8, 0, 20, 65), (0, 1), gain)
    return a, make_channel("b", rng, sky, *WIDE, 1.3 * sigma, disc(8, 20, 30, 65), (0,))


def unequal_pair(rng, gain=1.0):
    """A wide beam, and a sharper one on finer pixels that covers most of its disc."""
    sky = draw_sky(rng, LMAX)
    a = make_channel("a", rng, sky, *WIDE, uneven(8, 10), disc(8, 0, 20, 45), (0, 1), gain)
    return a, make_channel("b", rng, sky, *SHARP, uneven(16, 18), disc(16, 10, 25, 42), (0,))


def with_dense_noise(channel, rng):
    """The channel with a few correlated modes added to its noise."""
    modes = 3 * rng.standard_normal((channel.size, 6))
    return replace(
        channel,
        data=channel.data + modes @ rng.standard_normal(6),
        noise=DenseNoise(channel.noise.dense() + modes @ modes.T),
    )


@cache
def skies(count=400):
    """Noise-free whole-sky maps for each of the two responses."""
    rng = np.random.default_rng(7)
    alms = [draw_sky(rng, LMAX) for _ in range(count)]
    return {shape[0]: np.array([observe(alm, *shape) for alm in alms]) for shape in (WIDE, SHARP)}


def realizations(a, b, count, gains=(1, 1), correlations=(), total=400, **settings):
    """Differences of fresh data, with offsets, that share one factorization."""
    plan = plan_pair(a, b, CL, correlations, Options(**settings))
    pair, rng = plan.pair, np.random.default_rng(11)
    if plan.engine == "dense":
        model = DenseModel(plan.contrast(CL))
        pair, observed = model.contrast.pair, model.observed
    elif plan.engine == "simulated":
        observed = MonteCarloModel(pair, CL, plan.options.simulations, 0).observed
    else:

        def observed(first, second):
            channels = replace(pair.first, data=first), replace(pair.second, data=second)
            return PseudoClDifference(replace(pair, first=channels[0], second=channels[1]), CL)

    channels, gain = (pair.first, pair.second), {a.name: gains[0], b.name: gains[1]}
    noise = linalg.block_diag(*(channel.noise.dense() for channel in channels))
    if pair.cross is not None:
        noise[pair.first.size :, : pair.first.size] += pair.cross.T
    root = linalg.cholesky(noise, lower=True)
    for index in range(count):
        draws = np.split(root @ rng.standard_normal(len(root)), [pair.first.size])
        data = []
        for channel, draw in zip(channels, draws, strict=True):
            columns = channel.offset_columns()
            sky = channel.response.mix(
                skies(total)[channel.pixels.nside][index][channel.pixels.cells]
            )
            data.append(
                gain[channel.name] * sky + draw + columns @ rng.normal(0, 300, columns.shape[1])
            )
        yield observed(*data), gain[pair.first.name] / gain[pair.second.name]


def literal_signal(first, second, cl=CL):
    """A1 C A2', with equation CdefEq summed term by term."""
    one, two, lmax = first.response, second.response, len(cl) - 1
    terms = (2 * np.arange(lmax + 1) + 1) / (4 * np.pi) * cl * one.window(lmax) * two.window(lmax)
    return one.mix(two.mix(legendre.legval(two.pixels.vectors() @ one.pixels.vectors().T, terms)).T)


def blind_to(*columns):
    """Orthonormal rows that span what these offsets leave."""
    stacked = np.hstack(columns)
    return linalg.null_space(stacked.T).T if stacked.size else np.eye(len(stacked))


def literal_test(z, noise, signal, projection=None):
    """Equation NullbusterEq as printed, then chi-square and its degrees of freedom."""
    if projection is not None:
        z = projection @ z
        noise, signal = (projection @ matrix @ projection.T for matrix in (noise, signal))
    inverse = np.linalg.inv(noise)
    ratio = inverse @ signal
    nu = (z @ ratio @ inverse @ z - np.trace(ratio)) / np.sqrt(2 * np.trace(ratio @ ratio))
    return nu, z @ inverse @ z, len(z)


def numbers(test):
    return test.nu, test.chi2, test.dof


FAULTS = ("gain", "beam", "pointing", "stripes")


def faulty(sky, fault, size, rng):
    """The wide channel's whole-sky map with a fault. For `size` 1 that is a gain of 1.1, a beam
    10% wider, a shift of about 1 degree, or an offset of 3 uK rms in each ring of pixels."""
    nside, fwhm = WIDE
    if fault == "pointing":
        sky = hp.Rotator(rot=(0, size, size / 2)).rotate_alm(sky)
    values = observe(sky, nside, fwhm * (1 + 0.1 * size * (fault == "beam")))
    if fault == "stripes":
        rings = hp.pix2ring(nside, np.arange(values.size))
        values += 3 * size * rng.standard_normal(4 * nside)[rings]
    return values * (1 + 0.1 * size * (fault == "gain"))
