"""Simulate one channel's map."""

from cmbmerge.config import ChannelSettings
from cmbmerge.jobs import running
from cmbmerge.simulation.campaign import simulate_channel

with running(snakemake) as job:
    channel = ChannelSettings.from_json(job.params.settings["channel"])
    simulate_channel(channel, job.config, job.output.map)
