"""Split work into seeded batches, and run them in this process or on workers.

A run is cut into batches by its size alone, and each batch is seeded by its index, so the result does not depend on
where the batches run. The `Runner` is also the one place where work starts over: when a batch raises `Restart`, the
model gives up the assumption that proved false, and `supervise` calls the work again.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from typing import TypeVar

import numpy as np

from pyprob_like.errors import ArgumentError, require_count, warn
from pyprob_like.execution import Restart, Simulator
from pyprob_like.parallel.jobs import Job, Task, child_seed, perform
from pyprob_like.parallel.workers import Workers

T = TypeVar("T")

#: The executions in the trial batch, which lets the audit find shared state before much work is spent.
_TRIAL_SIZE = 8
#: A small run is still split into this many batches, so that it can use several workers.
_MIN_BATCHES = 8
#: That split makes no batch smaller than this, for an ordinary simulator and for a vectorized one.
_MIN_BATCH_SIZE = 256
_MIN_VECTORIZED_BATCH_SIZE = 4096


class Runner:
    """Runs jobs on one model. Neither the batches nor their seeds depend on the number of workers."""

    def __init__(self, model: Simulator, workers: int, executor: Executor | None = None) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise ArgumentError(f"executor must be a concurrent.futures.Executor, not {executor!r:.60}.")
        self.model, self._num_workers, self._executor = model, require_count("workers", workers), executor
        self._workers: Workers | None = None

    def map(self, job: Job[T], total: int, seed: np.random.SeedSequence, size: int | None = None) -> Iterator[T]:
        """Split `total` executions into batches of `size`, and yield the job's result for each, in order."""
        size = size or self.batch_size(total)
        starts = enumerate(range(0, total, size))
        return self.run(job, (Task(min(size, total - start), child_seed(seed, index)) for index, start in starts))

    def batch_size(self, total: int) -> int:
        """The default size of the batches in a run of `total` executions."""
        smallest = _MIN_VECTORIZED_BATCH_SIZE if self.model.runs_vectorized else _MIN_BATCH_SIZE
        return min(self.model.limits.batch, max(smallest, math.ceil(total / _MIN_BATCHES)))

    def run(self, job: Job[T], tasks: Iterable[Task]) -> Iterator[T]:
        """Yield the job's result for each task, in order. A model that needs a trial batch gets one first."""
        if self.model.needs_trial:
            perform(self.model, job, Task(min(_TRIAL_SIZE, self.model.limits.batch), np.random.SeedSequence(0)))
        return self._perform((job, task) for task in tasks)

    def run_each(self, jobs: Iterable[tuple[Job[T], int]], seed: np.random.SeedSequence) -> Iterator[T]:
        """Yield the result of each (job, size of its batch), in order. No trial batch is run."""
        return self._perform((job, Task(size, child_seed(seed, index))) for index, (job, size) in enumerate(jobs))

    def _perform(self, tasks: Iterable[tuple[Job[T], Task]]) -> Iterator[T]:
        if self._num_workers == 1 and self._executor is None:
            return (perform(self.model, job, task) for job, task in tasks)
        if self._workers is None:
            self._workers = Workers(self.model, self._num_workers, self._executor)
        return self._workers.map(tasks)

    def supervise(self, work: Callable[[], T]) -> T:
        """Do some work that uses this runner, and start it over after each `Restart`."""
        while True:
            with self.recovering():
                return work()

    @contextmanager
    def recovering(self) -> Iterator[None]:
        """Leave nothing running if the block fails. After a `Restart`, end it quietly, ready for another try."""
        try:
            yield
        except GeneratorExit:
            raise
        except BaseException as error:
            try:
                self.close()
            finally:
                self.model.abort_executions()
            if not isinstance(error, Restart):
                raise
            self.model.give_up(error.assumption)
            if error.notice:
                warn(error.notice)

    def close(self) -> None:
        """Release the workers. The next job starts them again, with the model as it then is."""
        workers, self._workers = self._workers, None
        if workers is not None:
            workers.close()


def supervise(model: Simulator, workers: int, work: Callable[[Runner], T], executor: Executor | None = None) -> T:
    """Do some work with a new `Runner`, and start it over after each `Restart`."""
    with closing(Runner(model, workers, executor)) as runner:
        return runner.supervise(lambda: work(runner))
