"""Test two channels against each other."""

from cmbmerge.jobs import running
from cmbmerge.jobs.consistency import compare_pair, save_pair

with running(snakemake) as job:
    result = compare_pair(job.config, job.input.datasets, required=job.params.required)
    save_pair(result, job.output.test, job.output.difference)
