"""Simulate traces from the prior, in memory or into a folder of shards.

`simulate` is the user's function, and the only one that turns Ctrl-C into a result. The package calls the others.
"""

from concurrent.futures import Executor
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pyprob_like.datasets.schedule import simulate_spans
from pyprob_like.datasets.shard_writer import ShardWriter
from pyprob_like.errors import ArgumentError, require_count, warn
from pyprob_like.execution import AnyModel, FailureCount, Restart, Simulator, as_model
from pyprob_like.parallel import Runner, seed_sequence, supervise
from pyprob_like.progress import WHEN_SLOW, progress_bar
from pyprob_like.storage import PathLike
from pyprob_like.traces import FACTOR, Dataset, Traces

_WAY_OUT = "To stop sooner, press Ctrl-C: the traces so far are kept. More workers would share the runs."


def simulate(
    model: AnyModel,
    num_traces: int,
    *,
    path: PathLike | None = None,
    seed: int | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    shard_size: int | None = None,
    part: tuple[int, int] | None = None,
    progress: bool | None = WHEN_SLOW,
) -> Traces:
    """Run the simulator `num_traces` times, drawing its outputs as well as its latents.

    Args:
        model: The simulator.
        num_traces: How many traces the result is to have.
        path: A folder, to get a `Dataset` there. Only the traces that it lacks are made, so the same call finishes
            an interrupted one and mends damage, and a larger `num_traces` extends it.
        seed: One seed gives one result, whatever the workers. By default a folder keeps the one that it has.
        workers: Processes that run the simulator. With `executor`, how many of its workers to keep busy.
        executor: Runs the batches in place of our own processes: one from Dask, mpi4py or submitit, say.
        shard_size: Traces in each file. By default 4,096, or fewer if they are large.
        part: `(i, n)` makes every n-th shard from shard i on, for task i of a job array of n. It needs a seed.
        progress: Whether to show a bar on standard error. `None` shows one in a terminal or a notebook, and so
            does the default once the work has lasted a second.

    Returns:
        The `Traces`, or with `path` the `Dataset` in that folder. In memory, Ctrl-C returns the traces so far,
        with a warning. Factors are recorded and not applied, which also gets a warning.

    Example:
        >>> def gaussian():
        ...     mu = pp.sample(Normal(0, 1), name="mu")
        ...     pp.observe(Normal(mu, 0.5), name="y")
        >>> traces = pp.simulate(gaussian, 100, seed=0)
        >>> traces["mu"].shape, traces["y"].shape
        ((100,), (100,))
        >>> dataset = pp.simulate(gaussian, 100, path="traces", seed=0, shard_size=50)
        >>> [len(shard) for shard in dataset.shards()]
        [50, 50]
    """
    simulator = as_model(model)
    total = require_count("num_traces", num_traces)
    root = seed_sequence(seed)
    if path is not None:
        size = None if shard_size is None else require_count("shard_size", shard_size)
        given_seed = None if seed is None else int(seed)
        writer = ShardWriter(Path(path), total, given_seed, size, _checked_part(part, seed), progress)
        dataset = supervise(simulator, workers, writer.write, executor)
        if dataset.files:
            _warn_of_factors(dataset.files[0].read(), "traces of the first shard")
        return dataset
    if shard_size is not None or part is not None:
        raise ArgumentError("shard_size and part are for a dataset on disk. Give a path as well.")
    so_far = SimulatedSoFar()
    try:
        traces = simulate_in_memory(simulator, total, root, workers, executor, progress, so_far)
    except KeyboardInterrupt:
        if not so_far.batches:
            raise
        traces = so_far.traces()
        warn(f"Simulating was interrupted. These are the first {len(traces):,} of {total:,} traces.")
    _warn_of_factors(traces, "traces")
    return traces


def _warn_of_factors(traces: Traces, description: str) -> None:
    """Say so if factors make some traces count for less than others, which their values do not show."""
    factors = [column.values for site, column in traces.columns.items() if site.kind == FACTOR]
    log_factors = traces.log_factors[traces.finished]
    if ruled_out := sum(np.count_nonzero(values == -np.inf) for values in factors):
        warn(
            f"A factor ruled out {ruled_out:,} of the {len(traces):,} {description}. They are kept, with the draws "
            "that they had made. The others are traces.take(traces.finished)."
        )
    if len(log_factors) and np.ptp(log_factors) > 0:
        warn(
            "These traces are drawn as if the simulator had no factor, and have no weights. Each has the sum of its "
            "factors in log_factors; infer(model, {}) gives the prior that they lead to."
        )


@dataclass
class SimulatedSoFar:
    """The batches that a run in memory has finished, for a caller that wants them if the run is stopped."""

    batches: list[Traces] = field(default_factory=list)
    count: FailureCount = field(default_factory=FailureCount)
    fingerprint: str | None = None

    def traces(self) -> Traces:
        """Join the batches, and warn of any failures in them."""
        self.count.warn()
        traces = Traces.concatenate(self.batches)
        traces.fingerprint = self.fingerprint
        return traces


def simulate_in_memory(
    model: Simulator,
    num_traces: int,
    seed: np.random.SeedSequence,
    workers: int = 1,
    executor: Executor | None = None,
    progress: bool | None = False,
    so_far: SimulatedSoFar | None = None,
) -> Traces:
    """The first traces of the seed's sequence. Ctrl-C raises, and leaves the finished batches in `so_far`."""
    kept = so_far or SimulatedSoFar()
    kept.fingerprint = model.fingerprint()

    def work(runner: Runner) -> Traces:
        with progress_bar("Simulating", num_traces, progress, lambda: runner.expected_seconds(num_traces)) as update:
            batches = simulate_spans(runner, [range(num_traces)], seed)
            if so_far is not None:
                runner.announce_if_long(num_traces, _WAY_OUT)
            try:
                for traces, failure in batches:
                    kept.batches.append(traces)
                    kept.count.add(traces, failure)
                    update(kept.count.total, "")
            except Restart:
                kept.batches, kept.count = [], FailureCount()
                raise
        return kept.traces()

    return supervise(model, workers, work, executor)


def prior_traces(model: Simulator, num_traces: int, seed: int | None, progress: bool | None = False) -> Traces:
    """The traces that `simulate` would give, but with Ctrl-C raised as usual."""
    return simulate_in_memory(model, num_traces, seed_sequence(seed), progress=progress)


def fill_folder(
    model: Simulator, num_traces: int, folder: Path, seed: int | None, workers: int, progress: bool | None
) -> Dataset:
    """Make the traces that the dataset in a folder lacks, and return it."""
    return supervise(model, workers, ShardWriter(folder, num_traces, seed, None, (0, 1), progress).write)


def _checked_part(part: tuple[int, int] | None, seed: int | None) -> tuple[int, int]:
    """Check the argument `part` of `simulate`, and return it as (this task, the number of tasks)."""
    if part is None:
        return 0, 1
    if not isinstance(part, tuple | list) or len(part) != 2:
        raise ArgumentError(f"part is a pair, such as (0, 8) for the first of eight tasks, and not {part!r}.")
    task = require_count("The task of part", part[0], least=0)
    tasks = require_count("The tasks of part", part[1])
    if task >= tasks:
        raise ArgumentError(f"Tasks are counted from 0, so with {tasks} of them there is no task {task}.")
    if seed is None:
        raise ArgumentError("The tasks that fill one folder need one seed. Give it to each of them.")
    return task, tasks
