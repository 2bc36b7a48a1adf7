"""Reading what earlier jobs wrote."""

import json
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


def read_json(path: str | Path) -> Any:
    return json.loads(Path(path).read_text(encoding="utf-8"))


class OnDisk(Mapping[Key, Value]):
    """Values that are read anew at each access, so that a job need not hold them all."""

    def __init__(self, paths: Mapping[Key, str], read: Callable[[str], Value]) -> None:
        self._paths, self._read = paths, read

    def __getitem__(self, key: Key) -> Value:
        return self._read(self._paths[key])

    def __contains__(self, key: object) -> bool:
        return key in self._paths

    def __iter__(self) -> Iterator[Key]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)
