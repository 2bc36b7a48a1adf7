"""Download one file of the configuration."""

from cmbmerge.jobs import running
from cmbmerge.jobs.download import download

with running(snakemake) as job:
    download(job.params.url, job.params.sha256, job.output.file)
