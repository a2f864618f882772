"""The files that a worker has read. It may have kept their content, and is out of date once one changes."""

import os
import sys
from pathlib import Path
from typing import Any

#: By path, the time of the last change, or None if there is no such file.
Stamps = dict[str, int | None]

#: Past so many, a worker is not watched any further, and counts as out of date.
_MOST_FILES = 10_000
_PASSED_OVER = ("/proc/", "/sys/", "/dev/")

_seen: set[str] = set()
_new: Stamps = {}


def watch() -> None:
    """From now on, in this process. What a compiled library opens by itself is not seen."""
    sys.addaudithook(_note)


def since_last_time() -> Stamps:
    found = _new.copy()
    _new.clear()
    return found


def are_unchanged(stamps: Stamps) -> bool:
    return len(stamps) < _MOST_FILES and all(_stamp(path) == stamp for path, stamp in stamps.items())


def _note(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or isinstance(arguments[0], int) or arguments[2] & os.O_WRONLY or len(_seen) >= _MOST_FILES:
        return
    path = str(Path(os.fsdecode(arguments[0])).absolute())
    if path not in _seen and not path.startswith(_PASSED_OVER) and not path.endswith((".py", ".pyc")):
        _seen.add(path)
        _new[path] = _stamp(path)


def _stamp(path: str) -> int | None:
    try:
        return Path(path).stat().st_mtime_ns
    except (OSError, ValueError):
        return None
