"""No rule has a shell command, but Snakemake builds some, and quotes them poorly."""

import os
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from cmbmerge.errors import InputError
from cmbmerge.files.atomic import atomic
from cmbmerge.jobs.paths import STATE
from cmbmerge.jobs.plan import Plan

# A cluster job's arguments are quoted by Python's `repr`, or not at all if they start with a quote.
# Slurm's plugin then puts the whole command in double quotes.
_UNSAFE = re.compile(r"""[$`\\]|^['"-]|'.*"|".*'""", re.DOTALL)


def shield_interpreter() -> None:
    """Snakemake does not quote the interpreter's path. Give it one that needs no quotes."""
    if re.fullmatch(r"[\w@%+=:,./-]+", sys.executable):
        return
    launcher = STATE / "python"
    with atomic(launcher) as temporary:
        temporary.write_bytes(os.fsencode(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} "$@"\n'))
        mode = temporary.stat().st_mode
        temporary.chmod(mode | (mode & 0o444) >> 2)  # whoever the umask lets read it may run it
    sys.executable = str(launcher)


def require_safe_on_cluster(plan: Plan, arguments: Sequence[str]) -> None:
    """Refuse the paths and `arguments` that a shell would act on in a cluster job's command."""
    texts = [str(Path(plan.paths.root)), *plan.files, str(Path.cwd()), *arguments]
    if unsafe := [text for text in dict.fromkeys(texts) if _UNSAFE.search(text)]:
        raise InputError(
            "\n".join(unsafe) + "\nSnakemake cannot pass the above safely to a cluster job. Use "
            "paths and `--config` values that have no $, backtick or backslash, do not hold both "
            "kinds of quote, and do not start with a quote or a dash."
        )
