"""From what Snakemake was given to a plan that is safe to run."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from cmbmerge.config import validate_config
from cmbmerge.config.layers import parse_overrides, read_layers
from cmbmerge.errors import InputError
from cmbmerge.files.folders import with_home
from cmbmerge.files.kinds import require_file
from cmbmerge.jobs.installation import DEFAULT_CONFIG, EXAMPLES, FILES_KEY
from cmbmerge.jobs.plan import Plan
from cmbmerge.jobs.removal import within
from cmbmerge.jobs.stale import recipes

__all__ = ["make_plan", "missing_inputs", "parse_overrides", "require_inputs"]


def default_file() -> Path:
    """config/config.yaml in the working folder, else the simulated example."""
    return DEFAULT_CONFIG if DEFAULT_CONFIG.is_file() else EXAMPLES / DEFAULT_CONFIG.name


def make_plan(
    files: Sequence[str | Path], overrides: Mapping[str, Any], token: str = "none"
) -> Plan:
    """The default file is read only if nothing else names the experiments, so it cannot leak."""
    overrides = dict(overrides)
    uris = filter(None, str(overrides.pop(FILES_KEY, "")).split(","))
    files = [*map(with_home, files), *(url2pathname(urlsplit(uri).path) for uri in uris)]
    if not files and "experiments" not in overrides:
        files = [default_file()]
    _refuse(
        f"The configuration file {file} does not exist. Check its name. In `run`, targets go "
        "before --configfile."
        for file in files
        if not os.path.lexists(file)
    )
    content = read_layers(files, overrides)
    name = " with ".join(map(str, files)) or "The configuration, which replaces any file,"
    plan = Plan(validate_config(content, name=name), token, [str(file) for file in files])
    _refuse(_overwritten(plan))
    return plan


def require_inputs(plan: Plan) -> None:
    """Refuse a missing file, for which Snakemake would silently keep an earlier run's result."""
    _refuse(message for _, message in missing_inputs(plan))


def missing_inputs(plan: Plan) -> Iterator[tuple[str, str]]:
    """Each file that is neither there nor made by the run, with the message for it."""
    for path in plan.files:
        try:
            if path not in plan.generated:
                require_file(Path(path))
        except InputError as error:
            users = [
                name for name, channel in plan.config.channels.items() if path in channel.files
            ]
            yield path, f"{users[0]}: {error}" if users else str(error)


def _overwritten(plan: Plan) -> Iterator[str]:
    folders = ["work", "logs", *["foregrounds"] * plan.fits]
    written = [*recipes(plan), *plan.generated, *map(plan.paths.at, folders)]
    inputs = [path for path in (*plan.files, *plan.config_files) if path not in plan.generated]
    for path in within(inputs, written):
        yield f"output: this run would overwrite its input {path}. Move it, or change `output`."


def _refuse(mistakes: Iterator[str]) -> None:
    if lines := list(mistakes):
        raise InputError("\n".join(lines))
