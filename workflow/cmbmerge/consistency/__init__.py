"""Tests of whether data sets agree: the null-buster and its companions."""

from cmbmerge.consistency.comparison import against_noise, compare
from cmbmerge.consistency.options import Options
from cmbmerge.consistency.quadratic_test import null_buster
from cmbmerge.consistency.results import ChannelResult, PairResult
from cmbmerge.consistency.signal_templates import Template

__all__ = [
    "ChannelResult",
    "Options",
    "PairResult",
    "Template",
    "against_noise",
    "compare",
    "null_buster",
]
