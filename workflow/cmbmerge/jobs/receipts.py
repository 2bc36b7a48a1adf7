"""What each result was made from, as the job that made it saw things.

Snakemake's own record cannot serve: it holds no checksum of a large file, it is consulted only
under some `--rerun-triggers`, and it is written by another process than the one that read the data.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from cmbmerge.errors import InputError
from cmbmerge.files.sources import checksum, remembering_checksums
from cmbmerge.jobs.paths import CHECKSUMS, Paths

OUTPUT_PARAM = "cmbmerge_output"
"""A rule that has this parameter, the `output` folder, leaves a receipt for each of its results."""


@dataclass(frozen=True)
class Receipt:
    """A job's parameters as a digest, its inputs, its files' checksums, and its warnings."""

    settings: str
    inputs: list[str]
    checksums: dict[str, str]
    warnings: list[str]


def digest(settings: Any) -> str:
    return hashlib.sha256(json.dumps(settings).encode()).hexdigest()[:16]


def present_checksums(files: Iterable[str]) -> dict[str, str]:
    """The checksums of the files that can be read. A job that needs another says what is wrong."""
    found = {}
    with remembering_checksums(CHECKSUMS):
        for path in map(str, files):
            try:
                found[path] = checksum(path)
            except InputError:
                continue
    return found


def altered(checksums: Mapping[str, str]) -> list[str]:
    """The files that now have other contents. A missing one may be temporary, and is left out."""
    return [path for path, now in present_checksums(checksums).items() if now != checksums[path]]


def write(paths: Paths, results: Iterable[str], receipt: Receipt) -> None:
    """It need not be atomic: half a receipt is read as none, and only has its job repeated."""
    for result in results:
        path = Path(paths.receipt(result))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(asdict(receipt)), encoding="utf-8")


def withdraw(paths: Paths, results: Iterable[str]) -> None:
    for result in results:
        Path(paths.receipt(result)).unlink(missing_ok=True)


def read(paths: Paths, result: str) -> Receipt | None:
    try:
        return Receipt(**json.loads(Path(paths.receipt(result)).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return None


@dataclass(frozen=True)
class History:
    """The checksums of all files that some results rest on, and each warning once."""

    checksums: dict[str, str]
    warnings: list[str]


def history(paths: Paths, results: Iterable[str]) -> History:
    """That of the jobs which made these results or what they read, in whichever run."""
    receipts: dict[str, Receipt | None] = {}
    waiting = list(map(str, results))
    while waiting:
        if (result := waiting.pop()) not in receipts:
            receipt = receipts[result] = read(paths, result)
            if receipt:  # a user's file has no history here, even if an earlier run wrote it
                waiting += [path for path in receipt.inputs if path not in receipt.checksums]
    found = [receipt for result in sorted(receipts) if (receipt := receipts[result])]
    seen: dict[str, set[str]] = {}
    for receipt in found:
        for path, value in receipt.checksums.items():
            seen.setdefault(path, set()).add(value)
    mixed = [
        f"{path} changed during the run, and jobs read different contents. Run again."
        for path, values in seen.items()
        if len(values) > 1
    ]
    return History(
        {path: " and ".join(sorted(seen[path])) for path in sorted(seen)},
        list(dict.fromkeys([*mixed, *(text for receipt in found for text in receipt.warnings)])),
    )
