"""Fit the noise level of one channel."""

from cmbmerge import store
from cmbmerge.jobs import running
from cmbmerge.jobs.covariance import with_fitted_noise

with running(snakemake) as job:
    own, *others = job.input.datasets
    store.save(with_fitted_noise(job.config, own, others), job.output.dataset)
