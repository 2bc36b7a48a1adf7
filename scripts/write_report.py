"""Write report.html."""

from cmbmerge.jobs import running
from cmbmerge.jobs.paths import Paths
from cmbmerge.jobs.report import write_report

with running(snakemake) as job:
    write_report(
        Paths(job.params.cmbmerge_output),
        products=job.params.products,
        notes=job.params.notes,
        resolved=job.params.settings["resolved"],
        results=job.input,
    )
