"""Units of work that give the same result in any process.

A `Job` runs one batch, and takes all its randomness from the generator that it is given. A `Task` is the size and the
seed of one such batch. Seeds form a tree: a run has a root, and each of its parts a child that depends on its index
alone. Models and jobs travel to other processes as bytes, which are never written to a file.
"""

import pickle
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from pyprob_like.errors import ArgumentError, SimulatorError, require_count, warn
from pyprob_like.execution import Restart, Simulator

T = TypeVar("T")

#: Runs one batch of a given size. It is sent to workers, so it must be picklable.
Job: TypeAlias = Callable[[Simulator, int, np.random.Generator], T]


class Task(NamedTuple):
    """The number of executions in one batch, and its seed."""

    size: int
    seed: np.random.SeedSequence


def perform(model: Simulator, job: Job[T], task: Task) -> T:
    """Run a job on one batch, and once more if a process of the simulator was lost.

    The seed makes the same executions again, so a crash that is their own doing comes back.
    """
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


def seed_sequence(seed: int | None) -> np.random.SeedSequence:
    """The root of a run's randomness, from the user's seed or else from a fresh one."""
    if seed is None:
        # `intercept` takes over a default_rng with no argument. Any JSON reader holds 53 bits exactly.
        seed = int(np.random.default_rng(np.random.SeedSequence()).integers(2**53))
    return np.random.SeedSequence(require_count("seed", seed, least=0))


def seed_of(root: np.random.SeedSequence) -> int:
    """The seed that repeats a run."""
    return int(np.asarray(root.entropy).item())


def child_seed(parent: np.random.SeedSequence, index: int) -> np.random.SeedSequence:
    """The seed of an independent stream. Unlike with `spawn`, asking twice for an index gives the same one."""
    return np.random.SeedSequence(parent.entropy, spawn_key=(*parent.spawn_key, index))


def pack(value: Any) -> bytes:
    """Pickle a model, its settings or a job for another process, including any lambdas and local functions."""
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError, ValueError) as error:
        raise ArgumentError(
            f"The simulator cannot be sent to worker processes: {error}. Define it in a module that they can "
            "import, open files and connections inside it, or use workers=1."
        ) from error


def unpack_uncached(packed: bytes) -> Any:
    """Unpickle what `pack` made, as a new object."""
    try:
        return pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise SimulatorError(
            f"A worker process cannot import the simulator: {error}. Put it on their PYTHONPATH, or use no workers."
        ) from error


#: Unpickles with a cache, because the batches of a run share one job, which may hold a network.
unpack = lru_cache(maxsize=4)(unpack_uncached)
