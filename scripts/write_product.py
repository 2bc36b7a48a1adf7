"""Write the maps and the data set of one band, or of the CMB."""

from cmbmerge import store
from cmbmerge.files.json_files import write_json
from cmbmerge.jobs import running
from cmbmerge.jobs.combination import completed, summarize, write_maps
from cmbmerge.jobs.foregrounds import counting_leftover

with running(snakemake) as job:
    dataset = completed(job.config, job.wildcards.product, job.input.datasets[0], job.input.samples)
    dataset = counting_leftover(dataset, job.input.leftover)
    write_json(summarize(dataset), job.output.summary)
    store.save(dataset, job.output.dataset)
    write_maps(job.config, dataset, job.output.map, job.output.wiener, notes=job.params.notes)
