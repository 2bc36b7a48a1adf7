"""The dense solver against the paper's equations, written out."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, sparse

import literal
from cmbmerge.combination import Settings, combine
from cmbmerge.combination.problem import Problem
from cmbmerge.model.channel import Channel, Correlation
from cmbmerge.model.dataset import join
from cmbmerge.model.foregrounds import Emission, Foreground, Profile
from cmbmerge.model.noise import DenseNoise, WhiteNoise
from cmbmerge.model.offsets import Offsets, group_templates
from cmbmerge.model.response import Response
from cmbmerge.model.spectra import lcdm_spectrum
from cmbmerge.sphere.pixels import HealpixPixels
from literal import assert_close, minimum_variance, random_covariance
from skies import blank_channel, disc

PIXELS = HealpixPixels(nside=4, frame="galactic", index=disc(4, 20, 40, 40))
M, CL = PIXELS.size, lcdm_spectrum()[:25]


def measured(name, rng, matrix, noise=None, **more):
    """A channel with the response `matrix` to PIXELS (None is the identity) and random data."""
    size = M if matrix is None else matrix.shape[0]
    return Channel(
        name=name,
        data=30 * rng.standard_normal(size),
        response=Response(pixels=PIXELS, pixel_window=False, matrix=matrix),
        noise=noise or DenseNoise(random_covariance(rng, size)),
        **more,
    )


def stacked(channels):
    return (
        np.vstack([literal.matrix_of(c.response) for c in channels]),
        linalg.block_diag(*(c.noise.dense() for c in channels)),
        np.concatenate([c.data for c in channels]),
    )


def assert_map(sky, values, covariance):
    assert_close(sky.values, values)
    assert_close(sky.covariance, covariance)
    assert_close(sky.sigma, np.sqrt(covariance.diagonal()))


def test_comboeq1_with_noise_correlated_between_channels(rng):
    noise = random_covariance(rng, 70)
    a = measured("a", rng, rng.standard_normal((40, M)), DenseNoise(noise[:40, :40]))
    b = measured(
        "b", rng, sparse.random_array((30, M), density=0.3, rng=rng), DenseNoise(noise[40:, 40:])
    )
    shared = Correlation(first="b", second="a", matrix=noise[40:, :40])
    response, _, data = stacked([a, b])
    assert_map(combine([a, b], correlations=[shared]).map, *minimum_variance(response, noise, data))


def test_comboeq2_adds_the_information_of_independent_channels(rng):
    white = WhiteNoise(rng.uniform(1, 4, 35))
    channels = [measured("a", rng, rng.standard_normal((35, M)), white), measured("b", rng, None)]
    pairs = [(literal.matrix_of(c.response), np.linalg.inv(c.noise.dense())) for c in channels]
    covariance = np.linalg.inv(sum(a.T @ w @ a for a, w in pairs))
    values = covariance @ sum(a.T @ w @ c.data for (a, w), c in zip(pairs, channels, strict=True))
    assert_map(combine(channels).map, values, covariance)


def test_comboeq3_corrects_a_map_with_pure_noise(rng):
    first, second = measured("a", rng, None), measured("b", rng, rng.standard_normal((9, M)))
    sky, a2 = combine([first, second]).map, second.response.matrix
    residual = np.linalg.solve(second.noise.dense(), second.data - a2 @ first.data)
    assert_close(sky.values, first.data + sky.covariance @ a2.T @ residual)


@pytest.mark.parametrize("solver", ["dense", "matrix_free"])
@pytest.mark.parametrize("multipoles", [(), (0,), (0, 1)])
def test_equal_maps_with_offsets_are_comboeq1_in_the_remaining_subspace(rng, multipoles, solver):
    offsets = Offsets(multipoles=multipoles)
    first = measured("a", rng, None, WhiteNoise(rng.uniform(1, 4, M)), offsets=offsets)
    scans = replace(offsets, templates=group_templates(np.arange(M) % 3))
    second = measured("b", rng, None, WhiteNoise(rng.uniform(1, 4, M)), offsets=scans)
    patterns = linalg.block_diag(first.offset_columns(), second.offset_columns())
    values, covariance = minimum_variance(*stacked([first, second]), patterns)
    sky = combine([first, second], solver=solver).map
    assert sky.removed == multipoles
    assert_close(sky.values, values)
    assert_close(sky.sigma, np.sqrt(covariance.diagonal()))
    if solver == "dense":
        assert_close(sky.covariance, covariance)


def test_foregrounds_are_the_noise_of_foregneq1(rng):
    ghz = np.array([30.0, 44, 100])
    matrices = [None, rng.standard_normal((20, M)), None]
    channels = [
        measured(f"c{f}", rng, a, frequency_ghz=f) for f, a in zip(ghz, matrices, strict=True)
    ]
    part = Foreground(
        name="synchrotron", emission=Emission(law="power_law", index=-3), reference_ghz=30,
        amplitude=20, slope=-2.5, coherence=3,
        profile=Profile(latitude_power=1, min_latitude_deg=10),
    )  # fmt: skip
    x = ghz / 56.7903
    f = (ghz / 30) ** -3 * np.expm1(x) ** 2 / (x**2 * np.exp(x))
    between = np.outer(f, f) * np.exp(-(np.log(ghz[:, None] / ghz) ** 2) / 18)
    assert_close(part.between(channels), between, 1e-5)
    between = part.between(channels)
    cl = 2 * np.pi * 400 / 110 * (np.maximum(np.arange(25), 2) / 10) ** -2.5

    def profile(vectors):
        return (vectors[:, 2] ** 2 + np.sin(np.radians(10)) ** 2) ** -0.5

    response, noise, data = stacked(channels)
    noise += np.block(
        [
            [
                between[i, j] * literal.signal(a.response, b.response, cl, profile)
                for j, b in enumerate(channels)
            ]
            for i, a in enumerate(channels)
        ]
    )
    sky = combine(channels, foregrounds=[part], spectrum=CL, lmax=24).map
    assert_map(sky, *minimum_variance(response, noise, data))
    assert_close(sky.weighted_residual, np.linalg.solve(noise, data - response @ sky.values))


def different_beams(rng):
    wider = HealpixPixels(nside=2, frame="ecliptic")
    channels = [blank_channel("a", PIXELS, 300, 8), blank_channel("b", wider, 1500, 3)]
    return [replace(c, data=30 * rng.standard_normal(c.size)) for c in channels]


def as_modelled(channels):
    """The channels with the subpixels that their combination uses."""
    return Problem(join("test", channels), Settings(spectrum=CL, lmax=24)).channels


def test_sky_outside_the_map_joins_the_noise(rng):
    """M = S_yx S_xx^-1, in the limit of no prior on the monopole and dipole."""
    a, b = as_modelled(different_beams(rng))
    assert a.response.subpixels > 1
    xx, yx, yy = (literal.signal(p.response, q.response, CL) for p, q in ((a, a), (b, a), (b, b)))
    m = literal.kriging(xx, yx, *(literal.low_multipoles(c.response) for c in (a, b)))
    rest = yy - m @ yx.T - yx @ m.T + m @ xx @ m.T
    noise = linalg.block_diag(a.noise.dense(), b.noise.dense() + rest)
    expected = minimum_variance(np.vstack([np.eye(M), m]), noise, np.concatenate([a.data, b.data]))
    assert_map(combine([a, b], spectrum=CL, lmax=24).map, *expected)


@pytest.mark.parametrize("beyond", [True, False])
def test_the_wiener_map_is_the_posterior_mean(rng, beyond):
    channels = different_beams(rng) if beyond else [measured(name, rng, None) for name in "ab"]
    channels = as_modelled(channels)
    wiener = combine(channels, spectrum=CL, lmax=24).wiener
    response = replace(wiener.response, subpixels=channels[0].response.subpixels)
    assert wiener.response.size == (192 if beyond else M)
    total = np.block(
        [[literal.signal(p.response, q.response, CL) for q in channels] for p in channels]
    )
    total += linalg.block_diag(*(c.noise.dense() for c in channels))
    cross = np.hstack([literal.signal(response, c.response, CL) for c in channels])
    low = np.vstack([literal.low_multipoles(c.response) for c in channels])
    weights = literal.kriging(total, cross, low, literal.low_multipoles(response))
    assert_close(wiener.values, weights @ np.concatenate([c.data for c in channels]), 1e-6)


def test_unmeasured_modes_carry_the_skys_variance_and_unmeasured_pixels_are_left_out(rng):
    matrix = np.eye(M)[2:]
    matrix[0, :3] = 1  # three pixels are seen only as their sum
    matrix[1:] -= np.roll(matrix[1:], 1, axis=0)  # and the others only as differences
    dataset = combine([measured("a", rng, matrix)], spectrum=CL, lmax=24)
    assert np.array_equal(dataset.map.response.pixels.cells, PIXELS.cells[3:])
    channel = dataset.channels[0]
    values, covariance = minimum_variance(*stacked([channel]))
    lost = np.eye(M) - np.linalg.pinv(matrix) @ matrix
    sky = literal.sky_covariance(PIXELS.vectors(), PIXELS.vectors(), CL)
    assert_map(dataset.map, values[3:], (covariance + lost @ sky @ lost)[3:, 3:])
