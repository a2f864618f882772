"""Make sure that a worker runs the same simulator as this process.

A worker imports modules afresh, and so misses whatever was changed in them at run time. Plain settings are sent
along, and a comparison of some executions is there to catch the rest.
"""

import os
import sys
import sysconfig
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import Error, SimulatorError, warn
from pyprob_like.execution import Batch, Simulator, run_forward
from pyprob_like.parallel.jobs import Job, Task, perform
from pyprob_like.traces import comparison

_LARGEST_SETTING = 1_000_000
_FEW, _MANY = 2, 256
_SECONDS_FOR_FEW = 0.02

#: Begins a task in a worker, and returns the wait for its result.
InWorker = Callable[[Job[list[Array]], Task], Callable[[], list[Array]]]


def settings() -> dict[str, dict[str, Any]]:
    """The globals that are plain data, in every module that is the user's own."""
    return {
        name: {key: value for key, value in variables.items() if key[:2] != "__" and _is_plain(value)}
        for name, variables in _own_modules()
    }


def surroundings() -> Hashable:
    """What else a worker took from this process when it started. It changes if a module is edited or reloaded."""
    versions = []
    for _, variables in _own_modules():
        with suppress(OSError):
            versions.append((id(variables.get("__spec__")), Path(variables["__file__"]).stat().st_mtime_ns))
    return (*versions, Path.cwd(), tuple(sys.path), tuple(os.environ.items()))


def adopt(found: dict[str, dict[str, Any]]) -> None:
    """Give the modules that this process has imported the `settings` of another."""
    for name in found.keys() & sys.modules.keys():
        variables = vars(sys.modules[name])
        changed = {key: value for key, value in found[name].items() if not comparison.same(variables.get(key), value)}
        variables.update(changed)


def compare(model: Simulator, in_worker: InWorker) -> None:
    """Raise if a worker's executions differ from this process's."""
    for task, ours, theirs in _trials(model, in_worker):
        if not _close(ours, perform(model, _fingerprint, task)):
            warn(
                f"The simulator {model.name} has a random generator of its own, or other state that lasts between "
                "executions. Each worker starts from the same copy of it, so they may repeat one another, and the "
                "ESS may be too high. Draw through sample, or use workers=1."
            )
            return
        if not _close(ours, theirs()):
            raise SimulatorError(
                f"The simulator {model.name} behaves differently in a worker process. Workers import its module "
                "afresh, so they miss objects that were changed, and files that were edited, after it was imported "
                "here. Bind such settings with functools.partial or keep them on the model, or use workers=1."
            )


def still_agrees(model: Simulator, in_worker: InWorker) -> bool:
    """For workers that passed `compare` in an earlier run."""
    return all(_close(ours, theirs()) for _, ours, theirs in _trials(model, in_worker))


def _trials(model: Simulator, in_worker: InWorker) -> Iterator[tuple[Task, list[Array], Callable[[], list[Array]]]]:
    """A task, its result here, and the wait for a worker's. A fast simulator is compared on more executions."""
    for size in (_FEW, _MANY):
        task = Task(min(size, model.limits.batch), np.random.SeedSequence(0))
        theirs, started = in_worker(_fingerprint, task), time.monotonic()
        ours, seconds = perform(model, _fingerprint, task), time.monotonic() - started
        yield task, ours, theirs
        if seconds > _SECONDS_FOR_FEW:
            return


def _own_modules() -> Iterator[tuple[str, dict[str, Any]]]:
    installed = (*(sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib")), str(Path(__file__).parents[1]))
    for name, module in list(sys.modules.items()):
        variables = getattr(module, "__dict__", {})
        file = variables.get("__file__")
        if (
            isinstance(file, str)
            and name != "__main__"
            and not file.startswith(installed)
            and "site-packages" not in file
        ):
            yield name, variables


def _is_plain(value: Any, depth: int = 0) -> bool:
    if type(value) in (list, tuple, set, dict):
        items = [*value, *value.values()] if type(value) is dict else value
        return depth < 4 and len(items) <= _LARGEST_SETTING and all(_is_plain(item, depth + 1) for item in items)
    if type(value) is np.ndarray:
        return value.dtype != object and value.size <= _LARGEST_SETTING
    return value is None or type(value) in (bool, int, float, complex, str, bytes) or isinstance(value, np.number)


def _fingerprint(model: Simulator, size: int, rng: np.random.Generator) -> list[Array]:
    """Every number that some executions draw, emit, tag or return."""
    try:
        with Batch(model, size, rng) as batch:
            run_forward(batch)
    except Error:
        return []
    arrays = [batch.traces().returned]
    for events, values in batch.journal.groups():
        arrays.extend(() if events.prior is None else events.prior.given)
        arrays.extend(array for array in (events.values, values) if array is not None)
    return [array.astype(np.float64) for array in arrays if array.dtype != object]


def _close(ours: list[Array], theirs: list[Array]) -> bool:
    # Not exact, because linear algebra on another number of threads may round another way.
    return len(ours) == len(theirs) and all(
        comparison.close(a, b, 1e-6, 1e-3) for a, b in zip(ours, theirs, strict=True)
    )
