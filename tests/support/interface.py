"""What a release promises to programs and configurations, as data.

Run in a release's checkout, after its default run, this prints that release's file for
tests/stored: PYTHONPATH=workflow python interface.py > release_N.json
"""

import argparse
import dataclasses
import inspect
import json
import re
import typing
from pathlib import Path

import cmbmerge
from cmbmerge import cli
from cmbmerge.combination import Settings
from cmbmerge.config import Config
from cmbmerge.config.section import Section
from cmbmerge.consistency import results


def parameters(function):
    """Each one's name, whether it may be given by position, and its default if that is plain."""
    found = []
    for each in inspect.signature(function).parameters.values():
        plain = isinstance(each.default, str | int | float | tuple | None)
        default = (
            repr(each.default) if plain else "required" if each.default is each.empty else "any"
        )
        if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            found.append([each.name, each.kind != each.KEYWORD_ONLY, default])
    return found


def library():
    """The calls and attributes of the public names, of `combine`'s keywords, and of results."""
    public = {name: getattr(cmbmerge, name) for name in cmbmerge.__all__}
    public |= {"combine(**)": Settings}
    returned = ("PairResult", "ChannelResult", "NullTest", "Calibration", "ScaleTest", "Scan")
    calls, attributes = {}, []
    for name, value in (public | {name: getattr(results, name) for name in returned}).items():
        if inspect.isclass(value) and issubclass(value, Exception):
            attributes += [f"{name} is a {kind.__name__}" for kind in value.__mro__]
            continue
        if name in public:
            calls[name] = parameters(value)
        if inspect.isclass(value):
            members = {*dir(value), *(field.name for field in dataclasses.fields(value))}
            for member in sorted(m for m in members if not m.startswith("_")):
                attributes.append(f"{name}.{member}")
                if name in public and inspect.isfunction(method := getattr(value, member, None)):
                    calls[f"{name}.{member}"] = parameters(method)
    return calls, attributes


def sections_in(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, Section):
        yield annotation
    for part in typing.get_args(annotation):
        yield from sections_in(part)


def keys(kind=Config, place=""):
    """The path of every key. A channel's stand in its experiment, and a file's come once."""
    for name, field in kind.model_fields.items():
        yield place + name
        for inner in sections_in(field.annotation):
            if name != "channels" and (inner.__name__ != "File" or place == "spectrum."):
                yield from keys(inner, f"{place}{name}.")


def commands():
    (action,) = (a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in action.choices.items():
        yield from (f"{name} {flag}" for a in parser._actions for flag in a.option_strings)


def rules(root):
    for path in (root / "Snakefile", *sorted((root / "workflow/rules").glob("*.smk"))):
        yield from re.findall(r"^\s*(?:rule|checkpoint) (\w+):", path.read_text(), re.MULTILINE)


def outputs(folder):
    """The files that a run leaves, but for its logs and those in hidden or working folders."""
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    skipped = ("logs", "work", "README.md")
    return sorted(str(p) for p in paths if p.parts[0] not in skipped and "/." not in f"/{p}")


def json_keys(value, place=""):
    """The path of every key in a JSON document, with one path for all the items of a list."""
    if isinstance(value, dict):
        return {
            k for key, x in value.items() for k in (place + key, *json_keys(x, f"{place}{key}."))
        }
    return (
        {k for item in value for k in json_keys(item, place)} if isinstance(value, list) else set()
    )


if __name__ == "__main__":
    calls, attributes = library()
    tests = json.loads(Path("results/consistency.json").read_text())
    tests["channels"] = list(tests["channels"].values())
    promised = {
        "calls": calls,
        "attributes": attributes,
        "keys": sorted(set(keys())),
        "commands": list(commands()),
        "rules": list(rules(Path())),
        "outputs": outputs(Path("results")),
        "consistency.json": sorted(json_keys(tests)),
    }
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in promised.items())
    print("{\n" + ",\n".join(lines) + "\n}")
