"""Traces from the prior."""

from collections.abc import Callable
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from pyprob_like.datasets.filling import Filling, Order
from pyprob_like.datasets.pieces import simulate_spans
from pyprob_like.errors import ArgumentError, require_count
from pyprob_like.execution import FailureCount, Simulator, as_model
from pyprob_like.parallel import Runner, seed_sequence, supervise
from pyprob_like.progress import progress_bar
from pyprob_like.storage import PathLike
from pyprob_like.traces import Traces


def simulate(
    model: Simulator | Callable[[], Any],
    num_traces: int,
    *,
    path: PathLike | None = None,
    seed: int | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    shard_size: int | None = None,
    part: tuple[int, int] | None = None,
    progress: bool | None = False,
) -> Traces:
    """Run the simulator `num_traces` times, drawing its outputs as well as its latents.

    Args:
        model: The simulator.
        num_traces: How many traces there are to be.
        path: A folder, to get a `Dataset` there. Only the shards that it lacks are made, so the same call finishes
            an interrupted one and mends damage, and a larger `num_traces` extends it.
        seed: One seed gives one result, whatever the workers. By default a folder keeps the one that it has.
        workers: Processes that run the simulator. With `executor`, how many of its workers to keep busy.
        executor: Runs the batches in place of our own processes: one from Dask, mpi4py or submitit, say.
        shard_size: Traces in each file. By default 4,096, or fewer if they are large.
        part: `(i, n)` makes every n-th shard from shard i on, for task i of a job array of n. It needs a seed.
        progress: Whether to show a bar on standard error. `None` shows one in a terminal or a notebook.
    """
    simulator, total, root = as_model(model), require_count("num_traces", num_traces), seed_sequence(seed)
    if path is not None:
        size = None if shard_size is None else require_count("shard_size", shard_size)
        order = Order(Path(path), total, None if seed is None else int(seed), size, _part(part, seed))
        return supervise(simulator, workers, Filling(order, progress), executor)
    if shard_size is not None or part is not None:
        raise ArgumentError("shard_size and part are for a dataset on disk. Give a path as well.")

    def work(runner: Runner) -> Traces:
        parts, count = [], FailureCount()
        with progress_bar("Simulating", total, progress) as update:
            for traces, failure in simulate_spans(runner, [range(total)], root):
                parts.append(traces)
                count.add(traces, failure)
                update(count.total, "")
        count.warn()
        return Traces.concatenate(parts)

    return supervise(simulator, workers, work, executor)


def _part(part: tuple[int, int] | None, seed: int | None) -> tuple[int, int]:
    if part is None:
        return 0, 1
    if not isinstance(part, tuple | list) or len(part) != 2:
        raise ArgumentError(f"part is a pair, such as (0, 8) for the first of eight tasks, and not {part!r}.")
    task, tasks = require_count("The task of part", part[0], least=0), require_count("The tasks of part", part[1])
    if task >= tasks:
        raise ArgumentError(f"Tasks are counted from 0, so with {tasks} of them there is no task {task}.")
    if seed is None:
        raise ArgumentError("The tasks that fill one folder need one seed. Give it to each of them.")
    return task, tasks
