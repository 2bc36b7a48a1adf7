"""The base of every model in the configuration, and its mistakes as lines of text."""

from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from typing import Any, Self, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails, InitErrorDetails, PydanticCustomError

Place = tuple[str | int, ...]
Mistake = tuple[Place, str]
Kind = TypeVar("Kind", bound="Section")

_WORDING = {
    "missing": "is missing. Add it.",
    "model_type": "should be keys with values, as in {key: value}",
    "dict_type": "should be keys with values, as in {key: value}",
    "tuple_type": "should be a list, as in [first, second]",
    "float_parsing": "should be a number, with no unit after it",
}


class Section(BaseModel):
    """Keys with values. A subclass may define its `shorthand` and its `mistakes`."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def shorthand(cls, value: Any) -> Any:
        """The keys that a short form, such as a bare file name, stands for."""
        return value

    @classmethod
    def mistakes(cls, given: dict[str, Any]) -> Iterator[str]:
        """What is wrong with these keys together. Their values are not yet checked."""
        yield from ()

    @model_validator(mode="wrap")
    @classmethod
    def _every_mistake(cls, value: Any, handler: Any) -> Any:
        if isinstance(value, cls):
            return value
        value = cls.shorthand(value)
        found: list[Mistake] = []
        meant: set[str | None] = set()
        if isinstance(value, dict):
            for key in (key for key in value if key not in cls.model_fields):
                found.append(((key,), f"unknown key. {suggestion(key, cls.model_fields)}"))
                meant.add(nearest(key, cls.model_fields))
            empty = [key for key in value if value[key] is None and key in cls.model_fields]
            found += [((key,), "has no value. Give one, or remove the key.") for key in empty]
            meant.update(empty)
            value = {k: v for k, v in value.items() if k in cls.model_fields and v is not None}
            if not found:
                found += [((), text) for text in cls.mistakes(value)]
        try:
            result = handler(value)
        except ValidationError as error:
            found += [
                (place, text)
                for place, text in mistakes_in(error)
                if not (len(place) == 1 and place[0] in meant and text == _WORDING["missing"])
            ]
        if found:
            details = [
                InitErrorDetails(
                    type=PydanticCustomError("worded", "{text}", {"text": text}),
                    loc=place,
                    input=None,
                )
                for place, text in found
            ]
            raise ValidationError.from_exception_data(cls.__name__, details)
        return result

    def to_json(self) -> dict[str, Any]:
        """The keys that were set, with files at their final paths, as a rule's `params`."""
        return self.model_dump(mode="json", exclude_unset=True, exclude_none=True)

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Self:
        return cls.model_validate(content)

    def find(self, kind: type[Kind]) -> list[Kind]:
        """Every section of one kind inside this one, at any depth."""
        return list(_walk(self, kind))


def _walk(value: Any, kind: type[Kind]) -> Iterator[Kind]:
    if isinstance(value, kind):
        yield value
    if isinstance(value, Section):
        value = dict(value)
    if isinstance(value, dict | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _walk(item, kind)


def _candidates(word: object, known: Iterable[str]) -> list[str]:
    """The known words that `word` may stand for: itself in another case, longer, or misspelt."""
    text, names = str(word).lower()[:100], {name.lower(): name for name in known}
    longer = [name for name in names if name.startswith(f"{text}_") or name.endswith(f"_{text}")]
    close = [text] if text in names else longer or get_close_matches(text, names, n=1)
    return [names[name] for name in close]


def nearest(word: object, known: Iterable[str]) -> str | None:
    return next(iter(_candidates(word, known)), None)


def suggestion(word: object, known: Iterable[str]) -> str:
    known = list(known)
    close = " or ".join(f"`{name}`" for name in _candidates(word, known))
    return f"Did you mean {close}?" if close else f"Use one of {', '.join(known)}."


def one_of(given: dict[str, Any], *keys: str) -> Iterator[str]:
    """The mistake of giving none, or several, of `keys`."""
    present = [key for key in keys if key in given]
    if len(present) > 1:
        yield f"`{present[0]}` and `{present[1]}` exclude each other. Keep one."
    elif not present:
        yield f"needs one of {', '.join(f'`{key}`' for key in keys)}."


def together(given: dict[str, Any], *keys: str) -> Iterator[str]:
    """The mistake of giving only some of `keys`."""
    present = [key for key in keys if key in given]
    if present:
        yield from (f"`{present[0]}` needs `{key}` too." for key in keys if key not in given)


def mistakes_in(error: ValidationError) -> list[Mistake]:
    return [
        (tuple(part for part in details["loc"] if part != "[key]"), _worded(details))
        for details in error.errors()
    ]


def _worded(details: ErrorDetails) -> str:
    kind, text = details["type"], details["msg"]
    if kind in ("worded", "value_error"):
        return text.removeprefix("Value error, ")
    text = _WORDING.get(kind, text.removeprefix("Input ").replace(" after validation", ""))
    if kind == "missing":
        return text
    if kind in ("too_long", "too_short"):
        return f"{text.replace('Tuple', 'the list').replace('Dictionary', 'it')}."
    return f"{text}, not {details['input']!r:.60}."
