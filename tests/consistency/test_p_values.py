import numpy as np
import pytest
from scipy import special, stats

from cmbmerge.consistency.p_values import Mixture, sampled_cumulants, sampled_significance


@pytest.mark.parametrize("dof", [1, 2, 7, 1937, 5e7])
@pytest.mark.parametrize("nu", [-0.6, 0, 3, 30])
def test_equal_weights_give_chi_square(dof, nu):
    x = dof + nu * np.sqrt(2 * dof)
    result = Mixture(np.array([0.3]), np.array([dof], float)).significance(0.3 * x)
    assert result.nu == pytest.approx(nu, abs=1e-9)
    assert result.p_value == pytest.approx(stats.chi2.sf(x, dof), rel=1e-7, abs=0)
    assert result.sigma == pytest.approx(stats.norm.isf(stats.chi2.sf(x, dof)), abs=1e-7)


@pytest.mark.parametrize("x", [0.5, 8.0, 100.0, 1e4, 1e12])
def test_unequal_weights_match_the_closed_form_without_underflow(x):
    weights = np.array([3.0, 1.0, 0.2])  # each twice: a sum of exponentials
    factors = [np.prod([w / (w - other) for other in weights if other != w]) for w in weights]
    expected = special.logsumexp(-x / (2 * weights), b=factors) / np.log(10)
    result = Mixture.of(np.repeat(weights, 2)).significance(x)
    assert result.log10_p_value == pytest.approx(expected, rel=1e-9)
    assert result.p_value > 0
    assert np.isfinite(result.sigma)


def test_the_lower_tail_is_resolved_too():
    result = Mixture(np.ones(1), np.array([1000.0])).significance(500)
    assert result.sigma == pytest.approx(stats.norm.ppf(stats.chi2.cdf(500, 1000)), rel=1e-9)


def test_leading_eigenvalues_and_two_moments_give_the_far_tail():
    values = 1 / np.arange(1.0, 3000) ** 0.8
    whole = Mixture.of(values)
    part = Mixture.of(values[:100]).completed(whole.mean, whole.variance)
    q = whole.mean + 12 * np.sqrt(whole.variance)
    assert part.significance(q).sigma == pytest.approx(whole.significance(q).sigma, abs=2e-3)


def test_products_of_simulations_give_the_cumulants_and_honest_errors(rng):
    values = 1 / np.arange(5.0, 400) ** 0.7
    exact = Mixture.of(values)
    q = exact.mean + 2 * np.sqrt(exact.variance)
    grams = [x @ x.T for x in rng.standard_normal((40, 48, values.size)) * np.sqrt(values)]
    cumulants = np.mean([sampled_cumulants(gram) for gram in grams], axis=0)
    assert cumulants == pytest.approx([exact.mean, exact.variance, 8 * np.sum(values**3)], rel=0.06)
    results = [sampled_significance(q, gram) for gram in grams]
    assert 0.7 < np.std([(result.nu - 2) / result.nu_error for result in results]) < 1.4


def test_few_simulations_do_not_raise_the_false_alarm_rate(rng):
    ell = np.arange(2, 20)
    values = np.repeat(1 / (ell * (ell + 1.0)), 2 * ell + 1)
    exact = Mixture.of(values)
    grid = exact.mean + np.sqrt(exact.variance) * np.linspace(0, 15, 16)
    chances = np.log([exact.significance(q).p_value for q in grid])
    rates = []
    for x in rng.standard_normal((40, 12, values.size)) * np.sqrt(values):
        sigmas = [sampled_significance(q, x @ x.T).sigma for q in grid[2::3]]
        rates.append(np.exp(np.interp(np.interp(3, sigmas, grid[2::3]), grid, chances)))
    assert 0.1 < np.mean(rates) / stats.norm.sf(3) < 1.5


def test_a_simulated_null_gives_no_wild_sigma_to_a_low_q(rng):
    values, q = np.r_[np.ones(5), np.full(1000, 0.01)], 9.6
    exact = Mixture.of(values)
    sims = rng.standard_normal((10, 100, values.size)) * np.sqrt(values)
    found = [sampled_significance(q, x @ x.T).sigma for x in sims]
    assert found == pytest.approx([exact.significance(q).sigma] * 10, abs=1.2)
