"""Minimum-variance combination of channels, with foregrounds as correlated noise."""

from cmbmerge.combination.estimation import combine, estimate, simulate_errors, with_errors
from cmbmerge.combination.settings import Settings, Target
from cmbmerge.combination.simulated_errors import ErrorSample

__all__ = [
    "ErrorSample",
    "Settings",
    "Target",
    "combine",
    "estimate",
    "simulate_errors",
    "with_errors",
]
