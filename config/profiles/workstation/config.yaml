# One machine: cmbmerge run --profile config/profiles/workstation
# Jobs that run together are kept within 90% of the memory that the run may use. To allow less, add
#   resources: {mem_mb: 16000}
cores: all
rerun-incomplete: true
