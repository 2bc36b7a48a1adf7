"""Equal responses and independent noise: equation ComboEq2 is a weighted mean in each pixel."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from cmbmerge.arrays import Matrix
from cmbmerge.combination.gauge import fix_gauge, multipole_basis, with_sigma
from cmbmerge.combination.problem import Problem
from cmbmerge.model.dataset import SkyMap
from cmbmerge.model.offsets import orthonormal, project_out


def average(problem: Problem) -> SkyMap:
    """The exact map and errors, at any size; the offsets are solved for along with it."""
    target, channels = problem.target, problem.channels
    rows = [
        slice(None) if c.pixels.same(target.pixels) else target.pixels.rows_at(c.pixels)
        for c in channels
    ]
    weight, mean = np.zeros(target.size), np.zeros(target.size)
    for channel, here in zip(channels, rows, strict=True):
        weight[here] += 1 / channel.noise.diagonal()
        mean[here] += channel.data / channel.noise.diagonal()
    mean /= weight

    # Each offset, in units of its error if the sky were known, moves the mean by `shifts`.
    counts = [_offsets(problem, c).shape[1] for c in range(len(channels))]
    shifts, pull = np.zeros((target.size, sum(counts)), order="F"), np.zeros(sum(counts))
    chi2 = 0.0
    for c, (channel, here) in enumerate(zip(channels, rows, strict=True)):
        own, root = slice(sum(counts[:c]), sum(counts[: c + 1])), np.sqrt(channel.noise.diagonal())
        basis, residual = _offsets(problem, c), (channel.data - mean[here]) / root
        pull[own], chi2 = residual @ basis, chi2 + float(residual @ residual)
        basis /= (root * weight[here])[:, None]
        shifts[here, own] = basis
    gram = np.array([column * weight @ shifts for column in shifts.T]).reshape(pull.size, pull.size)
    information, directions = linalg.eigh(np.eye(pull.size) - gram)
    known = information > 1e-11
    scaled = directions[:, known] / np.sqrt(information[known])
    null, spread, pull = shifts @ directions[:, ~known], shifts @ scaled, pull @ scaled
    del shifts

    covariance = None
    if problem.solver == "dense" and sum(counts) + len(problem.removed):
        covariance = spread @ spread.T
        covariance[np.diag_indices_from(covariance)] += 1 / weight
    sky = fix_gauge(target, mean - spread @ pull, covariance, problem.removed, null, problem.cl)
    if covariance is None:
        sky = with_sigma(sky, _projected_variance(sky, 1 / weight, spread), problem.cl)
    dof = sum(c.size for c in channels) - target.size - int(known.sum())
    return replace(sky, details={"chi2": float(chi2 - pull @ pull), "dof": dof})


def _offsets(problem: Problem, c: int) -> Matrix:
    """An orthonormal basis of a channel's offsets, divided by its noise.

    The first channel's monopole and dipole are taken as sky if nothing can tell them from it.
    """
    channel = problem.channels[c]
    offsets = channel.offsets if c else channel.offsets.without(problem.removed)
    columns = offsets.columns(channel.response)
    columns /= np.sqrt(channel.noise.diagonal())[:, None]
    return orthonormal(columns)


def _projected_variance(sky: SkyMap, variance: Matrix, spread: Matrix) -> Matrix:
    """The diagonal of P (diag(variance) + spread spread') P, where P removes unmeasured modes."""
    basis = multipole_basis(sky.response, sky.removed)
    if sky.unconstrained is not None:
        basis = np.hstack([basis, sky.unconstrained])
    total = variance * (1 - 2 * np.einsum("ij,ij->i", basis, basis))
    for column in basis.T:
        total += column * (basis @ (column * variance @ basis))
    for column in spread.T:
        total += project_out(column, basis) ** 2
    return total
