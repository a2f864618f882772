"""Worker processes that run batches."""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from contextlib import suppress
from functools import cache, partial
from itertools import islice
from typing import Any, TypeVar

from pyprob_like.errors import Error, SimulatorError
from pyprob_like.execution import Simulator
from pyprob_like.parallel import fidelity, opened_files, spare_workers
from pyprob_like.parallel.guests import perform_as_guest
from pyprob_like.parallel.jobs import Job, Task, perform
from pyprob_like.parallel.opened_files import Stamps
from pyprob_like.parallel.packing import pack, unpack

T = TypeVar("T")

_ENVIRONMENT = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Loky would restart a worker that grows by 300 MB after its first task, as importing torch can make it.
_ENVIRONMENT["LOKY_MAX_MEMORY_LEAK_SIZE"] = str(2**62)


#: In a worker: its model and settings. They are unpacked in the first task, which can report an error.
_inherited: list[bytes] = []


#: How many workers an executor is taken to have, if neither it nor the user says.
_WORKERS_OF_AN_EXECUTOR = 32
#: Workers that are still busy so long after a run has ended are not kept.
_SECONDS_TO_FINISH = 0.5


class Workers:
    """Processes that each have their own copy of a model: an executor's, or our own from the first job on.

    Our own are those of the last run, if nothing has changed since.
    """

    def __init__(self, model: Simulator, count: int, executor: Executor | None) -> None:
        if executor is not None and count == 1:
            count = getattr(executor, "_max_workers", None) or _WORKERS_OF_AN_EXECUTOR
        self._model, self._count, self._executor = model, count, executor
        self._pool: Any = None
        #: The model and its settings, packed.
        self._luggage: tuple[bytes, bytes] | None = None
        #: What our own workers depend on. None once they must not be kept.
        self._key: Hashable = None
        #: The files that they have read.
        self._files: Stamps = {}
        self._pending: set[Future[Any]] = set()

    def map(self, tasks: Iterable[tuple[Job[T], Task]]) -> Iterator[T]:
        """Results in the order of the tasks. Only a few are computed ahead, so memory stays bounded."""
        try:
            self._cancel()
            if self._luggage is None:
                self._start()
            futures = self._submit_all(tasks)
            ahead: deque[Future[T]] = deque(islice(futures, 2 * self._count))
            while ahead:
                ahead.extend(islice(futures, 1))
                yield self._result(ahead.popleft())
        except (Error, BrokenExecutor, KeyboardInterrupt) as error:
            self._key = None
            if not isinstance(error, BrokenExecutor):
                raise
            raise SimulatorError(
                f"A worker process died while running {self._model.name}: the simulator crashed it, or memory ran "
                "out. Run with workers=1 to see the crash, or with a smaller Limits(batch=...)."
            ) from error

    def close(self) -> None:
        self._cancel()
        pool, self._pool = self._pool, None
        if pool is None:
            return
        try:
            idle = self._key is not None and not wait(self._pending, _SECONDS_TO_FINISH).not_done
            for future in list(self._pending) if idle else ():
                if idle := idle and future.exception() is None:
                    self._result(future)
        except BaseException:
            spare_workers.stop(pool)
            raise
        if idle:
            spare_workers.keep(pool, self._key, self._files, self._model)
        else:
            spare_workers.stop(pool)

    def _start(self) -> None:
        self._luggage = pack(self._model), pack(fidelity.settings())
        if self._executor is None:
            self._key = (self._count, *self._luggage, fidelity.surroundings())
            if self._reuse():
                return
            import loky

            self._pool = loky.ProcessPoolExecutor(
                self._count, initializer=_become_worker, initargs=(os.getpid(), *self._luggage), env=_ENVIRONMENT
            )
        fidelity.compare(self._model, self._begin)

    def _reuse(self) -> bool:
        self._pool, self._files = spare_workers.take(self._key)
        if self._pool is None:
            return False
        with suppress(Error, BrokenExecutor):
            if fidelity.still_agrees(self._model, self._begin):
                return True
        spare_workers.stop(self._pool)
        self._pending, self._files = set(), {}
        return False

    def _begin(self, job: Job[T], task: Task) -> Callable[[], T]:
        """Returns the wait for the result. An executor's thread must not run the simulator while this one does."""
        if self._executor is not None:
            return lambda: self._result(self._submit(pack(job), task))
        return partial(self._result, self._submit(pack(job), task))

    def _cancel(self) -> None:
        """An executor outlives the run, and must not be left with batches that nobody waits for.

        Our own are left to finish, since loky cannot stop a pool that holds a cancelled future.
        """
        while self._pending and self._executor is not None:
            self._pending.pop().cancel()

    def _result(self, future: Future[Any]) -> Any:
        result = future.result()
        self._pending.discard(future)
        if self._executor is None:
            result, read = result
            self._files = read | self._files if read else self._files
        return result

    def _submit_all(self, tasks: Iterable[tuple[Job[T], Task]]) -> Iterator[Future[T]]:
        last, packed = None, b""
        for job, task in tasks:
            if job is not last:
                last, packed = job, pack(job)
            yield self._submit(packed, task)

    def _submit(self, job: bytes, task: Task) -> Future[Any]:
        assert self._luggage is not None
        if self._executor is None:
            future: Future[Any] = self._pool.submit(_perform_packed, job, task)
        else:
            future = self._executor.submit(perform_as_guest, *self._luggage, job, task)
        self._pending.add(future)
        return future


@cache
def _model() -> Simulator:
    model, settings = map(unpack, _inherited)
    fidelity.adopt(settings)
    return model


def _perform_packed(job: bytes, task: Task) -> Any:
    return perform(_model(), unpack(job), task), opened_files.since_last_time()


def _become_worker(parent: int, model: bytes, settings: bytes) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it even if it is killed."""
    _inherited[:] = model, settings
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    opened_files.watch()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
