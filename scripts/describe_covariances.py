"""Write the signal and noise variance of every channel."""

from cmbmerge.files.json_files import write_json
from cmbmerge.jobs import running
from cmbmerge.jobs.covariance import describe_covariances

with running(snakemake) as job:
    write_json(describe_covariances(job.config, job.input.datasets), job.output.summary)
