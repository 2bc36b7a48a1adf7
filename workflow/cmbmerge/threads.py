"""How many threads a job may use."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import ducc0


def thread_count() -> int:
    """The threads of this job: OMP_NUM_THREADS, which Snakemake sets and BLAS obeys, else all."""
    stated = os.environ.get("OMP_NUM_THREADS", "")
    return int(stated) if stated.isdigit() else int(ducc0.misc.available_hardware_threads())


def in_parallel(work: Callable[[int], None], items: range) -> None:
    """Call `work` on each item, over the job's threads. It pays for work that NumPy does."""
    count = max(1, min(thread_count(), len(items) // 4))

    def share(first: int) -> None:
        for item in items[first::count]:
            work(item)

    if count == 1:
        share(0)
    else:
        with ThreadPoolExecutor(count) as pool:
            list(pool.map(share, range(count)))
