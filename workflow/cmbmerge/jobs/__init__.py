"""The workflow: what each rule reads and needs, and what its job does."""

from cmbmerge.jobs.context import running
from cmbmerge.jobs.installation import SNAKEFILE

__all__ = ["SNAKEFILE", "running"]
