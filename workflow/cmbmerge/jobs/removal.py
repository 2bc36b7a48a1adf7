"""Removing files, and telling which files that would take along."""

import shutil
from collections.abc import Iterable
from pathlib import Path

from cmbmerge.files.folders import followed


def within(files: Iterable[str], places: Iterable[str]) -> list[str]:
    """Those `files` that are, lie inside, or are links to one of `places`."""
    taken = {form for place in places for form in _forms(place)}
    return [f for f in files if any({form, *form.parents} & taken for form in _forms(f))]


def _forms(path: str) -> tuple[Path, Path]:
    """Where a path's own entry lies, and where it leads if it is a link."""
    return followed(Path(path).parent) / Path(path).name, followed(path)


def remove(paths: Iterable[str | Path]) -> None:
    for path in map(Path, paths):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def keep_only(marker: str) -> None:
    """Create the empty file `marker`, and remove the other empty files of its folder."""
    path = Path(marker)
    remove(
        [other for other in path.parent.iterdir() if other.is_file() and not other.stat().st_size]
    )
    path.touch()
