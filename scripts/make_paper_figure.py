"""Measure and draw one figure of the paper."""

from pathlib import Path

from cmbmerge.jobs import running
from cmbmerge.paper.catalogue import make_figure

with running(snakemake) as job:
    stem, files = Path(job.output.pdf).with_suffix(""), dict(job.input.items())
    make_figure(job.wildcards.figure, stem, seed=job.params.seed, files=files)
