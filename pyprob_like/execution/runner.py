"""Split work into seeded batches, and run them here or on workers."""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing
from typing import TypeVar

import numpy as np

from pyprob_like.errors import ArgumentError, require_count, warn
from pyprob_like.execution.interface import Interference, Simulator
from pyprob_like.execution.jobs import Job, Task, perform
from pyprob_like.execution.workers import Workers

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
        self.model, workers = model, require_count("workers", workers)
        self._workers = Workers(model, workers, executor) if workers > 1 or executor is not None else None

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
        if self._workers is None:
            return (perform(self.model, job, task) for job, task in tasks)
        return self._workers.map(tasks)

    def close(self) -> None:
        if self._workers is not None:
            self._workers.close()


def supervise(model: Simulator, workers: int, work: Callable[[Runner], T], executor: Executor | None = None) -> T:
    """Do some work with a `Runner`, and start it over with fewer shortcuts if executions disturb each other."""
    while True:
        try:
            return _attempt(Runner(model, workers, executor), work)
        except Interference as found:
            model.avoid_interference(found)
            notice = str(found)
        warn(notice)


def _attempt(runner: Runner, work: Callable[[Runner], T]) -> T:
    try:
        with closing(runner):
            return work(runner)
    except BaseException:
        runner.model.abort_executions()
        raise
