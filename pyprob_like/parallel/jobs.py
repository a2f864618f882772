"""A unit of work that gives the same result in any process."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from pyprob_like.errors import warn
from pyprob_like.execution import Restart, Simulator

T = TypeVar("T")

#: Runs one batch of a given size. It is sent to workers, so it must be picklable.
Job: TypeAlias = Callable[[Simulator, int, np.random.Generator], T]


class Task(NamedTuple):
    size: int
    seed: np.random.SeedSequence


def perform(model: Simulator, job: Job[T], task: Task) -> T:
    """The seed makes the same executions again, so a crash that is their own doing comes back."""
    try:
        return job(model, task.size, np.random.default_rng(task.seed))
    except Restart as restart:
        if not restart.may_be_transient:
            raise
        result = job(model, task.size, np.random.default_rng(task.seed))
    warn(
        f"A process of the simulator {model.name} was lost. Its batch was run again with the same seed, and went well."
    )
    return result
