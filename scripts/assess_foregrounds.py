"""Write the weights, the goodness of fit and the maps of the foregrounds."""

from cmbmerge.files.json_files import write_json
from cmbmerge.jobs import running
from cmbmerge.jobs.foregrounds import assess_model, save_maps
from cmbmerge.jobs.loading import read_json

with running(snakemake) as job:
    remarks = [{"notes": job.params.notes}, *map(read_json, job.input.remarks)]
    assessment, maps = assess_model(job.config, job.input.datasets[0], remarks)
    save_maps(maps, job.output.maps, job.output.estimates, job.output.leftover)
    write_json(assessment, job.output.assessment)
