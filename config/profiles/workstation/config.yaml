# One machine: cmbmerge run --profile config/profiles/workstation
# Jobs that run together are kept within 90% of the machine's memory. To allow less, add
#   resources: {mem_mb: 16000}
cores: all
rerun-incomplete: true
