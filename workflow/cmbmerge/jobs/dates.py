"""Letting a run read a file that is dated in the future, as a copy from another machine may be."""

from types import SimpleNamespace
from typing import Any

from cmbmerge.jobs.receipts import OUTPUT_PARAM


def overlook_input_dates(workflow: Any) -> None:
    """Keep Snakemake from failing our jobs because a result is older than one of the user's files.

    It fears that the job would be repeated for ever. But those files are `ancient`: their dates
    repeat nothing, and receipts watch their contents. Files that rules make are still compared.
    """
    build = workflow._build_dag

    def build_overlooking() -> None:
        compare = workflow.dag.check_output_mtime

        async def compare_made(job: Any, outputs: Any) -> None:
            if OUTPUT_PARAM in job.rule.params.keys():  # noqa: SIM118, it is a list with names
                made = [path for path in job.input if not path.is_ancient]
                job = SimpleNamespace(rule=job.rule, input=made)
            await compare(job, outputs)

        workflow.dag.check_output_mtime = compare_made
        build()

    workflow._build_dag = build_overlooking
