"""Test one channel against pure noise."""

from cmbmerge.files.json_files import write_json
from cmbmerge.jobs import running
from cmbmerge.jobs.consistency import detect_signal

with running(snakemake) as job:
    write_json(detect_signal(job.config, job.input.datasets[0]).to_json(), job.output.test)
