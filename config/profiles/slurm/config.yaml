# Slurm: cmbmerge run --profile config/profiles/slurm
# It needs the `slurm` extra. Each rule states its own threads, memory and time; see docs/clusters.md.
executor: slurm
jobs: 100                 # in the queue at once
cores: 16                 # the most threads of one job
local-cores: 2            # for downloads, gates and the report, which stay on the login node
retries: 2                # each doubles the memory and the time
rerun-incomplete: true
latency-wait: 60          # seconds for a file to show on a shared file system
# default-resources:
#   slurm_account: my_project
#   slurm_partition: compute
