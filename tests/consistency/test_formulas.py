"""The paper's formulas, written out with explicit inverses."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, sparse

from cmbmerge.consistency import Options, Template, against_noise, compare, null_buster
from cmbmerge.errors import InputError
from cmbmerge.model.channel import Correlation
from cmbmerge.model.foregrounds import Emission, Foreground, Profile
from cmbmerge.model.noise import WhiteNoise
from cmbmerge.model.offsets import Offsets
from cmbmerge.sphere.pixels import common_rows
from literal import kriging, low_multipoles
from pair_cases import (
    CL,
    LMAX,
    blind_to,
    equal_pair,
    literal_signal,
    literal_test,
    numbers,
    unequal_pair,
    with_dense_noise,
)

GAINS = (0.5, 1.0, 1.7)


def run(a, b, correlations=(), **settings):
    options = Options(**{"lmax": LMAX, "scan": GAINS, "scale_edges": (), **settings})
    return compare(a, b, CL, correlations=correlations, options=options)


def assert_scan(result, literal):
    """`literal` gives nu, chi-square and dof at r."""
    assert numbers(result.test) == pytest.approx(literal(1.0), rel=1e-8, abs=1e-8)
    expected = np.array([literal(r)[:2] for r in GAINS]).T
    assert np.array([result.scan.nu, result.scan.chi2]) == pytest.approx(
        expected, rel=1e-8, abs=1e-8
    )


def on_common_pixels(a, b):
    rows, columns = common_rows(a.pixels, b.pixels)
    return a.take(rows), b.take(columns)


def shared_noise(a, b, rng):
    """A dense N12 that keeps the joint covariance positive definite."""
    mixing = rng.standard_normal((a.size, b.size))
    roots = [linalg.cholesky(channel.noise.dense(), lower=True) for channel in (a, b)]
    cross = roots[0] @ (0.6 * mixing / np.linalg.norm(mixing, 2)) @ roots[1].T
    return cross, [Correlation(first="a", second="b", matrix=cross)]


def test_null_buster_is_the_printed_equation(rng):
    z, offsets = rng.standard_normal(30), rng.standard_normal((30, 3))
    noise, signal = (x @ x.T for x in rng.standard_normal((2, 30, 40)))
    expected = literal_test(z, noise, signal, blind_to(offsets))
    repeated = np.column_stack([offsets, offsets[:, 0]])
    assert numbers(null_buster(z, noise, signal, offsets=repeated)) == pytest.approx(
        expected, rel=1e-8
    )
    variances = np.diagonal(noise)
    expected = literal_test(z, np.diag(variances), signal)
    assert numbers(null_buster(z, variances, 1e9 * signal)) == pytest.approx(expected, rel=1e-8)


def test_with_the_noise_as_template_it_is_chi_square(rng):
    noise = np.cov(rng.standard_normal((20, 50)))
    test = null_buster(rng.standard_normal(20), noise, noise)
    assert test.nu == pytest.approx((test.chi2 - 20) / np.sqrt(40))
    assert test.sigma == pytest.approx(test.chi2_sigma)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"z": np.ones(4)}, "needs z"),
        ({"z": [1, np.nan, 0]}, "finite"),
        ({"noise": [1, -1, 1]}, "not positive"),
        ({"noise": np.ones((3, 3))}, "not positive definite"),
        ({"signal": np.tri(3)}, "symmetric"),
        ({"signal": np.diag([3, 1, -1])}, "negative eigenvalues"),
        ({"signal": np.ones((3, 3)), "offsets": np.ones(3)}, "template is zero"),
        ({"offsets": np.eye(3)}, "No mode is left"),
    ],
)
def test_null_buster_refuses_bad_arrays(change, message):
    with pytest.raises(InputError, match=message):
        null_buster(**{"z": np.ones(3), "noise": np.ones(3), "signal": np.eye(3), **change})


@pytest.mark.parametrize("noise", ["white", "coefficient", "one dense", "dense", "dense N12"])
def test_direct(rng, noise):
    a, b = on_common_pixels(*equal_pair(rng))
    cross, links = np.zeros((a.size, a.size)), []
    if "dense" in noise:
        a, b = with_dense_noise(a, rng), b if noise == "one dense" else with_dense_noise(b, rng)
    if noise == "coefficient":
        cross = 0.4 * np.sqrt(a.noise.dense() * b.noise.dense())
        links = [Correlation(first="a", second="b", coefficient=0.4)]
    if noise == "dense N12":
        cross, links = shared_noise(a, b, rng)
    signal, projection = literal_signal(a, a), blind_to(a.offset_columns())

    def literal(r):
        covariance = a.noise.dense() - r * (cross + cross.T) + r**2 * b.noise.dense()
        return literal_test(a.data - r * b.data, covariance, signal, projection)

    result = run(a, b, links)
    assert result.method == "direct"
    assert_scan(result, literal)


def nested_pair(rng):
    """An unequal pair of which no datum is trimmed."""
    a, b = unequal_pair(rng)
    return a.take(b.pixels.rows_at(a.pixels) >= 0), b


@pytest.mark.parametrize("correlated", [False, True])
def test_conditional(rng, correlated):
    a, b = nested_pair(rng)
    a, b = with_dense_noise(a, rng), with_dense_noise(b, rng) if correlated else b
    cross, links = shared_noise(a, b, rng) if correlated else (np.zeros((a.size, b.size)), [])
    s1, s12, blind = literal_signal(a, a), literal_signal(a, b), blind_to(b.offset_columns())
    total = blind @ (literal_signal(b, b) + b.noise.dense()) @ blind.T
    dipoles = [low_multipoles(channel.response)[:, 1:] for channel in (a, b)]  # they have no prior
    weights = kriging(total, s12 @ blind.T, blind @ dipoles[1], dipoles[0]) @ blind
    error = s1 - weights @ s12.T - s12 @ weights.T
    error += weights @ (literal_signal(b, b) + b.noise.dense()) @ weights.T

    def literal(r):
        shared = cross @ weights.T
        covariance = a.noise.dense() - r * (shared + shared.T) + r**2 * error
        z = a.data - r * weights @ b.data
        return literal_test(z, covariance, s1, blind_to(a.offset_columns()))

    result = run(a, b, links)
    assert (result.method, result.details["predicted"]) == ("conditional", "a")
    assert_scan(result, literal)


def chopped(channel, rng, count=50):
    """Differences between pairs of a map's pixels, measured anew."""
    ends = np.array([rng.choice(channel.size, 2, replace=False) for _ in range(count)])
    entries = (np.tile([1.0, -1.0], count), (np.repeat(np.arange(count), 2), ends.ravel()))
    matrix = sparse.csr_array(entries, (count, channel.size))
    return replace(
        channel,
        name="a",
        data=matrix @ channel.data + 9 * rng.standard_normal(count),
        response=replace(channel.response, matrix=matrix),
        noise=WhiteNoise(np.full(count, 81.0)),
        offsets=Offsets(),
    )


def test_transfer(rng):
    b = replace(equal_pair(rng)[1], offsets=Offsets(multipoles=(0, 1)))
    a = chopped(b, rng)
    matrix = a.response.matrix.toarray()

    def literal(r):
        covariance = a.noise.dense() + r**2 * matrix @ b.noise.dense() @ matrix.T
        blind = blind_to(matrix @ b.pixels.vectors())
        return literal_test(a.data - r * matrix @ b.data, covariance, literal_signal(a, a), blind)

    assert_scan(run(a, b, method="transfer"), literal)


def test_equal_matrices_are_compared_directly(rng):
    a = chopped(equal_pair(rng)[1], rng)
    b = replace(a, name="b", data=a.data + 12 * rng.standard_normal(a.size))
    result = run(a, b)
    assert result.method == "direct"
    expected = literal_test(a.data - b.data, 2 * a.noise.dense(), literal_signal(a, a))
    assert numbers(result.test) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("correlated", [False, True])
def test_eigenmodes(rng, correlated):
    a, b = nested_pair(rng)
    cross, links = shared_noise(a, b, rng) if correlated else (np.zeros((a.size, b.size)), [])
    kept = []
    for channel in (a, b):
        blind = blind_to(low_multipoles(channel.response))
        matrices = literal_signal(channel, channel), channel.noise.dense()
        values, vectors = linalg.eigh(*(blind @ matrix @ blind.T for matrix in matrices))
        kept.append(blind.T @ vectors[:, values > 0.5])
    both = linalg.block_diag(*kept)
    signal = np.block([[literal_signal(x, y) for y in (a, b)] for x in (a, b)])
    noise = np.block([[a.noise.dense(), cross], [cross.T, b.noise.dense()]])
    values, vectors = linalg.eigh(both.T @ signal @ both, both.T @ noise @ both)
    rows = (both @ vectors[:, values < 0.05]).T
    a3, a4 = rows[:, : a.size], -rows[:, a.size :]

    def literal(r):
        mixing = np.hstack([a3, -r * a4])
        covariance = mixing @ noise @ mixing.T + r**2 * rows @ signal @ rows.T
        template = a3 @ literal_signal(a, a) @ a3.T
        return literal_test(a3 @ a.data - r * a4 @ b.data, covariance, template)

    result = run(a, b, links, method="eigenmodes", lambda_min=0.5, lambda_max=0.05)
    assert_scan(result, literal)
    assert result.details["signal_modes"] == {"a": kept[0].shape[1], "b": kept[1].shape[1]}
    assert result.details["joint_modes"] == len(rows) > 10


def test_likelihood_ratio_and_scales(rng):
    a = equal_pair(rng, sigma=60)[0]
    result = against_noise(a, CL, Options(lmax=LMAX, scale_edges=(2, 6, 20)))
    blind = blind_to(a.offset_columns())
    noise, signal = (blind @ x @ blind.T for x in (a.noise.dense(), literal_signal(a, a)))
    e, z = np.linalg.inv(noise) - np.linalg.inv(noise + signal), blind @ a.data
    nu = (z @ e @ z - np.trace(e @ noise)) / np.sqrt(2 * np.trace(e @ noise @ e @ noise))
    assert result.likelihood_ratio.nu == pytest.approx(nu, rel=1e-8)
    assert [(scale.lmin, scale.lmax) for scale in result.scales] == [(2, 5), (6, 19)]
    band = literal_signal(a, a, np.where(np.arange(20) >= 6, CL[:20], 0))
    expected = literal_test(a.data, a.noise.dense(), band, blind)[0]
    assert result.scales[1].nu == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("solver", ["dense", "matrix_free"])
@pytest.mark.parametrize("kind", ["multipoles", "foreground", "pattern", "pattern by datum"])
def test_templates(rng, kind, solver):
    whole, b = equal_pair(rng)
    b = b.take(np.arange(1, b.size))
    a, b = on_common_pixels(whole, b)
    ell, pattern = np.arange(LMAX + 1), rng.standard_normal(whole.size)
    seen = pattern[whole.pixels.rows_at(a.pixels)]
    dust = Foreground(
        name="dust",
        emission=Emission(law="power_law", index=1.6),
        reference_ghz=100,
        amplitude=3,
        slope=-2.5,
        profile=Profile(latitude_power=1, min_latitude_deg=10),
    )
    profile = dust.profile.on(a.pixels)
    power_law = np.where(ell >= 2, np.maximum(ell, 1.0) ** -2.5, 0)
    template, signal = {
        "multipoles": (Template(multipoles=(5, 9)), literal_signal(a, a, CL * (abs(ell - 7) < 3))),
        "foreground": (
            Template(foreground=dust),
            np.outer(profile, profile) * literal_signal(a, a, power_law),
        ),
        "pattern": (Template(pattern=pattern, pixels=whole.pixels), np.outer(seen, seen)),
        "pattern by datum": (Template(pattern=pattern), np.outer(seen, seen)),
    }[kind]
    noise = a.noise.dense() + b.noise.dense()
    expected = literal_test(a.data - b.data, noise, signal, blind_to(a.offset_columns()))
    result = run(whole, b, template=template, solver=solver)
    assert numbers(result.test) == pytest.approx(expected, rel=1e-7, abs=1e-7)


def test_a_matrix_as_template(rng):
    a, b = equal_pair(rng)
    cmb = Template(matrix=literal_signal(a, a), pixels=a.pixels)
    assert run(a, b, template=cmb).test.nu == pytest.approx(run(a, b).test.nu, rel=1e-8)
    with pytest.raises(InputError, match="needs the dense solver"):
        run(a, b, template=cmb, solver="matrix_free")
    with pytest.raises(InputError, match="The template has 5 rows"):
        run(a, b, template=Template(matrix=np.eye(5)))
    assert a.size == b.size
    with pytest.raises(InputError, match="not clear where they lie"):
        run(a, b, template=Template(matrix=np.eye(a.size)))
