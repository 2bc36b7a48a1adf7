"""What `cmbmerge run` starts. It lies here since the package never imports Snakemake."""

import sys

from snakemake import cli

from cmbmerge.jobs.launch import launch

if __name__ == "__main__":
    sys.argv[0] = "cmbmerge run"
    sys.exit(launch(cli, sys.argv[1:]))
