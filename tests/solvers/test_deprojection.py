from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from campaigns import BOTH, A, channel, high_passed, striped
from cmbmerge.solvers import deprojection
from literal import assert_close


@pytest.mark.parametrize("large", [0, 10**9])
def test_patterns_are_their_matrix_whether_stored_or_not(large, monkeypatch, rng):
    monkeypatch.setattr(deprojection, "_LARGE", large)
    monkeypatch.setattr(deprojection, "_ELEMENTS", 400)
    scanned = striped(channel("b", 900, 1, A, frame="ecliptic"))
    channels = [
        high_passed(channel("a", 600, 1, A, offsets=BOTH)),
        replace(scanned, offsets=replace(scanned.offsets, multipoles=(1,))),
        channel("c", 1200, 1, nside=4),
    ]
    sky = np.vstack([c.response.low_multipoles() for c in channels])
    matrix = np.hstack([sky, linalg.block_diag(*(c.offset_columns() for c in channels))])
    stacked = deprojection.Patterns(channels)
    amplitudes, data = rng.standard_normal(stacked.width), rng.standard_normal(stacked.size)
    assert_close(stacked.apply(amplitudes), matrix @ amplitudes)
    assert_close(stacked.adjoint(data), data @ matrix)
    assert_close(stacked.root.T @ stacked.root, matrix.T @ matrix)
    basis = matrix @ stacked.offsets()
    assert_close(basis.T @ basis, np.eye(stacked.width - 4))
