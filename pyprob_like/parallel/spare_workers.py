"""Keep the last run's worker processes for a while, because starting them takes longer than most queries.

The next run takes them over only if nothing that they depend on has changed. A key stands for the model, its settings
and the environment. A worker may also have kept the content of a file, so each one reports the files that it opens,
and the pool is out of date once one of those changes.
"""

import atexit
import os
import sys
import threading
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

#: For each path, the time of the file's last change, or None if there is no such file.
FileTimes = dict[str, int | None]

#: Spare workers are stopped after this long without a run.
_IDLE_SECONDS = 300.0
#: A worker that has opened this many files is not watched any further, and counts as out of date.
_MAX_WATCHED_FILES = 10_000
_UNWATCHED_FOLDERS = ("/proc/", "/sys/", "/dev/")


class _SparePool(NamedTuple):
    pool: Any
    #: All that the workers' behaviour depends on, as far as we know, besides files.
    key: Hashable
    file_times: FileTimes
    #: The id of the model that last used the workers.
    model_id: int
    timer: threading.Timer


# The spare pool is kept by process id, so that a forked child leaves its parent's alone. There is no lock, since a
# finaliser may call `dismiss` at any moment. Whoever pops an entry owns it.
_spares: dict[int, _SparePool] = {}


def keep(pool: Any, key: Hashable, file_times: FileTimes, model: object) -> None:
    """Keep a pool for the next run, and stop any that was kept before."""
    dismiss()
    timer = threading.Timer(_IDLE_SECONDS, dismiss)
    spare = _SparePool(pool, key, file_times, id(model), timer)
    if _spares.setdefault(os.getpid(), spare) is not spare:
        stop(pool)
        return
    timer.daemon = True
    timer.start()


def take(key: Hashable) -> tuple[Any, FileTimes]:
    """Take the spare pool and the times of the files that it has read, if it has this key and those are unchanged.

    Otherwise any spare pool is stopped, and the pool returned is None.
    """
    if (spare := _spares.pop(os.getpid(), None)) is None:
        return None, {}
    spare.timer.cancel()
    if spare.key == key and _are_unchanged(spare.file_times):
        return spare.pool, spare.file_times
    stop(spare.pool)
    return None, {}


@atexit.register
def dismiss(model: object = None) -> None:
    """Stop the spare pool. Given a model, do so only if that was the last to use it."""
    spare = _spares.get(os.getpid())
    if spare is not None and (model is None or spare.model_id == id(model)):
        take(None)  # No pool has this key.


def stop(pool: Any) -> None:
    """Kill the workers of a pool, and wait until they have ended."""
    pool.shutdown(wait=True, kill_workers=True)


def _are_unchanged(file_times: FileTimes) -> bool:
    if len(file_times) >= _MAX_WATCHED_FILES:
        return False
    return all(_modification_time(path) == time for path, time in file_times.items())


def _modification_time(path: str) -> int | None:
    try:
        return Path(path).stat().st_mtime_ns
    except (OSError, ValueError):
        return None


# The rest of this module runs inside a worker.

_opened_paths: set[str] = set()
_unreported_files: FileTimes = {}


def watch_opened_files() -> None:
    """Record each file that this process reads from now on. What a compiled library opens by itself is not seen."""
    sys.addaudithook(_record_opened_file)


def newly_opened_files() -> FileTimes:
    """The files that this process has opened for the first time since the last call."""
    file_times = _unreported_files.copy()
    _unreported_files.clear()
    return file_times


def _record_opened_file(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open":
        return
    file, flags = arguments[0], arguments[2]
    if isinstance(file, int) or flags & os.O_WRONLY or len(_opened_paths) >= _MAX_WATCHED_FILES:
        return
    path = str(Path(os.fsdecode(file)).absolute())
    if path not in _opened_paths and not path.startswith(_UNWATCHED_FOLDERS) and not path.endswith((".py", ".pyc")):
        _opened_paths.add(path)
        _unreported_files[path] = _modification_time(path)
