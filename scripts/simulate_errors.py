"""Run one share of the simulations that give a map's SIGMA."""

from cmbmerge import store
from cmbmerge.jobs import running
from cmbmerge.jobs.combination import error_sample

with running(snakemake) as job:
    share = {"job": int(job.wildcards.job), "jobs": int(job.wildcards.jobs)}
    store.save(error_sample(job.config, job.input.datasets[0], **share), job.output.sample)
