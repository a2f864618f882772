"""Make the shards that a folder lacks. Any number of processes may do so at once."""

import math
from dataclasses import dataclass
from pathlib import Path

from pyprob_like import storage
from pyprob_like.datasets.pieces import simulate_spans
from pyprob_like.datasets.probing import probe
from pyprob_like.errors import ArgumentError, DamagedFileError, warn
from pyprob_like.execution import FailureCount
from pyprob_like.parallel import Runner, seed_of, seed_sequence
from pyprob_like.progress import progress_bar
from pyprob_like.traces import Dataset, Traces
from pyprob_like.traces.shards import Recipe, Shard, shard_path, survey

#: By default a shard has this many traces, halved until they take no more than this many bytes in memory.
SHARD_SIZE, _SHARD_BYTES = 4096, 25_000_000


@dataclass(frozen=True)
class Order:
    folder: Path
    num_traces: int
    seed: int | None
    shard_size: int | None
    #: (i, n): make only the shards whose index leaves the remainder i when divided by n.
    part: tuple[int, int]


class Filling:
    """Work for `supervise`. If that starts it over, the shards that it has made so far are made again."""

    def __init__(self, order: Order, progress: bool | None) -> None:
        self._order, self._progress = order, progress
        self._made: set[int] = set()

    def __call__(self, runner: Runner) -> Dataset:
        order = self._order
        if order.folder.exists() and not order.folder.is_dir():
            raise ArgumentError(f"{order.folder} is a file. A dataset is a folder.")
        order.folder.mkdir(parents=True, exist_ok=True)
        storage.check_writable(shard_path(order.folder, 0))
        found, damaged = survey(order.folder)
        recipe, shards = self._recipe(runner, found), {shard.index: shard for shard in found}
        spans = self._lacking(recipe, shards, damaged)
        storage.remove_leftovers(shard_path(order.folder, index) for index in spans)

        total, count = sum(map(len, spans.values())), FailureCount()
        batches = simulate_spans(runner, spans.values(), seed_sequence(recipe.seed))
        with progress_bar("Simulating", total, self._progress) as update:
            for index, span in spans.items():
                parts: list[Traces] = []
                while sum(map(len, parts)) < len(span):
                    traces, failure = next(batches)
                    parts.append(traces)
                    count.add(traces, failure)
                    update(count.total, f"shard {index:,}")
                shards[index] = Shard.write(order.folder, recipe, index, Traces.concatenate(parts))
                self._made.add(index)
        count.warn()
        return Dataset(order.folder, [shards[index] for index in sorted(shards)])

    def _recipe(self, runner: Runner, found: list[Shard]) -> Recipe:
        """What is not given is taken from the shards that are there."""
        order, (origin, bytes_per_trace) = self._order, probe(runner)
        if not found:
            halvings = max(0, math.ceil(math.log2(max(1, bytes_per_trace) * SHARD_SIZE / _SHARD_BYTES)))
            seed = seed_of(seed_sequence(order.seed))
            return Recipe(origin, seed, order.shard_size or max(1, SHARD_SIZE >> halvings))
        there = found[0].recipe
        asked = Recipe(origin, there.seed if order.seed is None else order.seed, order.shard_size or there.shard_size)
        if conflict := there.conflict(asked):
            raise ArgumentError(
                f"The shards in {order.folder} and the ones asked for come from {conflict}. Nothing was changed. "
                "Use another folder."
            )
        return there

    def _lacking(self, recipe: Recipe, shards: dict[int, Shard], damaged: dict[int, str]) -> dict[int, range]:
        """By index, the traces of our shards that are absent, short or damaged. No shard is made smaller."""
        (task, tasks), size, spans = self._order.part, recipe.shard_size, {}
        for index in range(task, math.ceil(self._order.num_traces / size), tasks):
            wanted, shard = min(size, self._order.num_traces - index * size), shards.get(index)
            if shard is not None and shard.traces >= wanted and index not in self._made:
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
