"""Make sure that a worker runs the same simulator as this process.

A worker imports modules afresh, and so misses whatever was changed in them at run time. The *settings*, which
are the global variables of the user's modules that hold plain data, are sent along. To catch the rest, a few executions
with a fixed seed are run both here and in a worker, and compared.
"""

import os
import sys
import sysconfig
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import Error, SimulatorError, warn
from pyprob_like.execution import Batch, Simulator, run_forward
from pyprob_like.parallel.jobs import Job, Task, perform
from pyprob_like.traces.comparison import ACROSS_THREAD_COUNTS, event_arrays, same_array_lists, same_values

#: A global variable is sent to workers only if no part of it has more elements than this, or is nested deeper.
_MAX_SETTING_SIZE = 1_000_000
_MAX_SETTING_DEPTH = 4
#: The sizes of the batches that are compared. The large one is run only if the small one took no longer than this.
_SMALL_TRIAL, _LARGE_TRIAL = 2, 256
_SMALL_TRIAL_SECONDS = 0.02
#: Two copies with noise of their own do not agree by chance in so many whole numbers.
_MANY_DIFFERENCES = 20
#: How often an executor's worker may run a trial before it is held to differ.
_TRIES_ON_EXECUTOR = 4

#: Starts a task in a worker, and returns a function that waits for its result.
StartInWorker = Callable[[Job[list[Array]], Task], Callable[[], list[Array]]]


def collect_settings() -> dict[str, dict[str, Any]]:
    """The global variables that hold plain data, by the name of each of the user's modules."""
    return {
        name: {key: value for key, value in variables.items() if key[:2] != "__" and _is_plain(value)}
        for name, variables in _user_modules()
    }


def environment_key() -> Hashable:
    """A key for what a worker inherits besides the settings. It changes if a module is edited or reloaded."""
    versions = []
    for _, variables in _user_modules():
        with suppress(OSError):
            versions.append((id(variables.get("__spec__")), Path(variables["__file__"]).stat().st_mtime_ns))
    return (*versions, Path.cwd(), tuple(sys.path), tuple(os.environ.items()))


def apply_settings(settings: dict[str, dict[str, Any]]) -> None:
    """Give the modules that this process has imported the `settings` of another."""
    for name in settings.keys() & sys.modules.keys():
        variables = vars(sys.modules[name])
        changed = {key: value for key, value in settings[name].items() if not same_values(variables.get(key), value)}
        variables.update(changed)


def check_new_workers(model: Simulator, start_in_worker: StartInWorker, on_executor: bool) -> bool:
    """Raise if a worker's executions differ from this process's, unless they do not even repeat here.

    The simulator then has noise of its own. Returns whether the workers' `first_executions` should be compared, to see
    if they share it. If there is too little noise for that, the user gets a warning. That is also so `on_executor`,
    whose processes may have run the simulator before, so that their noise has no common start to compare.
    """
    for task, local_numbers, wait_for_worker in _trials(model, start_in_worker):
        repeated = perform(model, _simulate_numbers, task)
        if not same_array_lists(local_numbers, repeated, ACROSS_THREAD_COUNTS):
            if not on_executor and task.size == _first_trial(model).size and _differ_widely(local_numbers, repeated):
                wait_for_worker()
                return True
            warn(
                f"The simulator {model.name} has a random generator of its own, or other state that lasts between "
                "executions. If each worker starts from the same copy of it, which was not checked, they repeat one "
                "another, and the ESS is too high. Seed it with pp.seed(), draw through sample, or use workers=1."
            )
            return False
        if on_executor:
            wait_for_worker = start_in_worker(partial(_repeat_until_equal, local_numbers, task), task)
        if not same_array_lists(local_numbers, wait_for_worker(), ACROSS_THREAD_COUNTS):
            raise SimulatorError(
                f"The simulator {model.name} behaves differently in a worker process. Workers import its module "
                "afresh, so they miss objects that were changed, and files that were edited, after it was imported "
                "here. Bind such settings with functools.partial or keep them on the model, or use workers=1."
            )
    return False


def first_executions(model: Simulator) -> list[Array]:
    """The numbers of the first trial, which has the same draws in every process."""
    return perform(model, _simulate_numbers, _first_trial(model))


def is_trial(job: Job[Any]) -> bool:
    return job is _simulate_numbers


def _first_trial(model: Simulator) -> Task:
    return Task(1 if model.is_slow else min(_SMALL_TRIAL, model.limits.batch), np.random.SeedSequence(0))


def _differ_widely(a: list[Array], b: list[Array]) -> bool:
    """Whether two trials differ in a real number or in many counts, so that others would not agree by chance."""
    pairs = [(left, right) for left, right in zip(a, b, strict=False) if left.shape == right.shape]
    differing = np.concatenate([[], *(left[(left != right) & (left == left)] for left, right in pairs)])
    return len(differing) >= _MANY_DIFFERENCES or bool((differing != differing.round()).any())


def spare_workers_agree(model: Simulator, start_in_worker: StartInWorker) -> bool:
    """Whether workers that passed `check_new_workers` in an earlier run still agree with this process."""
    trials = _trials(model, start_in_worker)
    return all(
        same_array_lists(local_numbers, wait_for_worker(), ACROSS_THREAD_COUNTS)
        for _, local_numbers, wait_for_worker in trials
    )


def _trials(
    model: Simulator, start_in_worker: StartInWorker
) -> Iterator[tuple[Task, list[Array], Callable[[], list[Array]]]]:
    """Yield a task, its result in this process, and a function that waits for its result in a worker.

    A fast simulator gets a second task, with more executions, and a slow one gets a single execution.
    """
    first = _first_trial(model)
    for task in [first] if model.is_slow else [first, first._replace(size=min(_LARGE_TRIAL, model.limits.batch))]:
        wait_for_worker = start_in_worker(_simulate_numbers, task)
        started = time.monotonic()
        local_numbers = perform(model, _simulate_numbers, task)
        seconds = time.monotonic() - started
        yield task, local_numbers, wait_for_worker
        if seconds > _SMALL_TRIAL_SECONDS:
            return


def _user_modules() -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the name and the variables of each imported module that is the user's own, except the main script."""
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
    """Whether a value is made only of numbers, text, arrays and built-in containers, and is small enough to send."""
    if type(value) in (list, tuple, set, dict):
        elements = [*value, *value.values()] if type(value) is dict else value
        is_small = depth < _MAX_SETTING_DEPTH and len(elements) <= _MAX_SETTING_SIZE
        return is_small and all(_is_plain(element, depth + 1) for element in elements)
    if type(value) is np.ndarray:
        return value.dtype != object and value.size <= _MAX_SETTING_SIZE
    return value is None or type(value) in (bool, int, float, complex, str, bytes) or isinstance(value, np.number)


def _repeat_until_equal(expected: list[Array], task: Task, model: Simulator, *_: object) -> list[Array]:
    """The job that runs a trial in one worker until its numbers are as `expected`, a few times at most.

    An executor's own threads may draw from a global generator in the middle of a trial, as Dask's heartbeat does.
    """
    for _try in range(_TRIES_ON_EXECUTOR):
        numbers = perform(model, _simulate_numbers, task)
        if same_array_lists(expected, numbers, ACROSS_THREAD_COUNTS):
            break
    return numbers


def _simulate_numbers(model: Simulator, size: int, rng: np.random.Generator) -> list[Array]:
    """The job that runs a batch from the prior, and returns every number that it draws, emits, tags or returns."""
    try:
        with Batch(model, size, rng) as batch:
            run_forward(batch)
    except Error:
        return []
    arrays = [batch.traces().returned]
    for events, values in batch.journal.groups():
        arrays.extend(event_arrays(events))
        if values is not None:
            arrays.append(values)
    return [array.astype(np.float64) for array in arrays if array.dtype != object]
