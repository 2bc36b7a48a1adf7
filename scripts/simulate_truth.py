"""Write the CMB that the simulated channels see."""

from cmbmerge.jobs import running
from cmbmerge.simulation.campaign import write_true_cmb

with running(snakemake) as job:
    write_true_cmb(job.config, job.output.map)
