"""Worker processes that run batches."""

import os
import pickle
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ArgumentError, Error, SimulatorError
from pyprob_like.execution.batch import Batch
from pyprob_like.execution.interface import Simulator
from pyprob_like.execution.prior import answer_from_prior

T = TypeVar("T")

#: Runs one batch of a given size. It is sent to workers, so it must be picklable.
Job: TypeAlias = Callable[[Simulator, int, np.random.Generator], T]

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Task(NamedTuple):
    size: int
    seed: np.random.SeedSequence


def perform(model: Simulator, job: Job[T], task: Task) -> T:
    return job(model, task.size, np.random.default_rng(task.seed))


class Workers:
    """Fresh processes, started at the first job, each with its own copy of a model."""

    def __init__(self, model: Simulator, count: int) -> None:
        self._model, self._count = model, int(count)
        self._pool: Any = None

    def map(self, job: Job[T], tasks: Iterable[Task]) -> Iterator[T]:
        """Results in the order of the tasks. Only a few are computed ahead, so memory stays bounded."""
        try:
            if self._pool is None:
                self._start()
            packed = _pack(job)
            futures = (self._pool.submit(_perform_packed, self._packed_model, packed, task) for task in tasks)
            ahead: deque[Future[T]] = deque(islice(futures, 2 * self._count))
            while ahead:
                ahead.extend(islice(futures, 1))
                yield ahead.popleft().result()
        except BrokenExecutor as error:
            raise SimulatorError(
                f"A worker process died while running {self._model.name}: the simulator crashed it, or memory ran "
                "out. Run with workers=1 to see the crash, or with a smaller Limits(batch=...)."
            ) from error

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(wait=True, kill_workers=True)

    def _start(self) -> None:
        import loky

        self._packed_model = _pack(self._model)
        self._pool = loky.ProcessPoolExecutor(
            self._count, initializer=_become_worker, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        # A worker imports the simulator's module afresh, and so misses whatever this process changed in it.
        probe = Task(2, np.random.SeedSequence(0))
        theirs = self._pool.submit(_perform_packed, self._packed_model, _pack(_fingerprint), probe)
        ours, again = (perform(self._model, _fingerprint, probe) for _ in range(2))
        if _close(ours, again) and not _close(ours, theirs.result()):
            raise SimulatorError(
                f"The simulator {self._model.name} behaves differently in a worker process. Workers import its module "
                "afresh, so they miss globals that were changed, and files that were edited, after it was imported "
                "here. Bind such settings with functools.partial or keep them on the model, or use workers=1."
            )


def _fingerprint(model: Simulator, size: int, rng: np.random.Generator) -> Array:
    """Every number that a few executions draw, emit, tag or return."""
    try:
        with Batch(model, size, rng) as batch:
            batch.run(lambda paused: [answer_from_prior(events, rng) for events in paused])
    except Error:
        return np.empty(0)
    arrays = [batch.traces().returned]
    for steps in batch.journal.history(np.arange(size)):
        for events, row, reply in steps:
            given = () if events.prior is None else events.prior.given
            arrays.extend(array[row : row + 1] for array in (*given, events.values) if array is not None)
            arrays.extend(() if reply is None else [reply])
    return np.concatenate([np.empty(0), *(array.ravel() for array in arrays if array.dtype != object)])


def _close(a: Array, b: Array) -> bool:
    # Not exact, because linear algebra on another number of threads may round another way.
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=1e-12, equal_nan=True)


def _pack(value: Any) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError, ValueError) as error:
        raise ArgumentError(
            f"The simulator cannot be sent to worker processes: {error}. Define it in a module that they can "
            "import, open files and connections inside it, or use workers=1."
        ) from error


@lru_cache(maxsize=4)
def _unpack(packed: bytes) -> Any:
    try:
        return pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise SimulatorError(f"A worker process cannot import the simulator: {error}. Use workers=1.") from error


def _perform_packed(model: bytes, job: bytes, task: Task) -> Any:
    return perform(_unpack(model), _unpack(job), task)


def _become_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
