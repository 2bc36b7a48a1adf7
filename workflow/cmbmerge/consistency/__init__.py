"""Tests of whether data sets agree: the null-buster and its companions."""

from cmbmerge.consistency.options import Options
from cmbmerge.consistency.results import ChannelResult, PairResult
from cmbmerge.consistency.templates import Template

__all__ = ["ChannelResult", "Options", "PairResult", "Template"]
