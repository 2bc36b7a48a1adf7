"""Several configuration files, and the values of `--config`, laid one over another."""

import ast
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from cmbmerge.config.run import FOLDER_KEYS
from cmbmerge.config.section import nearest
from cmbmerge.errors import InputError
from cmbmerge.files.yaml_files import NULLS, no_value, parse_yaml, read_yaml

Keys = dict[str, Any]


def read_layers(files: Sequence[str | Path], overrides: Mapping[str, Any]) -> Keys:
    """The keys of `files`, each laid over the last, with `overrides` on top. `null` removes a key.

    Without files, `overrides` are those of a module, which Snakemake has merged already.
    """
    if not files:
        return _without_nulls(overrides)
    content = read_yaml(files[0])
    for file in files[1:]:
        content = _overlaid(content, read_yaml(file, blanks=False), f"{file}: ")
    return _overlaid(content, overrides, "--config ")


def _overlaid(base: Mapping[str, Any], top: Mapping[str, Any], place: str) -> Keys:
    merged = dict(base)
    for key, value in ((str(key), value) for key, value in top.items()):
        if value is None:
            if key not in merged:
                raise _nothing_to_remove(place, key, base)
            del merged[key]
        elif not isinstance(value, Mapping):
            merged[key] = value
        elif isinstance(below := merged.get(key, {}), Mapping):
            merged[key] = _overlaid(below, value, f"{place}{key}.")
        else:  # it replaces a short form, such as a file's name, and so all that this stood for
            merged[key] = _without_nulls(value)
    return merged


def _nothing_to_remove(place: str, key: str, base: Mapping[str, Any]) -> InputError:
    """To pass over it would leave in the data the channel or cut that a typo has missed."""
    mend = "A channel's key that comes from its experiment must be removed there, or replaced."
    if close := nearest(key, base):
        mend = f"Did you mean `{close}`?"
    elif not re.search(r"\.channels\.[^.]+\.", place):
        mend = "Leave it out."
    return InputError(f"{place}{key} is `null`, but no earlier file has that key there. {mend}")


def _without_nulls(keys: Mapping[str, Any], inherited: Mapping[str, Any] | None = None) -> Keys:
    """A channel's null stays, to be refused, if its experiment's value would silently stand in."""
    kept: Keys = {}
    for key, value in keys.items():
        if key == "channels" and isinstance(value, Mapping):
            value = {
                str(name): _without_nulls(own, keys) if isinstance(own, Mapping) else own
                for name, own in value.items()
                if own is not None
            }
        elif isinstance(value, Mapping):
            value = _without_nulls(value)
        if value is not None or (inherited or {}).get(key) is not None:
            kept[str(key)] = value
    return kept


def parse_overrides(arguments: Sequence[str]) -> Keys:
    """The values of `--config KEY=VALUE`, read as they would be in a file."""
    overrides: Keys = {}
    for argument in arguments:
        key, equals, text = argument.partition("=")
        if not equals or not key:
            raise InputError(
                f"--config {argument}: write KEY=VALUE, in quotes if it has spaces. Targets go "
                "before --config, and files after --configfile."
            )
        _require_top_level(key, text)
        overrides = _gathered(overrides, {key: _value(key, text)})
    return overrides


def _require_top_level(key: str, text: str) -> None:
    first, *inner = key.split(".")
    if inner:
        nested = "".join(f"{{{part}: " for part in inner) + text + "}" * len(inner)
        raise InputError(
            f'--config {key}: Snakemake takes no dotted keys. Write --config "{first}={nested}".'
        )


def _value(key: str, text: str) -> Any:
    """Snakemake spells a profile's values as Python does, with None for null."""
    if not text.strip():
        raise InputError(f"--config {key}= has no value. Give one, with no space after the =.")
    if text == "None" and key != "foregrounds":  # there it is a slip for `none`
        return None
    if key in FOLDER_KEYS and not text.startswith(("'", '"')):
        return text
    if "None" in text and text.startswith("{"):
        with suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            return ast.literal_eval(text)
    value = parse_yaml(text, f"--config {key}", blanks=False)
    if value is None and text.strip() not in NULLS:
        raise InputError(f"--config: {no_value(key, text)}.")
    return value


def _gathered(base: Mapping[str, Any], top: Mapping[str, Any]) -> Keys:
    """Two sets of overrides as one, whose nulls are still to act."""
    merged = dict(base)
    for key, value in top.items():
        below = merged.get(str(key))
        if isinstance(value, Mapping):
            value = _gathered(below if isinstance(below, Mapping) else {}, value)
        merged[str(key)] = value
    return merged
