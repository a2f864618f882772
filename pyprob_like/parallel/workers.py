"""Run batches in other processes: a pool of our own, or those of a user's executor.

`Workers` lives in the main process, and submits tasks. The two kinds of process get their model in different ways. A
worker of our pool is given it once, when it starts. An executor's processes are not ours to start, so every task
carries the packed model, and the process caches it while tasks keep coming.
"""

import os
import signal
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from contextlib import suppress
from functools import cache, partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from pyprob_like.errors import Error, SimulatorError
from pyprob_like.execution import Restart, Simulator
from pyprob_like.parallel import consistency, spare_workers
from pyprob_like.parallel.independence import Copies, CopyReport, FileWatch, digest_of, this_process
from pyprob_like.parallel.jobs import Job, Task, pack, perform, unpack, unpack_uncached
from pyprob_like.parallel.spare_workers import FileTimes
from pyprob_like.programs.running import PROGRAMS_VARIABLE, programs_at_once

T = TypeVar("T")

#: The environment variables of our pool's workers, each of which uses one thread.
_ENVIRONMENT = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Loky would restart a worker that grows by 300 MB after its first task, as importing torch can make it.
_ENVIRONMENT["LOKY_MAX_MEMORY_LEAK_SIZE"] = str(2**62)

#: How many workers an executor is taken to have, if neither it nor the user says.
_DEFAULT_EXECUTOR_WORKERS = 32
#: Workers that are still busy so long after a run has ended are not kept.
_SECONDS_TO_FINISH = 0.5
#: An executor's process is not told when a run ends. After so long it drops its model, and any programs it launched.
_CACHED_MODEL_SECONDS = 10.0


class Workers:
    """Processes that each have their own copy of a model.

    Without an executor, the first job starts a pool, or takes over that of the last run if nothing has changed since.
    """

    def __init__(self, model: Simulator, count: int, executor: Executor | None) -> None:
        if executor is not None and count == 1:
            # The first is the standard library's name, and the second is mpi4py's.
            size = getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None)
            count = size or _DEFAULT_EXECUTOR_WORKERS
        self._model, self._count, self._executor = model, count, executor
        self._pool: Any = None
        #: The packed model and its packed settings. It is None until the first job.
        self._payload: tuple[bytes, bytes] | None = None
        #: What the pool depends on, for a later run to compare. It is None once the pool must not be kept.
        self._key: Hashable = None
        #: The files that the pool's workers have read.
        self._file_times: FileTimes = {}
        self._pending: set[Future[Any]] = set()
        self._copies = Copies(model.name)
        #: Whether the copies' files have been compared, with no wait for each to have its turn.
        self._has_compared_files = False

    def map(self, tasks: Iterable[tuple[Job[T], Task]]) -> Iterator[T]:
        """Yield results in the order of the tasks. Only a few are computed ahead, so memory stays bounded."""
        try:
            self._cancel()
            if self._payload is None:
                self._start()
            futures = self._submit_all(tasks)
            ahead: deque[Future[Any]] = deque(islice(futures, 2 * self._count))
            while ahead:
                ahead.extend(islice(futures, 1))
                result = self._result(ahead.popleft())
                if self._copies.have_scratch_files and not self._has_compared_files:
                    # The run may end with this result, and the copy that disturbed it would never be heard from.
                    self._has_compared_files = True
                    for future in ahead:
                        if future.exception() is None:
                            self._copies.compare(future.result()[1])
                yield result
        except (Error, BrokenExecutor, KeyboardInterrupt) as error:
            self._key = None
            if not isinstance(error, BrokenExecutor):
                raise
            raise SimulatorError(
                f"A worker process died while running {self._model.name}: the simulator crashed it, or memory ran "
                "out. Run with workers=1 to see the crash, or with a smaller Limits(batch=...)."
            ) from error

    def close(self) -> None:
        """Keep the pool for the next run if it is in good order, and otherwise stop it."""
        self._cancel()
        pool, self._pool = self._pool, None
        if pool is None:
            return
        try:
            reusable = self._key is not None and self._finish_pending()
        except BaseException:
            spare_workers.stop(pool)
            raise
        if reusable:
            spare_workers.keep(pool, self._key, self._file_times, self._model)
        else:
            spare_workers.stop(pool)

    def _finish_pending(self) -> bool:
        """Wait briefly for the tasks that were computed ahead, and return whether they all ended well."""
        if wait(self._pending, _SECONDS_TO_FINISH).not_done:
            return False
        for future in list(self._pending):
            if future.exception() is not None:
                return False
            try:
                self._result(future)
            except Restart:
                return False
        return True

    def _start(self) -> None:
        """Pack the model, get a pool unless there is an executor, and check that a worker agrees with this process."""
        self._payload = pack(self._model), pack(consistency.collect_settings())
        if self._executor is None:
            self._key = (self._count, *self._payload, consistency.environment_key())
            if self._reuse_spare_pool():
                return
            import loky

            environment = _ENVIRONMENT | {PROGRAMS_VARIABLE: str(max(1, programs_at_once() // self._count))}
            self._pool = loky.ProcessPoolExecutor(
                self._count, initializer=_initialize_worker, initargs=(os.getpid(), *self._payload), env=environment
            )
        check = partial(consistency.check_new_workers, self._model, on_executor=self._executor is not None)
        try:
            self._copies.compares_noise = check(self._start_task)
        except SimulatorError:
            if not self._copies.have_scratch_files or self._executor is not None:
                raise
            # This process may have used the worker's scratch file at the same time.
            self._copies.compares_noise = check(self._defer_task)

    def _reuse_spare_pool(self) -> bool:
        """Take over the pool of the last run, and return whether that was possible."""
        self._pool, self._file_times = spare_workers.take(self._key)
        if self._pool is None:
            return False
        with suppress(Error, BrokenExecutor):
            if consistency.spare_workers_agree(self._model, self._start_task):
                return True
        spare_workers.stop(self._pool)
        self._pending, self._file_times, self._copies = set(), {}, Copies(self._model.name)
        return False

    def _start_task(self, job: Job[T], task: Task) -> Callable[[], T]:
        """Start a task, and return a function that waits for its result.

        An executor gets the task only when that function is called. It may use threads, and they must not run the
        simulator while this thread does.
        """
        if self._executor is not None:
            return self._defer_task(job, task)
        return partial(self._result, self._submit(pack(job), task))

    def _defer_task(self, job: Job[T], task: Task) -> Callable[[], T]:
        """Return a function that starts a task and waits for its result."""
        return lambda: self._result(self._submit(pack(job), task))

    def _cancel(self) -> None:
        """Cancel an executor's pending tasks. It outlives the run, and must not keep batches that nobody waits for.

        The tasks of our pool are left to finish, since loky cannot stop a pool that holds a cancelled future.
        """
        while self._pending and self._executor is not None:
            self._pending.pop().cancel()

    def _result(self, future: Future[Any]) -> Any:
        """Wait for a task's result. A report comes with it, and from our pool the files that were read."""
        result, report, new_files = future.result()
        self._pending.discard(future)
        if new_files:
            self._file_times = new_files | self._file_times
        self._copies.compare(report)
        if isinstance(result, _Raised):
            raise result.error from result.error.__cause__ or Exception(f"In the worker:\n{result.traceback}")
        return result

    def _submit_all(self, tasks: Iterable[tuple[Job[T], Task]]) -> Iterator[Future[T]]:
        """Submit each task as its future is asked for. A job that several tasks in a row share is packed once."""
        last_job, packed_job = None, b""
        for job, task in tasks:
            if job is not last_job:
                last_job, packed_job = job, pack(job)
            yield self._submit(packed_job, task)

    def _submit(self, job: bytes, task: Task) -> Future[Any]:
        assert self._payload is not None
        if self._executor is None:
            future: Future[Any] = self._pool.submit(_perform_in_pool, job, task, self._copies.compares_noise)
        else:
            future = self._executor.submit(_perform_in_executor, *self._payload, job, task, this_process())
        self._pending.add(future)
        return future


# In any worker.

#: The result of a task, the report of the copy that performed it, and the files that it has newly read.
_Reply = tuple[Any, CopyReport, FileTimes]

_file_watch = cache(FileWatch)

# In a worker of our pool.

#: The packed model and settings. They are unpacked in the first task, which can report an error.
_worker_payload: list[bytes] = []
#: The digest of this worker's first executions, once it has had a task.
_first_noise: list[str] = []


def _initialize_worker(parent_pid: int, model: bytes, settings: bytes) -> None:
    """Set up a new worker. It leaves Ctrl-C to its parent, and ends with its children if the parent is killed."""
    _worker_payload[:] = model, settings
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _file_watch()  # It comes first, or its own log would count as a file that the simulator has read.
    spare_workers.watch_opened_files()

    def exit_with_parent() -> None:
        while os.getppid() == parent_pid:
            time.sleep(0.25)
        import psutil

        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                child.kill()
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=exit_with_parent, daemon=True).start()


@cache
def _worker_model() -> Simulator:
    model, settings = map(unpack, _worker_payload)
    consistency.apply_settings(settings)
    _file_watch().restart()
    return model


def _perform_in_pool(job: bytes, task: Task, compares_noise: bool) -> _Reply:
    model = _worker_model()
    if compares_noise and not _first_noise:
        _first_noise.append(digest_of(consistency.first_executions(model)))
    result = perform(model, unpack(job), task)
    if not _first_noise:
        _first_noise.append(digest_of(result) if consistency.is_trial(unpack(job)) else "")
    report = CopyReport(this_process(), _file_watch().scratch_files(), _first_noise[0])
    return result, report, spare_workers.newly_opened_files()


# In a process of a user's executor.


class _Raised(NamedTuple):
    """Stands for the result of a task that raised. Some executors, such as submitit, keep only an exception's text."""

    error: Error | Restart
    traceback: str


class _ExecutorModelCache:
    """Holds the model of the latest task, until another model comes or no task has come for a while.

    Batches run one at a time, even where the executor has threads: they would share the simulator's globals and the
    global generators.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._packed = b""
        self._model: Simulator | None = None
        self._timer: threading.Timer | None = None

    def perform(self, model: bytes, settings: bytes, job: bytes, task: Task, watches_files: bool) -> _Reply:
        with self._lock:
            if self._timer is not None:
                self._timer.cancel()
            try:
                earlier, simulator = self._model, self._load(model, settings)
                if watches_files and simulator is not earlier:
                    _file_watch().restart()
                result = perform(simulator, unpack(job), task)
                scratch_files = _file_watch().scratch_files() if watches_files else []
            except BaseException as error:
                self._evict()
                if not isinstance(error, Error | Restart):
                    raise
                result, scratch_files = _Raised(error, traceback.format_exc()), []
            finally:
                self._timer = threading.Timer(_CACHED_MODEL_SECONDS, self._expire)
                self._timer.daemon = True
                self._timer.start()
        return result, CopyReport(this_process(), scratch_files, ""), {}

    def _load(self, model: bytes, settings: bytes) -> Simulator:
        """Return the cached model, after replacing it if this model or its settings are different."""
        if self._model is None or model + settings != self._packed:
            self._evict()
            self._model, self._packed = unpack_uncached(model), model + settings
            consistency.apply_settings(unpack(settings))
        assert self._model is not None
        return self._model

    def _expire(self) -> None:
        with self._lock:
            # A timer that fired while a task held the lock has been replaced since.
            if self._timer is threading.current_thread():
                self._evict()

    def _evict(self) -> None:
        model, self._model = self._model, None
        if model is not None:
            model.abort_executions()


_model_cache = _ExecutorModelCache()


def _perform_in_executor(model: bytes, settings: bytes, job: bytes, task: Task, controller: tuple[str, int]) -> _Reply:
    return _model_cache.perform(model, settings, job, task, watches_files=controller != this_process())
