"""A simulator at work for a training run."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from pyprob_like.errors import warn
from pyprob_like.execution import Runner, Simulator
from pyprob_like.execution.interface import Interference
from pyprob_like.execution.jobs import Job

T = TypeVar("T")


class Simulations:
    """After an `Interference` the run goes on, since other ranks cannot start over. No proposal biases a posterior."""

    def __init__(self, model: Simulator, workers: int) -> None:
        self.model, self._workers = model, workers
        self.runner = Runner(model, workers)

    def each(self, jobs: Sequence[tuple[Job[T], int]], seed: np.random.SeedSequence) -> list[T]:
        while True:
            with self.recovering():
                return list(self.runner.each(jobs, seed))

    @contextmanager
    def recovering(self) -> Iterator[None]:
        """An `Interference` ends the block, and leaves a `runner` with which to try again."""
        try:
            yield
        except Interference as found:
            self.runner.close()
            self.model.abort_executions()
            self.model.avoid_interference(found)
            self.runner = Runner(self.model, self._workers)
            warn(str(found))
        except (Exception, KeyboardInterrupt):
            self.model.abort_executions()
            raise

    def close(self) -> None:
        self.runner.close()
