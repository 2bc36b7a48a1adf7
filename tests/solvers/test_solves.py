import numpy as np
import pytest

from campaigns import FOREGROUNDS, LMAX, campaign, channel
from cmbmerge.model.spectra import lcdm_spectrum
from cmbmerge.solvers.contrasts import Contrasts
from cmbmerge.solvers.covariance import Covariance
from cmbmerge.solvers.planning import Size, choose_solver
from cmbmerge.solvers.preconditioners import choice
from literal import assert_close

CL = lcdm_spectrum()[: LMAX + 1]


def covariance_of(name):
    dataset = campaign(name)[0]
    return Covariance(dataset.channels, CL, dataset.correlations, dataset.foregrounds)


@pytest.mark.parametrize("name", ["shared noise", "foregrounds", "ground and satellite"])
def test_draws_have_the_covariance(name, rng):
    covariance = covariance_of(name)
    draws = [covariance.draw_sky(rng)[1] + covariance.draw_noise(rng) for _ in range(30)]
    white = np.linalg.solve(np.linalg.cholesky(covariance.dense()), np.transpose(draws))
    assert np.mean(white**2) == pytest.approx(1, abs=4 * np.sqrt(2 / white.size))


@pytest.mark.parametrize("name", ["nested", "flat", "foregrounds", "ground and satellite"])
@pytest.mark.parametrize("kind", ["between", "identity"])
def test_a_cut_sky_too_large_for_the_sparse_preconditioner_is_still_solved(name, kind, monkeypatch):
    monkeypatch.setattr(choice, "vecchia_bytes", lambda counts: 0)
    covariance = covariance_of(name)
    contrasts = getattr(Contrasts, kind)(covariance)
    z = contrasts.apply(covariance.data())
    solved = contrasts.solve(z, np.zeros((z.size, 0)), tolerance=1e-9, max_iterations=3000)
    matrix = contrasts.times(contrasts.times(covariance.dense()).T)
    assert_close(solved.values, np.linalg.solve(matrix, z), 1e-5)


@pytest.mark.parametrize(
    ("where", "foregrounds", "most"), [(None, FOREGROUNDS[1:], 12), ((0, 50, 70), FOREGROUNDS, 40)]
)
def test_the_preconditioners_leave_few_iterations(where, foregrounds, most, rng):
    channels = [
        channel(str(f), 12e3 / f**0.7, 3, where, nside=16, frequency_ghz=f) for f in (30, 44, 90)
    ]
    covariance = Covariance(channels, CL, foregrounds=foregrounds)
    contrasts = Contrasts.between(covariance)
    z = contrasts.apply(covariance.draw_sky(rng)[1] + covariance.draw_noise(rng))
    assert (
        contrasts.solve(z, contrasts.offset_basis(), tolerance=1e-4, max_iterations=500).iterations
        <= most
    )


def test_the_solver_follows_the_size():
    small, large = Size(12_288, 12_288), Size(49_152, 49_152)
    assert choose_solver("auto", [small, small]) == "dense"
    assert choose_solver("auto", [small, large]) == "matrix_free"
    assert choose_solver("dense", [large]) == "dense"
