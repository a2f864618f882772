"""A unit of work that gives the same result in any process."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from pyprob_like.execution.interface import Simulator

T = TypeVar("T")

#: Runs one batch of a given size. It is sent to workers, so it must be picklable.
Job: TypeAlias = Callable[[Simulator, int, np.random.Generator], T]


class Task(NamedTuple):
    size: int
    seed: np.random.SeedSequence


def perform(model: Simulator, job: Job[T], task: Task) -> T:
    return job(model, task.size, np.random.default_rng(task.seed))
