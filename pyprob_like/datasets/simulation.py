"""Simulate traces from the prior, in memory or into a folder of shards.

A seed stands for an endless sequence of traces. The *seed schedule* cuts that sequence into batches, and seeds each,
by position alone. So any span of it can be made by itself, however many traces are wanted in all. Traces in memory,
shards and live training all read such a sequence. That is what lets `_ShardWriter` make just the shards that a folder
lacks, in any number of processes at once.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pyprob_like import storage
from pyprob_like.datasets.fingerprint import profile_model
from pyprob_like.errors import ArgumentError, DamagedFileError, require_count, warn
from pyprob_like.execution import FailureCount, Simulated, Simulator, as_model, simulate_batch
from pyprob_like.parallel import Runner, Task, child_seed, seed_of, seed_sequence, supervise
from pyprob_like.progress import progress_bar
from pyprob_like.storage import PathLike
from pyprob_like.traces import Dataset, Traces
from pyprob_like.traces.shards import DatasetSettings, Shard, read_headers, shard_path

#: By default a shard has this many traces, halved until they take no more than `_MAX_SHARD_BYTES` in memory.
SHARD_SIZE = 4096
_MAX_SHARD_BYTES = 25_000_000
#: The first so many traces of a sequence come in batches of this size, so that a small run can use several workers.
_EARLY_TRACES = 1024
_EARLY_BATCH_SIZE = 128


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
        num_traces: How many traces the result is to have.
        path: A folder, to get a `Dataset` there. Only the shards that it lacks are made, so the same call finishes
            an interrupted one and mends damage, and a larger `num_traces` extends it.
        seed: One seed gives one result, whatever the workers. By default a folder keeps the one that it has.
        workers: Processes that run the simulator. With `executor`, how many of its workers to keep busy.
        executor: Runs the batches in place of our own processes: one from Dask, mpi4py or submitit, say.
        shard_size: Traces in each file. By default 4,096, or fewer if they are large.
        part: `(i, n)` makes every n-th shard from shard i on, for task i of a job array of n. It needs a seed.
        progress: Whether to show a bar on standard error. `None` shows one in a terminal or a notebook.

    Returns:
        The `Traces`, or with `path` the `Dataset` in that folder.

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
        writer = _ShardWriter(Path(path), total, given_seed, size, _checked_part(part, seed), progress)
        return supervise(simulator, workers, writer.write, executor)
    if shard_size is not None or part is not None:
        raise ArgumentError("shard_size and part are for a dataset on disk. Give a path as well.")

    def simulate_in_memory(runner: Runner) -> Traces:
        batches, count = [], FailureCount()
        with progress_bar("Simulating", total, progress) as update:
            for traces, failure in simulate_spans(runner, [range(total)], root):
                batches.append(traces)
                count.add(traces, failure)
                update(count.total, "")
        count.warn()
        return Traces.concatenate(batches)

    return supervise(simulator, workers, simulate_in_memory, executor)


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


# The seed schedule.


def batch_at(position: int, largest: int) -> range:
    """The positions of the batch that holds the trace at `position`, if no batch has more than `largest` traces."""
    is_early = position < _EARLY_TRACES
    size = min(_EARLY_BATCH_SIZE, largest) if is_early else largest
    start = position - position % size
    if is_early:
        return range(start, min(start + size, _EARLY_TRACES))
    return range(max(start, _EARLY_TRACES), start + size)


def simulate_spans(
    runner: Runner, spans: Iterable[range], seed: np.random.SeedSequence, largest: int | None = None
) -> Iterator[Simulated]:
    """Yield the traces at each span of positions in the seed's sequence, in batches and in order.

    A span that cuts a batch gets other traces for that part. By default `largest` is the model's limit on a batch.
    """

    def tasks() -> Iterator[Task]:
        for span in spans:
            start = span.start
            while start < span.stop:
                stop = min(span.stop, batch_at(start, largest or runner.model.limits.batch).stop)
                yield Task(stop - start, child_seed(seed, start))
                start = stop

    return runner.run(simulate_batch, tasks())


# The shard writer.


@dataclass
class _ShardWriter:
    """Makes the shards that a folder lacks. The fields are the checked arguments of `simulate`."""

    folder: Path
    num_traces: int
    seed: int | None
    shard_size: int | None
    #: With (i, n), only the shards whose index leaves the remainder i when divided by n are made.
    part: tuple[int, int]
    progress: bool | None
    #: The indices of the shards written so far. If `supervise` starts the work over, they are made again.
    _written: set[int] = field(default_factory=set, init=False)

    def write(self, runner: Runner) -> Dataset:
        """Simulate and write the missing shards, and return the dataset of all that the folder then has."""
        if self.folder.exists() and not self.folder.is_dir():
            raise ArgumentError(f"{self.folder} is a file. A dataset is a folder.")
        self.folder.mkdir(parents=True, exist_ok=True)
        storage.check_writable(shard_path(self.folder, 0))
        existing, damaged = read_headers(self.folder)
        recipe = self._recipe(runner, existing)
        shards = {shard.index: shard for shard in existing}
        spans = self._missing_spans(recipe, shards, damaged)
        storage.remove_leftovers(shard_path(self.folder, index) for index in spans)

        total = sum(map(len, spans.values()))
        count = FailureCount()
        batches = simulate_spans(runner, spans.values(), seed_sequence(recipe.seed))
        with progress_bar("Simulating", total, self.progress) as update:
            for index, span in spans.items():
                parts: list[Traces] = []
                while sum(map(len, parts)) < len(span):
                    traces, failure = next(batches)
                    parts.append(traces)
                    count.add(traces, failure)
                    update(count.total, f"shard {index:,}")
                shards[index] = Shard.write(self.folder, recipe, index, Traces.concatenate(parts))
                self._written.add(index)
        count.warn()
        return Dataset(self.folder, [shards[index] for index in sorted(shards)])

    def _recipe(self, runner: Runner, existing: list[Shard]) -> DatasetSettings:
        """Settle the simulator, seed and size of the shards. What the user left open is taken from existing shards."""
        origin, bytes_per_trace = profile_model(runner)
        if not existing:
            halvings = max(0, math.ceil(math.log2(max(1, bytes_per_trace) * SHARD_SIZE / _MAX_SHARD_BYTES)))
            seed = seed_of(seed_sequence(self.seed))
            return DatasetSettings(origin, seed, self.shard_size or max(1, SHARD_SIZE >> halvings))
        saved = existing[0].recipe
        requested = DatasetSettings(
            origin, saved.seed if self.seed is None else self.seed, self.shard_size or saved.shard_size
        )
        if conflict := saved.conflict(requested):
            raise ArgumentError(
                f"The shards in {self.folder} and the ones asked for come from {conflict}. Nothing was changed. "
                "Use another folder."
            )
        return saved

    def _missing_spans(
        self, recipe: DatasetSettings, shards: dict[int, Shard], damaged: dict[int, str]
    ) -> dict[int, range]:
        """The span of traces to make, by index, for each shard of this part that is absent, short or damaged.

        No shard is made smaller. `damaged` has what is wrong with each unreadable shard, and the user is warned of it.
        """
        task, tasks = self.part
        size = recipe.shard_size
        spans = {}
        for index in range(task, math.ceil(self.num_traces / size), tasks):
            wanted = min(size, self.num_traces - index * size)
            shard = shards.get(index)
            if shard is not None and shard.traces >= wanted and index not in self._written:
                try:
                    shard.read()
                    continue
                except DamagedFileError as error:
                    damaged[index] = error.finding
            spans[index] = range(index * size, index * size + max(wanted, shard.traces if shard else 0))
            if index in damaged:
                warn(f"{damaged[index]} It is being made again.")
        for index in damaged.keys() - spans.keys():
            if index % tasks == task:
                warn(f"{damaged[index]} It lies past the traces asked for: over {index * size:,} would remake it.")
        return spans
