"""Importing this does, once, the start-up work that every run in workflow_runs.py would repeat."""

import contextlib
import importlib

from snakemake.cli import get_argument_parser

from cmbmerge.config import ChannelSettings, Config
from cmbmerge.model.spectra import lcdm_spectrum

JOBS = ("session", "consistency", "judging", "foregrounds", "report")
OTHERS = (
    "snakemake.workflow",
    "snakemake.script",
    "astropy.io.fits",
    "astropy.table",
    "astropy.wcs",
)
OURS = ("ingest.channels", "simulation.campaign", "report", "paper.catalogue")

for name in (*OTHERS, *(f"cmbmerge.{n}" for n in OURS), *(f"cmbmerge.jobs.{n}" for n in JOBS)):
    importlib.import_module(name)
with contextlib.suppress(ImportError):  # Snakemake imports it if it is there
    importlib.import_module("pandas")
get_argument_parser()
lcdm_spectrum()
for model in (Config, ChannelSettings):
    model.model_rebuild()
