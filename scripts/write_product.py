"""Write the maps and the data set of one band, or of the CMB."""

from cmbmerge import store
from cmbmerge.files.json_files import write_json
from cmbmerge.jobs import running
from cmbmerge.jobs.combination import completed, summarize, write_maps

with running(snakemake) as job:
    dataset = completed(job.config, job.wildcards.product, job.input.datasets[0], job.input.samples)
    write_json(summarize(dataset), job.output.summary)
    store.save(dataset, job.output.dataset)
    write_maps(job.config, dataset, job.output.map, job.output.wiener, notes=job.params.notes)
