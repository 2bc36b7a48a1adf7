"""Where a path leads, and whether a folder can be written."""

import os
from pathlib import Path

from cmbmerge.errors import InputError


def with_home(path: str | Path) -> str:
    """`path` with a leading `~` or `~user` replaced by that home folder, as a shell does."""
    if not str(path).startswith("~"):
        return str(path)
    try:
        return str(Path(path).expanduser())
    except (RuntimeError, ValueError):
        raise InputError(
            f"{path} starts with a home folder that this machine does not know. Write the folder "
            "out, or put ./ before a name that starts with ~."
        ) from None


def followed(path: str | Path) -> Path:
    """Where `path` leads. Unlike `Path.resolve`, it leaves a loop of links to whoever opens it."""
    return Path(os.path.realpath(path))


def obstacle(folder: str | Path, *, writing: bool = True) -> str | None:
    """Why `folder` can be no folder, or none for `writing`. Nothing is written to find out."""
    for place in (Path(folder), *Path(folder).parents):
        try:
            place.lstat()
        except (FileNotFoundError, NotADirectoryError):
            continue
        except OSError as error:
            return f"{place} cannot be reached ({error.strerror})"
        if not place.is_dir():
            return f"{place} is {'a file, not a folder' if place.exists() else 'a broken link'}"
        needed, verb = (os.X_OK | os.W_OK, "write in") if writing else (os.X_OK, "enter")
        return None if os.access(place, needed) else f"you may not {verb} {place.absolute()}"
    return None
