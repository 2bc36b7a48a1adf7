"""Read one channel's files into a data set."""

from cmbmerge import store
from cmbmerge.config import ChannelSettings
from cmbmerge.ingest.channels import ingest
from cmbmerge.jobs import running

with running(snakemake) as job:
    channel = ChannelSettings.from_json(job.params.settings["channel"])
    store.save(ingest(channel), job.output.dataset)
