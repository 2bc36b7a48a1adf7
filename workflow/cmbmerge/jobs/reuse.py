"""Having Snakemake repeat each job whose receipt no longer holds, whatever its rerun triggers.

`dag` and `job` are Snakemake's objects. The rules of a workflow that uses ours are left alone.
"""

from functools import cache
from pathlib import Path
from typing import Any

from cmbmerge.jobs import receipts
from cmbmerge.jobs.paths import Paths
from cmbmerge.jobs.receipts import OUTPUT_PARAM


def heed_receipts(dag: Any) -> None:
    """Add our reasons whenever Snakemake works out what is due, as after each checkpoint."""
    update, objection = dag.update_needrun, cache(_objection)

    async def update_needrun(*arguments: Any, **options: Any) -> None:
        for job in dag.jobs:
            ours = OUTPUT_PARAM in job.rule.params.keys()  # noqa: SIM118, it is a list with names
            if ours and not dag.finished(job) and (why := objection(job)):
                if missing := [path for path in job.output if not Path(path).exists()]:
                    dag.reason(job).missing_output.update(missing)
                else:
                    dag.reason(job).params_changed = why
        await update(*arguments, **options)

    dag.update_needrun = update_needrun


def _objection(job: Any) -> str | None:
    """Why the job's results may not be reused, if there is a reason."""
    paths = Paths(job.params[OUTPUT_PARAM])
    receipt, *others = (receipts.read(paths, str(result)) for result in job.output)
    if receipt is None or any(other != receipt for other in others):
        return "nothing records what the result was made from"
    if receipt.settings != receipts.digest(dict(job.params.items())):
        return "the settings, or the code of cmbmerge"
    known = not any(path.flags.get("checkpoint_target") for path in job.input)
    if known and receipt.inputs != list(map(str, job.input)):
        return "the list of inputs"
    if altered := receipts.altered(receipt.checksums):
        return f"the contents of {', '.join(altered)}"
    return None
