"""The start and the end of a run, in Snakemake's own process. `workflow` is Snakemake's object."""

import os
import re
import shlex
import sys
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from cmbmerge.errors import CmbmergeError
from cmbmerge.files.atomic import atomic, write_text
from cmbmerge.jobs import closing, configuration, stale
from cmbmerge.jobs.context import MACHINE_MB, logged
from cmbmerge.jobs.plan import Plan
from cmbmerge.jobs.resources import machine_mb

_STATE = Path(".snakemake", "cmbmerge")


def prepare(workflow: Any, config: Mapping[str, Any]) -> Plan:
    """The plan of this run. Mistakes in the configuration end the process, a line each."""
    _shield_interpreter()
    if workflow.is_main_process:
        _share_memory(workflow)
    try:
        if not workflow.modifier.is_main_snakefile():  # a module, whose inputs other rules may make
            return configuration.make_plan([], config, _token())
        given = workflow.config_settings
        overrides = configuration.parse_overrides(given.config_args)
        plan = configuration.make_plan(given.configfiles, overrides, _token())
        configuration.require_inputs(plan)
    except CmbmergeError as error:
        sys.exit(str(error))
    return plan


def start(workflow: Any, plan: Plan) -> None:
    """Remove the results that this run outdates, before any job can fail or be killed.

    The run then goes on past a failure, so that all tests and their figures are made.
    """
    if not _reads_channels(workflow, plan):
        return
    remade = _outputs(workflow.dag.needrun_jobs())
    stale.clear_outdated(plan, remade, relied_on=_outputs(workflow.dag.jobs) - remade)
    workflow.scheduler.keepgoing = True


def finish(workflow: Any, plan: Plan) -> None:
    """Print the verdicts, every job's warnings, and where the results are."""
    if left := workflow.scheduler.remaining_jobs:  # a retry can be lost as a checkpoint ends
        sys.exit(f"Snakemake left {len(left)} jobs undone. Run the same command again.")
    if _reads_channels(workflow, plan):
        print(closing.summary(plan, _messages(workflow.dag.jobs, "WARNING")), file=sys.stderr)


def fail(workflow: Any, plan: Plan) -> None:
    """Write the report with the tests that were made, and end on the failed jobs' messages."""
    if not _reads_channels(workflow, plan):
        return
    failures = []
    for job in sorted(workflow.scheduler.failed, key=str):
        logs = ", ".join(job.log)
        silent = (
            f"{job} ended without a message: it may have been short of memory or time ({logs})."
        )
        failures += _messages([job], "ERROR") or [silent]
    if plan.paths.report not in _outputs(workflow.scheduler.failed):
        failures += closing.report_failure(plan, failures)
    print(closing.summary(plan, [], failures), file=sys.stderr)


def _reads_channels(workflow: Any, plan: Plan) -> bool:
    """False for `paper`, which must leave alone the results of any other configuration."""
    return not _outputs(workflow.dag.jobs).isdisjoint(map(plan.paths.ingested, plan.names))


def _outputs(jobs: Iterable[Any]) -> set[str]:
    return {str(path) for job in jobs for path in job.output}


def _messages(jobs: Iterable[Any], level: str) -> list[str]:
    logs = sorted(str(path) for job in jobs for path in job.log)
    return list(dict.fromkeys(text for path in logs for text in logged(path, level)))


def _token() -> str:
    """A name for this .snakemake folder, in which Snakemake records each result's settings."""
    path = _STATE / "token"
    if not path.is_file():
        write_text(uuid.uuid4().hex, path)
    return path.read_text(encoding="utf-8")


def _share_memory(workflow: Any) -> None:
    """Without a cluster, keep the jobs that run together within the machine's memory."""
    os.environ.pop(MACHINE_MB, None)
    if workflow.resource_settings.nodes is None:
        if "mem_mb" not in workflow.global_resources:
            workflow.register_resource("mem_mb", machine_mb())
        os.environ[MACHINE_MB] = str(workflow.global_resources["mem_mb"].value)


def _shield_interpreter() -> None:
    """Snakemake does not quote the interpreter's path. Give it one that needs no quotes."""
    if re.fullmatch(r"[\w@%+=:,./-]+", sys.executable):
        return
    launcher = _STATE / "python"
    with atomic(launcher) as temporary:
        temporary.write_bytes(os.fsencode(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} "$@"\n'))
        temporary.chmod(0o755)
    sys.executable = str(launcher)
