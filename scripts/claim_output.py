"""Mark the output folder as written from this .snakemake folder, and from no other."""

from cmbmerge.jobs import running
from cmbmerge.jobs.removal import keep_only

with running(snakemake) as job:
    keep_only(job.output.origin)
