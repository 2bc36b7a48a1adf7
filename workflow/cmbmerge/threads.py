"""How many threads a job may use."""

import os

import ducc0


def thread_count() -> int:
    """The threads of this job: OMP_NUM_THREADS, which Snakemake sets and BLAS obeys, else all."""
    stated = os.environ.get("OMP_NUM_THREADS", "")
    return int(stated) if stated.isdigit() else int(ducc0.misc.available_hardware_threads())
