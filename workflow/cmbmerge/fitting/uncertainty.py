"""The error that the map owes to the uncertainty of the fitted parameters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cmbmerge.arrays import Vector
from cmbmerge.fitting.catalogue import table_frequencies
from cmbmerge.fitting.likelihood import nudged
from cmbmerge.fitting.models import Model
from cmbmerge.fitting.powers import Powers
from cmbmerge.model.foregrounds import Emission, Foreground
from cmbmerge.model.units import cmb_per_rj

UNCERTAINTY = "fit_uncertainty"
_SLOPES = np.linspace(-4, 0, 17)


def uncertainty(model: Model) -> Foreground:
    """That error as a component with the CMB's spectrum: it adds to SIGMA and moves no weight."""
    measured, first = model.likelihood.powers, model.foregrounds[0]
    nu = table_frequencies([channel for powers in measured for channel in powers.maps])
    emission = Emission(law="table", table=np.column_stack([nu, 1 / cmb_per_rj(nu)]))
    unit = Foreground(
        name=UNCERTAINTY,
        emission=emission,
        reference_ghz=first.reference_ghz,
        amplitude=1,
        slope=0,
        profile=first.profile,
    )
    excess = np.concatenate([_excess(model, powers) for powers in measured]) + 1e-300
    counts = np.concatenate([(p.bins[:, 1] + 1) ** 2 - p.bins[:, 0] ** 2 for p in measured])

    def power(slope: float) -> Vector:
        return np.concatenate([p.foreground(replace(unit, slope=slope))[:, 0, 0] for p in measured])

    def scatter(slope: float) -> float:
        return float(np.cov(np.log(excess / power(slope)), aweights=counts * excess, ddof=0))

    slope = float(min(_SLOPES, key=scatter))
    amplitude = float(np.sqrt(counts @ excess / (counts @ power(slope))))
    return replace(unit, slope=slope, amplitude=amplitude)


def _excess(model: Model, powers: Powers) -> Vector:
    """In each cell, the mean power that using w rather than the best weights adds, to 2nd order.

    If the true covariance is N + dN, that is (dN w)' Z' (Z N Z')^-1 Z (dN w).
    """
    solution, covariance = model.solution, model.expected(powers)
    weights, shifts = powers.weights(covariance), []
    for name, own in solution.values.items():
        for key in own:
            values, step = nudged(solution.values, name, key)
            change = replace(model, solution=replace(solution, values=values)).expected(powers)
            shifts.append(np.einsum("cab,cb->ca", (change - covariance) / step, weights))
    inverse = powers.inverse(covariance)
    return np.einsum(
        "ica,cab,jcb,ij->c", shifts, inverse, shifts, solution.covariance, optimize=True
    )
