"""Worker processes that run batches."""

import os
import pickle
import signal
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from functools import cache, lru_cache
from itertools import islice
from typing import Any, TypeVar

from pyprob_like.errors import ArgumentError, SimulatorError
from pyprob_like.execution import fidelity
from pyprob_like.execution.interface import Simulator
from pyprob_like.execution.jobs import Job, Task, perform

T = TypeVar("T")

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


#: In a worker: its model and settings. They are unpacked in the first task, which can report an error.
_inherited: list[bytes] = []


class Workers:
    """Fresh processes, started at the first job, each with its own copy of a model."""

    def __init__(self, model: Simulator, count: int) -> None:
        self._model, self._count = model, int(count)
        self._pool: Any = None

    def map(self, tasks: Iterable[tuple[Job[T], Task]]) -> Iterator[T]:
        """Results in the order of the tasks. Only a few are computed ahead, so memory stays bounded."""
        try:
            if self._pool is None:
                self._start()
            futures = self._submit_all(tasks)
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

        inheritance = (os.getpid(), _pack(self._model), _pack(fidelity.settings()))
        self._pool = loky.ProcessPoolExecutor(
            self._count, initializer=_become_worker, initargs=inheritance, env=_ONE_THREAD
        )
        fidelity.compare(self._model, lambda job, task: self._submit(_pack(job), task).result())

    def _submit_all(self, tasks: Iterable[tuple[Job[T], Task]]) -> Iterator[Future[T]]:
        last, packed = None, b""
        for job, task in tasks:
            if job is not last:
                last, packed = job, _pack(job)
            yield self._submit(packed, task)

    def _submit(self, job: bytes, task: Task) -> Future[Any]:
        return self._pool.submit(_perform_packed, job, task)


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


@cache
def _model() -> Simulator:
    model, settings = map(_unpack, _inherited)
    fidelity.adopt(settings)
    return model


def _perform_packed(job: bytes, task: Task) -> Any:
    return perform(_model(), _unpack(job), task)


def _become_worker(parent: int, model: bytes, settings: bytes) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it even if it is killed."""
    _inherited[:] = model, settings
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
