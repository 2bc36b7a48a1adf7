"""Saying what ended a job that could not say so itself."""

import inspect
import signal
from functools import wraps
from subprocess import CalledProcessError
from typing import Any

from cmbmerge.jobs.logs import append_error, logged

_SHELL_OFFSET = 128  # a shell exits with this plus the signal that killed its command
_CRASH = "That is a crash in compiled code. Report it with its log"
_STOPPED = "Someone stopped it, or a scheduler did at its time limit. Run again to resume"
_CAUSES = {
    "SIGKILL": (
        "It may have run out of memory, or a user or a scheduler may have killed it. "
        "If it was memory, run fewer jobs at once or give it more (`--retries`, `--set-resources`)"
    ),
    "SIGBUS": (
        "A file that it had open may have been cut short, or a disk may be full or failing. "
        "If not, report it with its log"
    ),
    "SIGILL": "A library was built for another processor. Install the packages on this machine",
    "SIGXCPU": "It reached its limit of CPU time. Raise `ulimit -t`, or the scheduler's limit",
    **dict.fromkeys(("SIGSEGV", "SIGABRT", "SIGFPE"), _CRASH),
    **dict.fromkeys(("SIGTERM", "SIGINT", "SIGHUP"), _STOPPED),
}


def witness(rule: Any) -> None:
    """Have the process that starts a rule's script log its death, on whichever node that is.

    Only that process learns the exit status, and Snakemake does not keep it.
    """
    run = rule.run_func

    @wraps(run)
    def run_witnessed(*arguments: Any, **options: Any) -> None:
        try:
            run(*arguments, **options)
        except CalledProcessError as error:
            job = inspect.signature(run).bind(*arguments, **options).arguments
            path, title = job["log"][0], " ".join([rule.name, *job["wildcards"]])
            if not logged(path, "ERROR"):
                append_error(path, f"{title} {ending(error.returncode)} ({path}).")
            raise

    rule.run_func = run_witnessed


def ending(status: int) -> str:
    """What an exit status means, and what to do about it."""
    number = -status if status < 0 else status - _SHELL_OFFSET
    if number not in signal.valid_signals():
        return f"exited with status {status} and logged no cause. Look at what it printed"
    name = {known.value: known.name for known in signal.Signals}.get(number, f"signal {number}")
    cause = _CAUSES.get(name, "Find what sent it, and run again")
    return f"was killed by {name} ({signal.strsignal(number)}). {cause}"
