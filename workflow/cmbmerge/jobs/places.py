"""Refusing a run that could not write its records or its results."""

import sys
from collections.abc import Iterator
from pathlib import Path

from cmbmerge.files.folders import obstacle
from cmbmerge.jobs.paths import STATE
from cmbmerge.jobs.plan import Plan
from cmbmerge.jobs.stale import recipes


def working_folder_faults() -> Iterator[str]:
    if cause := obstacle(STATE):
        yield (
            f"Snakemake cannot keep its records in {STATE.parent}: {cause}. Run from another "
            "folder, or name one with `--directory`."
        )


def output_faults(plan: Plan) -> Iterator[str]:
    paths = plan.paths
    files = [*recipes(plan), *plan.generated, paths.manifest, paths.log("any")]
    folders = sorted({Path(paths.root), *(Path(file).parent for file in files)})
    for cause in dict.fromkeys(filter(None, map(obstacle, folders))):
        yield f"output: {paths.root} cannot be written, since {cause}. Mend that, or `output`."
        if obstacle(paths.root):
            return


def stop_on(faults: Iterator[str]) -> None:
    """End Snakemake's process with these messages, where it would print a traceback."""
    if message := "\n".join(faults):
        sys.exit(message)
