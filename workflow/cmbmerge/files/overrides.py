"""The rule for a fact that both the user and a file may state."""

import logging
from typing import TypeVar

from cmbmerge.errors import InputError

log = logging.getLogger(__name__)

T = TypeVar("T")


def settle(
    place: object,
    key: str,
    given: T | None,
    stated: T | None,
    choices: str,
    default: T | None = None,
) -> T:
    """What the user has `given`, else what the file has `stated`, else `default`, else an error."""
    if given is not None and stated is not None and given != stated:
        log.warning(f"{place} states {key} {stated}, but `{key}: {given}` overrides that.")
    for value in (given, stated, default):
        if value is not None:
            return value
    raise InputError(f"{place} states no {key}. Add `{key}:` ({choices}).")
