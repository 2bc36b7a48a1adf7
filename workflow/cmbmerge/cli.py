"""The `cmbmerge` command."""

import argparse
import logging
import os
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

from cmbmerge import __version__
from cmbmerge.errors import CmbmergeError, InputError
from cmbmerge.jobs.installation import DEFAULT_CONFIG, EXAMPLES, FILES_KEY, SNAKEFILE


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    argv = list(sys.argv[1:] if argv is None else argv)
    if argv[:1] == ["run"]:
        command = snakemake_command(argv[1:])
        os.execv(command[0], command)
    options = _parser().parse_args(argv)
    logging.basicConfig(format="%(levelname)s: %(message)s", level=logging.WARNING)
    try:
        print(options.action(options))
    except (CmbmergeError, OSError) as error:
        print(error, file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cmbmerge",
        description="Test whether CMB data sets agree, and merge them into one map.",
    )
    parser.add_argument("--version", action="version", version=f"cmbmerge {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser(
        "run",
        help="run the workflow: run [TARGET] --cores N [--configfile F] [Snakemake's options]",
    )
    check = commands.add_parser(
        "check", help="validate a configuration, and print what it would do"
    )
    check.add_argument("configfile", type=Path)
    check.add_argument("--config", nargs="+", default=[], metavar="KEY=VALUE", help="as in `run`")
    check.set_defaults(action=_check)
    inspect = commands.add_parser("inspect", help="say what a data file holds, and how to list it")
    inspect.add_argument("file", type=Path)
    inspect.set_defaults(action=_inspect)
    init = commands.add_parser("init", help=f"write a starter configuration, {DEFAULT_CONFIG}")
    init.add_argument(
        "--all", action="store_true", help="also the other examples, and the profiles"
    )
    init.set_defaults(action=_init)
    return parser


def snakemake_command(arguments: Sequence[str]) -> list[str]:
    """Snakemake on this workflow, resuming a killed run, and leaving the YAML files to us."""
    parser = argparse.ArgumentParser(prog="cmbmerge run", add_help=False, allow_abbrev=False)
    parser.add_argument("--configfile", "--configfiles", nargs="+", action="extend", type=Path)
    parser.add_argument("--config", "-C", nargs="*", action="extend", default=[])
    ours, rest = parser.parse_known_args(arguments)
    values = ours.config
    if ours.configfile:
        # As URIs, no name needs quoting on its way through the shell of a cluster job.
        files = ",".join(path.absolute().as_uri() for path in ours.configfile)
        values = [*values, f"{FILES_KEY}={files}"]
    options = [*(["--config", *values] if values else []), "--snakefile", SNAKEFILE]
    if not {"--ignore-incomplete", "--ii"} & set(rest):
        options.append("--rerun-incomplete")
    return [sys.executable, "-m", "snakemake", *options, *rest]


def _check(options: argparse.Namespace) -> str:
    from cmbmerge.checking import check  # each command imports only what it needs
    from cmbmerge.jobs.configuration import make_plan, parse_overrides, read_layers

    layers = [options.configfile], parse_overrides(options.config)
    make_plan(*layers)
    return check(options.configfile, read_layers(*layers))


def _inspect(options: argparse.Namespace) -> str:
    from cmbmerge.inspection import describe_file

    return describe_file(options.file)


def _init(options: argparse.Namespace) -> str:
    sources = sorted(EXAMPLES.rglob("*")) if options.all else [EXAMPLES / DEFAULT_CONFIG.name]
    files = [path for path in sources if path.is_file() and "__pycache__" not in path.parts]
    copies = {DEFAULT_CONFIG.parent / path.relative_to(EXAMPLES): path for path in files}
    new = [path for path in copies if not path.exists()]
    if not new:
        raise InputError(f"{DEFAULT_CONFIG} exists, and is left as it is. Move it to start again.")
    for path in new:
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(copies[path], path)
    return "\n".join([*(f"Wrote {path}" for path in new), "Next: cmbmerge run --cores 2"])
