"""Split work into seeded batches, and run them in this process or on workers.

A run is cut into batches by its size, and by a rough timing if the simulator is slow. Each batch is seeded by its
index, so the result does not depend on where the batches run.

The `Runner` is also the one place where work starts over: when a batch raises `Restart`, the
model gives up the assumption that proved false, and `supervise` calls the work again.
"""

import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from pyprob_like.errors import ArgumentError, require_count, warn
from pyprob_like.execution import Restart, Simulator
from pyprob_like.execution.timing import TimedExecution
from pyprob_like.parallel.jobs import Job, Task, child_seed, perform
from pyprob_like.parallel.workers import Workers
from pyprob_like.progress import LONG_SECONDS, announce, duration

T = TypeVar("T")

#: The executions in the trial batch, which lets the audit find shared state before much work is spent.
_TRIAL_SIZE = 8
#: A small run is still split into this many batches, so that it can use several workers.
_MIN_BATCHES = 8
#: That split makes no batch smaller than this, for an ordinary simulator and for a vectorized one.
_MIN_BATCH_SIZE = 256
_MIN_VECTORIZED_BATCH_SIZE = 4096
#: An execution that looks slow is timed a second time if it took less than the first of these, and a third time if it
#: still took less than the second.
_SECONDS_WORTH_REPEATING = (5.0, 0.2)
#: A timing of fewer seconds may be mostly noise.
_SHORTEST_SURE_TIMING = 0.002
#: How many seeds are tried in search of an execution that runs to its end.
_SEEDS_FOR_TIMING = 3


class Runner:
    """Runs jobs on one model. Neither the batches nor their seeds depend on the number of workers."""

    def __init__(self, model: Simulator, workers: int, executor: Executor | None = None) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise ArgumentError(f"executor must be a concurrent.futures.Executor, not {executor!r:.60}.")
        self.model, self._num_workers, self._executor = model, require_count("workers", workers), executor
        self._workers: Workers | None = None
        model.drop_copy()
        #: The job, the seed and the result of the execution that was timed, until the next run has had use of it.
        self._timed: tuple[Job[Any], np.random.SeedSequence, Any] | None = None

    def time_simulator(self, job: Job[Any], seed: np.random.SeedSequence | None = None) -> None:
        """Measure the model's `seconds_per_run` by performing a job on one execution, unless it is known or vectorized.

        It stays unknown if the job stops its executions early. If the next run begins with this job on one execution
        with this `seed`, the timed one is used for that.
        """
        if self.model.seconds_per_run is not None or self.model.runs_vectorized:
            return
        seed, deadline = seed or np.random.SeedSequence(0), time.monotonic() + _SECONDS_WORTH_REPEATING[0]
        try:
            for index in range(_SEEDS_FOR_TIMING):
                self._time_execution(job, child_seed(seed, index) if index else seed)
                if self.model.seconds_per_run is not None or time.monotonic() > deadline:
                    return
        except BaseException:
            self.model.run_timer.forget()
            raise

    def _time_execution(self, job: Job[Any], seed: np.random.SeedSequence) -> None:
        """Time the execution with this seed, and again while an import or a busy machine may be why it looks slow."""
        timer, repeats = self.model.run_timer, list[TimedExecution]()
        for limit in (*_SECONDS_WORTH_REPEATING, 0.0):
            num_modules, timer.recording = len(sys.modules), []
            try:
                self._timed = job, seed, perform(self.model, job, Task(1, seed))
                ended = [execution for execution in timer.recording if execution.returned or execution.was_impossible]
            finally:
                timer.recording = None
            if not ended:
                break
            repeats.append(ended[-1])
            timer.estimate_from(repeats, self.model.overhead_per_event)
            has_imported = len(repeats) == 1 and len(sys.modules) > num_modules
            # A slow program is no slower on its first run, by much.
            limit = min(limit, _SECONDS_WORTH_REPEATING[-1]) if timer.runs_programs else limit
            if not timer.is_slow or ((timer.seconds_per_run or 0) >= limit and not has_imported):
                break
        # An execution that the data ruled out can show that the simulator is slow, but not that it is fast.
        if not timer.is_slow and not any(execution.returned for execution in repeats):
            timer.forget()

    def expected_seconds(self, total: int) -> float | None:
        """About how long `total` executions of a slow simulator will take. None if it is not known to be slow."""
        if not self.model.is_slow:
            return None
        return total * (self.model.seconds_per_run or 0) / self._runs_at_once

    @property
    def _runs_at_once(self) -> int:
        workers, processes = self._num_workers if self.model.allows_workers else 1, self.model.num_processes
        # Workers divide the cores among their programs.
        return max(workers, processes) if self.model.run_timer.runs_programs else workers * processes

    def map(self, job: Job[T], total: int, seed: np.random.SeedSequence, size: int | None = None) -> Iterator[T]:
        """Split `total` executions into batches of `size`, and yield the job's result for each, in order."""
        if size is None:
            self.time_simulator(job, child_seed(seed, 0))
        size = size or self.batch_size(total)
        starts = enumerate(range(0, total, size))
        return self.run(job, (Task(min(size, total - start), child_seed(seed, index)) for index, start in starts))

    def batch_size(self, total: int) -> int:
        """The default size of the batches in a run of `total` executions."""
        if self.model.has_small_batches:
            timer = self.model.run_timer
            # Cores stand idle at the end of each batch of programs, so each core gets a whole share.
            return self.shared_evenly(timer.batch_size * (self.model.num_processes if timer.runs_programs else 1))
        smallest = _MIN_VECTORIZED_BATCH_SIZE if self.model.runs_vectorized else _MIN_BATCH_SIZE
        return min(self.model.limits.batch, max(smallest, math.ceil(total / _MIN_BATCHES)))

    def shared_evenly(self, size: int) -> int:
        """The least size of a batch, from `size` up, that gives each of the model's processes as many executions."""
        return math.ceil(size / self.model.num_processes) * self.model.num_processes

    def run(self, job: Job[T], tasks: Iterable[Task]) -> Iterator[T]:
        """Yield the job's result for each task, in order. A model that needs a trial batch gets one first."""
        if self.model.needs_trial:
            self.try_out(job)
        timed, self._timed, tasks = self._timed, None, iter(tasks)
        if timed is not None and timed[0] is job and self.model.is_slow and (first := next(tasks, None)) is not None:
            if first.size == 1 and (first.seed.entropy, first.seed.spawn_key) == (timed[1].entropy, timed[1].spawn_key):
                return chain([timed[2]], self._perform((job, task) for task in tasks))
            tasks = chain([first], tasks)
        return self._perform((job, task) for task in tasks)

    def try_out(self, job: Job[Any]) -> None:
        """Time the simulator, and give it the trial batch if it needs one. A slow simulator is spared that."""
        self.time_simulator(job)
        if self.model.needs_trial:
            perform(self.model, job, Task(min(_TRIAL_SIZE, self.model.limits.batch), np.random.SeedSequence(0)))

    def announce_if_long(self, total: int, way_out: str, reason: str = "", estimate: float = 0) -> None:
        """If so many runs will take over ten minutes, say so on standard error, with their `reason` and a `way_out`.

        The `estimate` of the seconds for a run serves for a simulator that has not been timed.
        """
        each = self.model.seconds_per_run or estimate
        seconds = total * each / self._runs_at_once
        if seconds > LONG_SECONDS and each > _SHORTEST_SURE_TIMING:
            announce(
                f"{reason}The simulator {self.model.name} takes about {duration(each)} a run, so {total:,} runs will "
                f"take about {duration(seconds)}. {way_out}"
            )

    def run_each(
        self, jobs: Iterable[tuple[Job[T], int]], seed: np.random.SeedSequence, first_index: int = 0
    ) -> Iterator[T]:
        """Yield the result of each (job, size of its batch), in order. No trial batch is run."""
        numbered = enumerate(jobs, start=first_index)
        return self._perform((job, Task(size, child_seed(seed, index))) for index, (job, size) in numbered)

    def _perform(self, tasks: Iterable[tuple[Job[T], Task]]) -> Iterator[T]:
        if (self._num_workers == 1 and self._executor is None) or not self.model.allows_workers:
            return (perform(self.model, job, task) for job, task in tasks)
        if self._workers is None:
            self.model.prepare_for_workers()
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
            self.abort()
            if not isinstance(error, Restart):
                raise
            self.model.give_up(error.assumption)
            if error.notice:
                warn(error.notice)

    def abort(self) -> None:
        """Leave nothing running, after an error or Ctrl-C."""
        try:
            self.close()
        finally:
            self.model.abort_executions()

    def close(self) -> None:
        """Release the workers. The next job starts them again, with the model as it then is."""
        workers, self._workers = self._workers, None
        self.model.drop_copy()
        if workers is not None:
            workers.close()


def supervise(model: Simulator, workers: int, work: Callable[[Runner], T], executor: Executor | None = None) -> T:
    """Do some work with a new `Runner`, and start it over after each `Restart`."""
    with closing(Runner(model, workers, executor)) as runner:
        return runner.supervise(lambda: work(runner))
