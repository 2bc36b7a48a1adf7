"""What surrounds every job: its log, its memory limit, and its errors as messages."""

from __future__ import annotations

import gc
import logging
import os
import re
import resource
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cmbmerge.errors import CmbmergeError
from cmbmerge.solvers.planning import memory_limit

if TYPE_CHECKING:
    from cmbmerge.config import Config

log = logging.getLogger(__name__)

MACHINE_MB = "CMBMERGE_MACHINE_MB"
"""Set for jobs that share a machine: there `mem_mb` only schedules, and this is the limit."""

_RECORD = re.compile(r"^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d (DEBUG|INFO|WARNING|ERROR) ", re.MULTILINE)


class Job:
    """The files and parameters of one job, named as in its rule."""

    def __init__(self, snakemake: Any) -> None:
        self.input, self.output = snakemake.input, snakemake.output
        self.params, self.wildcards = snakemake.params, snakemake.wildcards

    @cached_property
    def config(self) -> Config:
        """The slice of the configuration in `params.settings`."""
        from cmbmerge.config import Config  # some jobs have none

        return Config.from_json(self.params.settings["config"])


@contextmanager
def running(snakemake: Any) -> Iterator[Job]:
    """Run a script's body. A fault ends it with a message, on the terminal and in the log."""
    title = " ".join([snakemake.rule, *snakemake.wildcards])
    megabytes = os.environ.get(MACHINE_MB) or snakemake.resources.get("mem_mb")
    with _logging_to(snakemake.log[0], title), memory_limit(megabytes and 1e6 * int(megabytes)):
        log.info(f"{title}: {snakemake.threads} thread(s), up to {megabytes or 'any'} MB")
        try:
            yield Job(snakemake)
        except (CmbmergeError, OSError) as error:
            log.error(str(error))
            sys.exit(1)
        except MemoryError:
            log.error(f"{title} ran out of memory. Give it more (`--retries`, `--set-resources`).")
            sys.exit(1)
        except Exception as error:
            log.info("The traceback:", exc_info=True)
            log.error(f"{title} met a fault in cmbmerge, {error!r}. Report it with its log.")
            sys.exit(1)
        log.info("done: %.0f CPU seconds, at most %.0f MB", time.process_time(), _peak_mb())
    gc.freeze()  # the process ends here, a tenth of a second sooner without a last collection


def _peak_mb() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


@contextmanager
def _logging_to(path: str, title: str) -> Iterator[None]:
    file = logging.FileHandler(path, "w", encoding="utf-8", errors="backslashreplace")
    file.setFormatter(
        logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S")
    )
    terminal = logging.StreamHandler()
    terminal.setLevel(logging.WARNING)
    terminal.setFormatter(
        logging.Formatter("%(levelname)s in %(job)s: %(message)s", defaults={"job": title})
    )
    ours, theirs = logging.getLogger("cmbmerge"), logging.getLogger("py.warnings")
    ours.setLevel(logging.INFO)
    ours.handlers, theirs.handlers = [file, terminal], [file]
    ours.propagate = theirs.propagate = False
    logging.captureWarnings(True)
    try:
        yield
    finally:
        logging.captureWarnings(False)
        ours.handlers, theirs.handlers = [], []
        file.close()


def logged(path: str | Path, level: str) -> list[str]:
    """The messages of one level in a job's log."""
    if not Path(path).is_file():
        return []
    parts = _RECORD.split(Path(path).read_text(encoding="utf-8", errors="replace"))
    records = zip(parts[1::2], parts[2::2], strict=True)
    return [text.strip() for found, text in records if found == level]
