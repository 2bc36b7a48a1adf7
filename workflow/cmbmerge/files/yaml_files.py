"""YAML without surprises: the plain values of YAML 1.2, text keys, and no key twice."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from cmbmerge.errors import InputError
from cmbmerge.files import limits
from cmbmerge.files.atomic import write_text
from cmbmerge.files.folders import with_home
from cmbmerge.files.text import read_text

NULLS = ("null", "Null", "NULL")
_BLANKS = ("", "~")
_WORDS = {
    **dict.fromkeys((*_BLANKS, *NULLS)),
    **dict.fromkeys(("true", "True", "TRUE"), True),
    **dict.fromkeys(("false", "False", "FALSE"), False),
    **{".inf": float("inf"), "-.inf": -float("inf"), ".nan": float("nan")},
}
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,17})")
_FLOAT = re.compile(
    r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eEdD][-+]?[0-9]{1,3})?|[0-9]+([eE][-+]?|[dD][-+])[0-9]{1,3})"
)
_TEXT_TAGS = ("!", "tag:yaml.org,2002:str")
_PLAIN_TAGS = tuple(
    f"tag:yaml.org,2002:{t}" for t in ("int", "float", "bool", "null", "map", "seq")
)
_PARSER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def read_yaml(path: str | Path, *, blanks: bool = True) -> dict[str, Any]:
    """The mapping that a YAML or JSON file holds. `blanks` is as in `parse_yaml`."""
    text = read_text(Path(with_home(path)), limit=limits.YAML_BYTES)
    content = parse_yaml(text, str(path), blanks=blanks)
    if not isinstance(content, dict):
        found = "is empty" if content is None else "is not a YAML mapping"
        raise InputError(f"{path} {found}. It needs lines of the form `key: value`.")
    return content


def parse_yaml(text: str, name: str, *, blanks: bool = True) -> Any:
    """The value of one YAML document. Messages call it `name`.

    Without `blanks`, null must be spelt out: a key with no value is more often an oversight, and
    `~` the home folder.
    """
    if len(text) > limits.YAML_BYTES:
        raise InputError(f"{name} is longer than {limits.YAML_BYTES:,} characters, the limit.")
    text = re.sub(r"[\xa0\u202f]", " ", text)  # pasted from a web page, they look like spaces
    try:
        return _Builder(yaml.parse(text, Loader=_PARSER), name, blanks).document()
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text, name) from None
    except (yaml.YAMLError, UnicodeError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"{name} is not YAML: {cause}. Remove that character.") from None


def no_value(key: str, written: str) -> str:
    """The message for a key whose value is `written` as nothing, or as `~`."""
    home = ". The home folder is ~/" * (written == "~")
    return f"`{key}` has no value. Give one, or write `null` to remove the key{home}"


def _syntax_error(error: yaml.MarkedYAMLError, text: str, name: str) -> InputError:
    number = error.problem_mark.line if error.problem_mark else 0
    lines = text.rstrip().split("\n")
    number = min(number, len(lines) - 1)  # a bracket that is left open shows only at the end
    line = lines[number]
    mend = "Check the indentation, brackets and quotes here and just above"
    if re.match(r" *\t", line):
        mend = "Indent with spaces, not tabs"
    elif line.startswith("```"):
        mend = "Remove the lines of backticks that came with the pasted text"
    elif "\\" in line:
        mend = "Write a path with / or inside single quotes"
    return InputError(f"{name}, line {number + 1}: {error.problem} in {line[:80]!r}. {mend}.")


def _plain_value(text: str) -> Any:
    """Null, a boolean or a decimal number; all else, such as no, 010 and 1:30, stays text."""
    if text in _WORDS:
        return _WORDS[text]
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text.lower().replace("d", "e")) if _FLOAT.fullmatch(text) else text


class _Builder:
    """Builds values from the parser's events, so that each limit acts before the work is done."""

    def __init__(self, events: Iterator[Any], name: str, blanks: bool) -> None:
        self.events, self.name, self.blanks = events, name, blanks
        self.anchors: dict[str, Any] = {}
        self.count = 0

    def document(self) -> Any:
        content = None
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = self.value(next(self.events), 0)
                if content is not None and value is not None:
                    raise self.error(event, "a second document starts. Remove the `---`")
                content = content if value is None else value
        return content

    def error(self, event: Any, message: str) -> InputError:
        return InputError(f"{self.name}, line {event.start_mark.line + 1}: {message}.")

    def admit(self, event: Any, depth: int) -> None:
        self.count += 1
        if depth > limits.YAML_DEPTH:
            raise self.error(event, f"the nesting passes the limit of {limits.YAML_DEPTH} levels")
        if self.count > limits.YAML_VALUES:
            limit = f"{limits.YAML_VALUES:,} values"
            raise self.error(event, f"with aliases expanded, this passes the limit of {limit}")

    def value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.error(event, f"the alias *{event.anchor} has no complete anchor above")
            return self.copy(self.anchors[event.anchor], event, depth)
        self.admit(event, depth)
        if event.tag not in (None, *_TEXT_TAGS, *_PLAIN_TAGS):
            raise self.error(event, f"the tag {event.tag} is not read. Give a plain value")
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            is_text = event.tag in _TEXT_TAGS or (event.style and event.tag is None)
            value = event.value if is_text else _plain_value(event.value)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.value(item, depth + 1) for item in self.members()]
        else:
            value = self.mapping(depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = value
        return value

    def members(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def mapping(self, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        starts: dict[str, Any] = {}
        for event in self.members():
            if not isinstance(event, yaml.ScalarEvent):
                raise self.error(event, "a key must be plain text. Put it in quotes")
            self.value(event, depth)
            if (key := event.value) in own:
                first = starts[key].start_mark.line + 1
                raise self.error(event, f"duplicate key {key!r}, first on line {first}. Keep one")
            own[key], starts[key] = self.value(written := next(self.events), depth), event
            if own[key] is None and not self.blanks and getattr(written, "value", 0) in _BLANKS:
                raise self.error(event, no_value(key, written.value))
        if "<<" not in own:
            return own
        bases = own.pop("<<")
        bases = bases if isinstance(bases, list) else [bases]
        if not all(isinstance(base, dict) for base in bases):
            raise self.error(starts["<<"], "`<<` takes a mapping, or a list of mappings")
        return {key: value for part in (*reversed(bases), own) for key, value in part.items()}

    def copy(self, value: Any, event: Any, depth: int) -> Any:
        self.admit(event, depth)
        if isinstance(value, dict):
            return {key: self.copy(item, event, depth + 1) for key, item in value.items()}
        if isinstance(value, list):
            return [self.copy(item, event, depth + 1) for item in value]
        if isinstance(value, str):
            self.count += len(value) // 100  # a long text costs as much as many values
        return value


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_text(self, text: str) -> yaml.Node:
        style = None if isinstance(_plain_value(text), str) else "'"
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _Dumper.represent_text)


def to_yaml(content: Any) -> str:
    """YAML of plain values, in their own order, that `parse_yaml` reads back as they are."""
    return yaml.dump(
        content, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None
    )


def write_yaml(content: Any, path: str | Path) -> None:
    """Write `content` atomically."""
    write_text(to_yaml(content), path)
