"""Split work into seeded batches, and run them here or on workers."""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from typing import TypeVar

import numpy as np

from pyprob_like.errors import ArgumentError, require_count, warn
from pyprob_like.execution import Restart, Simulator
from pyprob_like.parallel.jobs import Job, Task, perform
from pyprob_like.parallel.workers import Workers

T = TypeVar("T")

_TRIAL_SIZE = 8
#: A small run is still split, so that it can use several workers.
_FEWEST_BATCHES, _SMALLEST_BATCH, _SMALLEST_VECTORIZED = 8, 256, 4096


def seed_sequence(seed: int | None) -> np.random.SeedSequence:
    """The root of a run's randomness."""
    if seed is None:
        # `intercept` takes over a default_rng with no argument. Any JSON reader holds 53 bits exactly.
        seed = int(np.random.default_rng(np.random.SeedSequence()).integers(2**53))
    return np.random.SeedSequence(require_count("seed", seed, least=0))


def seed_of(root: np.random.SeedSequence) -> int:
    """The seed that repeats a run."""
    return int(np.asarray(root.entropy).item())


def child_seed(parent: np.random.SeedSequence, index: int) -> np.random.SeedSequence:
    """An independent stream. Unlike `spawn`, asking twice gives the same one."""
    return np.random.SeedSequence(parent.entropy, spawn_key=(*parent.spawn_key, index))


class Runner:
    """Runs jobs on one model. Neither the batches nor their seeds depend on the number of workers."""

    def __init__(self, model: Simulator, workers: int, executor: Executor | None = None) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise ArgumentError(f"executor must be a concurrent.futures.Executor, not {executor!r:.60}.")
        self.model, self._num_workers, self._executor = model, require_count("workers", workers), executor
        self._workers: Workers | None = None

    def map(self, job: Job[T], total: int, seed: np.random.SeedSequence, size: int | None = None) -> Iterator[T]:
        """The job's result for each batch of `total` executions, in order. `size` is that of a batch."""
        size = size or self.batch_size(total)
        starts = enumerate(range(0, total, size))
        return self.run(job, (Task(min(size, total - start), child_seed(seed, index)) for index, start in starts))

    def batch_size(self, total: int) -> int:
        smallest = _SMALLEST_VECTORIZED if self.model.moves_as_one else _SMALLEST_BATCH
        return min(self.model.limits.batch, max(smallest, math.ceil(total / _FEWEST_BATCHES)))

    def run(self, job: Job[T], tasks: Iterable[Task]) -> Iterator[T]:
        """The job's result for each task, in order."""
        if self.model.needs_trial:
            perform(self.model, job, Task(min(_TRIAL_SIZE, self.model.limits.batch), np.random.SeedSequence(0)))
        return self._perform((job, task) for task in tasks)

    def each(self, jobs: Iterable[tuple[Job[T], int]], seed: np.random.SeedSequence) -> Iterator[T]:
        """The result of each job on a batch of its own size, in order, and with no trial."""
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
        """Let go of the workers. The next job starts them again, with the model as it then is."""
        workers, self._workers = self._workers, None
        if workers is not None:
            workers.close()


def supervise(model: Simulator, workers: int, work: Callable[[Runner], T], executor: Executor | None = None) -> T:
    """Do some work with a new `Runner`, and start it over after each `Restart`."""
    with closing(Runner(model, workers, executor)) as runner:
        return runner.supervise(lambda: work(runner))
