"""Simulate into a folder of shards.

The writer makes just the traces that a folder lacks, and any number of processes may each make their own shards at
once. The shard that is being filled is written as a short one every few seconds and on the way out, and the next call
appends to it.
"""

import math
import signal
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pyprob_like import storage
from pyprob_like.datasets.fingerprint import profile_model
from pyprob_like.datasets.schedule import batch_at, largest_batch, simulate_spans
from pyprob_like.errors import ArgumentError, DamagedFileError, warn
from pyprob_like.execution import FailureCount, Restart, Simulated, simulate_batch
from pyprob_like.parallel import DeferredSignals, Runner, child_seed, seed_of, seed_sequence
from pyprob_like.progress import announce, progress_bar
from pyprob_like.traces import Dataset, Traces
from pyprob_like.traces.shards import DatasetSettings, Shard, read_headers, shard_path

#: By default a shard has this many traces, halved until they take no more than `_MAX_SHARD_BYTES` in memory.
SHARD_SIZE = 4096
_MAX_SHARD_BYTES = 25_000_000
#: A short shard is written this often, or less often if that would take more than this share of the time.
_SECONDS_BETWEEN_WRITES = 5.0
_SHARE_FOR_WRITING = 0.05


@dataclass
class ShardWriter:
    """Makes the traces that a folder lacks. The fields are the checked arguments of `simulate`."""

    folder: Path
    num_traces: int
    seed: int | None
    shard_size: int | None
    #: With (i, n), only the shards whose index leaves the remainder i when divided by n are made.
    part: tuple[int, int]
    progress: bool | None
    #: For each shard written so far, how many of its traces are from an earlier call. If `supervise` starts the work
    #: over, the others are made again.
    _written: dict[int, int] = field(default_factory=dict, init=False)
    #: The shards that the folder has, by index.
    _shards: dict[int, Shard] = field(default_factory=dict, init=False)

    def write(self, runner: Runner) -> Dataset:
        """Simulate and write the missing traces, and return the dataset of all that the folder then has."""
        if self.folder.exists() and not self.folder.is_dir():
            raise ArgumentError(f"{self.folder} is a file. A dataset is a folder.")
        self.folder.mkdir(parents=True, exist_ok=True)
        storage.check_writable(shard_path(self.folder, 0))
        existing, damaged = read_headers(self.folder)
        self._shards = {shard.index: shard for shard in existing}
        total = max(1, math.ceil((self.num_traces - sum(shard.traces for shard in existing)) / self.part[1]))
        with progress_bar("Simulating", total, self.progress, lambda: runner.expected_seconds(total)):
            seed = existing[0].recipe.seed if existing and self.seed is None else seed_of(seed_sequence(self.seed))
            # The timed run is the first that is wanted, unless the folder has gaps or is shared with other tasks.
            runner.time_simulator(simulate_batch, child_seed(seed_sequence(seed), self.num_traces - total))
            runner.announce_if_long(total, f"To stop sooner, press Ctrl-C: {self.folder} keeps the traces so far.")
            recipe = self._recipe(runner, existing, seed)
            spans = self._missing_spans(runner, recipe, damaged)
            storage.remove_leftovers(shard_path(self.folder, index) for index in spans)
            self._make(runner, recipe, spans)
        return Dataset(self.folder, [self._shards[index] for index in sorted(self._shards)])

    def _make(self, runner: Runner, recipe: DatasetSettings, spans: dict[int, range]) -> None:
        """Make the traces of each shard's span. After Ctrl-C or SIGTERM, raise once those so far are written."""
        total, count = sum(map(len, spans.values())), FailureCount()
        batches = simulate_spans(runner, spans.values(), seed_sequence(recipe.seed))
        with (
            progress_bar("Simulating", total, self.progress, lambda: runner.expected_seconds(total)) as update,
            DeferredSignals(catch_termination=True) as signals,
        ):

            def counted_batches(index: int) -> Iterator[Traces]:
                """Yield the batches of one shard, until a signal comes."""
                stop = count.total + len(spans[index])
                while count.total < stop:
                    batch: Simulated | None = None
                    with signals.interruptible():
                        batch = None if signals.received else next(batches)
                    if batch is None:
                        return
                    count.add(*batch)
                    update(count.total, f"shard {index:,}")
                    yield batch.traces

            for index, span in spans.items():
                if not signals.received:
                    self._fill_shard(recipe, index, span, counted_batches(index))
        if signals.received:
            kept = sum(shard.traces for shard in self._shards.values())
            announce(f"{self.folder} has {kept:,} of {self.num_traces:,} traces. The same call goes on from there.")
            raise SystemExit(128 + signal.SIGTERM) if signals.received == signal.SIGTERM else KeyboardInterrupt
        count.warn()

    def _fill_shard(self, recipe: DatasetSettings, index: int, span: range, batches: Iterator[Traces]) -> None:
        """Append the batches to the traces that a shard has before its span, and write it however they end."""
        num_kept = span.start - index * recipe.shard_size
        parts = [self._shards[index].read().take(np.arange(num_kept))] if num_kept else []

        def write() -> None:
            length, shard = sum(map(len, parts)), self._shards.get(index)
            # A shard keeps the traces of an earlier call until the new ones are more.
            if length > (self._written.get(index, shard.traces) if shard else 0):
                parts[:] = [Traces.concatenate(parts)]
                self._shards[index] = Shard.write(self.folder, recipe, index, parts[0])
                self._written[index] = num_kept

        due = time.monotonic() + _SECONDS_BETWEEN_WRITES
        try:
            for traces in batches:
                parts.append(traces)
                if (now := time.monotonic()) > due and sum(map(len, parts)) < num_kept + len(span):
                    write()
                    due = now + max(_SECONDS_BETWEEN_WRITES, (time.monotonic() - now) / _SHARE_FOR_WRITING)
        except Restart:
            raise  # These executions may have disturbed each other.
        except BaseException:
            write()
            raise
        write()

    def _recipe(self, runner: Runner, existing: list[Shard], seed: int) -> DatasetSettings:
        """Settle the simulator, seed and size of the shards. What the user left open is taken from existing shards."""
        origin, bytes_per_trace = profile_model(runner)
        if not existing:
            halvings = max(0, math.ceil(math.log2(max(1, bytes_per_trace) * SHARD_SIZE / _MAX_SHARD_BYTES)))
            return DatasetSettings(origin, seed, self.shard_size or max(1, SHARD_SIZE >> halvings))
        saved = existing[0].recipe
        requested = DatasetSettings(origin, seed, self.shard_size or saved.shard_size)
        if conflict := saved.conflict(requested):
            raise ArgumentError(
                f"The shards in {self.folder} and the ones asked for come from {conflict}. Nothing was changed. "
                "Use another folder."
            )
        return saved

    def _missing_spans(self, runner: Runner, recipe: DatasetSettings, damaged: dict[int, str]) -> dict[int, range]:
        """The span of traces to make, by index, for each shard of this part that is absent, short or damaged.

        No shard is made smaller. `damaged` has what is wrong with each unreadable shard, and the user is warned of it.
        """
        task, tasks = self.part
        size = recipe.shard_size
        spans = {}
        for index in range(task, math.ceil(self.num_traces / size), tasks):
            first, shard = index * size, self._shards.get(index)
            wanted = max(min(size, self.num_traces - first), shard.traces if shard else 0)
            num_sound = 0
            if shard is not None:
                try:
                    shard.read()
                    num_sound = self._written.get(index, shard.traces)
                except DamagedFileError as error:
                    damaged[index] = error.finding
                    del self._shards[index]
            if num_sound == wanted:
                continue
            start = first + num_sound
            if not runner.model.has_small_batches:
                # A batch that was cut short is made again whole, which gives the dataset that one call would make.
                start = max(first, batch_at(start, largest_batch(runner)).start)
            spans[index] = range(start, first + wanted)
            if index in damaged:
                warn(f"{damaged[index]} It is being made again.")
        for index in damaged.keys() - spans.keys():
            if index % tasks == task:
                warn(f"{damaged[index]} It lies past the traces asked for: over {index * size:,} would remake it.")
        return spans
