"""Draw the maps, their errors and the foregrounds."""

from cmbmerge.jobs import running
from cmbmerge.jobs.report import draw_maps

with running(snakemake) as job:
    draw_maps(job.config, job.output.folder, job.input.datasets, job.input.foregrounds)
