"""The data of the sleep phase: from a simulator or from stored traces, to the batches of each step.

A `TraceSource` gives each rank a sequence of traces, which the seed determines and which can be entered at any
position. `Batching` cuts that into shuffled batches of traces of similar length, in bounded memory.
`OverlappedBatches` fetches the next batch while torch finds the gradient of the present one.
"""

import math
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Protocol, Self

import numpy as np
import torch
from torch import Tensor

from pyprob_like.datasets import SHARD_SIZE, batch_at, largest_batch, profile_model, simulate_spans
from pyprob_like.errors import ArgumentError, InferenceError, warn
from pyprob_like.execution import FailureCount, Simulator, all_failed, simulate_batch
from pyprob_like.nn import Architecture
from pyprob_like.nn.packing import PackedTraces
from pyprob_like.parallel import Runner, child_seed
from pyprob_like.text import listed
from pyprob_like.traces import SAMPLE, Dataset, Origin, Traces
from pyprob_like.traces.dataset import held_out_size
from pyprob_like.training.ranks import ProcessGroup

#: A simulator's blocks are never made smaller than this to match the batch size.
_SMALLEST_BLOCK = 128
#: A window is the traces that are shuffled together. It has at most so many batches, and about so many bytes.
_MOST_BATCHES, _MOST_BYTES = 64, 2**24
#: Shorter traces are not sorted by length: they cost little, and batches of one kind make training less steady.
_SHORT_TRACE = 32
#: Structure is noted from at least so many traces and so many bytes for each site, or else from so many bytes in all.
_FEWEST_TRACES_NOTED, _BYTES_PER_SITE, _MOST_BYTES_PENDING = 1024, 20_000, 2**26

_WAY_OUT = (
    "Each is used once or twice. To spend fewer, give a smaller num_traces (--num-traces), such as 5,000: one "
    "process then keeps its simulations and passes over them. More workers would share the runs."
)

#: Some rows of stored traces: the index of a shard, and a range of its rows.
_ShardRows = tuple[int, range]


class TraceSource(Protocol):
    """Gives training traces in blocks of any size, as `PackedTraces`. Some of the traces may have weight zero."""

    #: How many different training traces there are, which is infinity for a simulator.
    num_distinct: float

    def expected_seconds(self) -> float | None:
        """About how long it will take to get all the traces of the run, if that is what takes the time."""

    def origin(self) -> Origin:
        """What identifies the simulator behind the traces, for a checkpoint."""

    def fingerprint(self) -> str | None:
        """The `Simulator.fingerprint` of the model behind the traces, if it is known."""

    def held_out(self, seed: np.random.SeedSequence) -> Traces:
        """This rank's share of the validation traces."""

    def blocks(self, span: range, seed: np.random.SeedSequence) -> Iterator[Traces]:
        """This rank's training traces at these positions."""

    def match_blocks_to(self, batch_size: int) -> bool:
        """Make blocks of about a batch, so that each step has one to overlap with. False if that would not pay."""

    def warn_of_failures(self) -> None:
        """Warn of executions that failed, once training has ended."""

    def close(self) -> None:
        """Release workers and caches."""


class FreshTraces:
    """A `TraceSource` of new traces from a simulator. The held-out ones are beyond `num_traces`."""

    num_distinct = math.inf

    def __init__(
        self, model: Simulator, workers: int, num_traces: int, group: ProcessGroup, architecture: Architecture
    ) -> None:
        self._model = model
        self._is_observed = architecture.is_observed
        self._runner = Runner(model, workers)
        self._group = group
        self._num_held_out = math.ceil(held_out_size(num_traces) / group.size)
        self._failures = FailureCount()
        self._block_size = model.limits.batch
        self._num_runs = math.ceil(num_traces / group.size) + self._num_held_out

    def time_simulator(self) -> None:
        """Time the simulator, and say so if the run will be long."""
        self._runner.supervise(lambda: self._runner.time_simulator(simulate_batch))
        if self._group.rank == 0:
            self._runner.announce_if_long(self._num_runs, _WAY_OUT)

    def expected_seconds(self) -> float | None:
        return self._runner.expected_seconds(self._num_runs)

    def origin(self) -> Origin:
        return profile_model(self._runner).origin

    def fingerprint(self) -> str | None:
        return self._model.fingerprint()

    def held_out(self, seed: np.random.SeedSequence) -> Traces:
        stream = child_seed(seed, 2 * self._group.rank)
        traces = PackedTraces.concatenate(list(self._simulate(range(self._num_held_out), stream)))
        if traces.failures == len(traces):
            raise all_failed(len(traces), self._failures.first)
        return traces

    def blocks(self, span: range, seed: np.random.SeedSequence) -> Iterator[Traces]:
        start = batch_at(span.start, min(self._block_size, largest_batch(self._runner))).start
        skipped = span.start - start
        for traces in self._simulate(range(start, span.stop), child_seed(seed, 2 * self._group.rank + 1)):
            yield traces.take(np.arange(skipped, len(traces))) if skipped else traces
            skipped = 0

    def match_blocks_to(self, batch_size: int) -> bool:
        if self._model.runs_vectorized:
            return False
        self._block_size = min(self._block_size, max(batch_size, _SMALLEST_BLOCK))
        return True

    def warn_of_failures(self) -> None:
        self._failures.warn()

    def close(self) -> None:
        self._runner.close()

    def _simulate(self, span: range, seed: np.random.SeedSequence) -> Iterator[Traces]:
        """Simulate the traces at these positions. If the runner must start over, it goes on after the last block."""
        while span:
            with self._runner.recovering():
                for traces, first_failure in simulate_spans(self._runner, [span], seed, self._block_size):
                    self._failures.add(traces, first_failure)
                    span = span[len(traces) :]
                    yield PackedTraces.of(traces, self._is_observed)


class StoredTraces:
    """A `TraceSource` that passes over traces in memory or on disk again and again. The first few are held out.

    Each pass puts the shards in a new order, and gives each rank an equal stretch of that. Traces in memory are
    treated as shards of the usual size.
    """

    def __init__(self, traces: Traces, group: ProcessGroup, architecture: Architecture, holds_out: bool = True) -> None:
        if len(traces) < 2:
            raise ArgumentError("Training needs at least two traces: one to learn from, and one to hold out.")
        self._traces = traces
        self._group = group
        self._num_held_out = held_out_size(len(traces)) if holds_out else 0
        self.num_distinct: float = len(traces) - self._num_held_out
        pack: Callable[[Traces], Traces] = partial(PackedTraces.of, is_observed=architecture.is_observed)
        if isinstance(traces, Dataset):
            if traces.gaps and group.rank == 0:
                gaps = listed(map(str, traces.gaps))
                warn(f"In {traces.path}, some shards are absent or short ({gaps}). Training uses what is there.")
            sizes = [file.traces for file in traces.files]
            self._read_shard = lru_cache(maxsize=1)(lambda index: pack(traces.files[index].read()))
        else:
            if any(site.kind == SAMPLE and column.prior is None for site, column in traces.columns.items()):
                raise ArgumentError("These traces are a posterior's. Train on a model, or on traces from simulate.")
            shards = pack(traces).split(SHARD_SIZE)
            sizes = list(map(len, shards))
            self._read_shard = lru_cache(maxsize=1)(lambda index: shards[index])
        self._shards = [(index, range(size)) for index, size in enumerate(sizes)]

    def expected_seconds(self) -> float | None:
        return None

    def origin(self) -> Origin:
        traces = self._traces
        return traces.files[0].recipe.origin if isinstance(traces, Dataset) else Origin(traces.model)

    def fingerprint(self) -> str | None:
        return self._traces.fingerprint

    def held_out(self, seed: np.random.SeedSequence) -> Traces:
        return PackedTraces.concatenate(list(self._read(_rows_at(self._shards, self._rank_span(self._num_held_out)))))

    def blocks(self, span: range, seed: np.random.SeedSequence) -> Iterator[Traces]:
        shards = _rows_at(self._shards, range(self._num_held_out, len(self._traces)))
        rank_span = self._rank_span(int(self.num_distinct))
        length = len(rank_span)
        for pass_number in range(span.start // length, math.ceil(span.stop / length)):
            order = np.random.default_rng(child_seed(seed, pass_number)).permutation(len(shards))
            wanted = rank_span[max(0, span.start - pass_number * length) : span.stop - pass_number * length]
            yield from self._read(_rows_at([shards[index] for index in order], wanted))

    def match_blocks_to(self, batch_size: int) -> bool:
        return False

    def warn_of_failures(self) -> None:
        pass

    def close(self) -> None:
        self._read_shard.cache_clear()

    def _rank_span(self, count: int) -> range:
        """This rank's stretch of `count` positions, which is never empty."""
        rank, size = self._group.rank, self._group.size
        start, stop = count * rank // size, count * (rank + 1) // size
        return range(start, max(stop, start + 1))

    def _read(self, parts: list[_ShardRows]) -> Iterator[Traces]:
        for index, rows in parts:
            shard = self._read_shard(index)
            yield shard if len(rows) == len(shard) else shard.take(np.arange(rows.start, rows.stop))


def _rows_at(parts: list[_ShardRows], span: range) -> list[_ShardRows]:
    """The rows of shards that come at these positions, when all the parts are laid end to end."""
    selected, start = [], 0
    for index, rows in parts:
        if kept := rows[max(0, span.start - start) : max(0, span.stop - start)]:
            selected.append((index, kept))
        start += len(rows)
    return selected


def possible(traces: Traces) -> Traces:
    """The traces that neither failed nor were ruled out by a factor. Other factors do not change what is learned."""
    kept = np.flatnonzero(traces.log_factors > -np.inf)
    return traces if len(kept) == len(traces) else traces.take(kept)


def require_possible(traces: Traces) -> Traces:
    """The `possible` traces. Raises `InferenceError` if there are none."""
    kept = possible(traces)
    if not len(kept):
        raise InferenceError(
            f"Nothing can be learned: all {len(traces):,} traces in a sample failed or were ruled out by a factor."
        )
    return kept


@dataclass(frozen=True)
class Batching:
    """How a source's blocks are cut into one rank's batches. It is the same for every rank."""

    size: int
    batches_per_window: int

    @classmethod
    def fit(cls, size: int, source: TraceSource, sample: Traces) -> Self:
        """Choose the window for traces like `sample`. Fresh ones need no shuffling, and are learned from at once."""
        fitting = int(_MOST_BYTES * len(sample) / (size * sample.nbytes))
        return cls(size, 1 if math.isinf(source.num_distinct) else min(max(fitting, 1), _MOST_BATCHES))

    def batches(self, source: TraceSource, span: range, seed: np.random.SeedSequence) -> Generator[Traces, None, None]:
        """The batches from the position `span.start` on, as a run from 0 would get them. Only the last may be short."""
        length = self.size * self.batches_per_window
        first, skipped = divmod(span.start, length)
        blocks = source.blocks(range(first * length, span.stop), child_seed(seed, 0))
        windows: Iterator[list[Traces]] = (
            self._shuffle(window, child_seed(child_seed(seed, 1), number))
            for number, window in enumerate(_regrouped(blocks, length), start=first)
        )
        for window in windows if math.isinf(source.num_distinct) else _prefetched(windows):
            yield from window[skipped // self.size :]
            skipped = 0

    def _shuffle(self, window: Traces, seed: np.random.SeedSequence) -> list[Traces]:
        """Split a window into batches of traces of similar length.

        All ranks put their batches in the same order of length, so that at each step they have equal work.
        """
        if len(window) <= self.size:
            return [window]
        rng = np.random.default_rng(seed)
        num_full = len(window) // self.size
        batch_order = rng.permutation(num_full)
        shuffled = rng.permutation(len(window))
        length_classes = np.ceil(np.log2(np.maximum(window.lengths, _SHORT_TRACE)))
        batches = window.take(shuffled[np.argsort(length_classes[shuffled], kind="stable")]).split(self.size)
        return [*(batches[index] for index in batch_order), *batches[num_full:]]


def _regrouped(blocks: Iterable[Traces], size: int) -> Iterator[Traces]:
    """Yield the traces of the blocks, `size` at a time."""
    waiting: list[Traces] = []
    for block in blocks:
        waiting.append(block)
        if sum(map(len, waiting)) >= size:
            waiting = PackedTraces.concatenate(waiting).split(size)
            while waiting and len(waiting[0]) == size:
                yield waiting.pop(0)
    if waiting:
        yield PackedTraces.concatenate(waiting)


def _prefetched(windows: Iterator[list[Traces]]) -> Iterator[list[Traces]]:
    """Yield the windows, while another thread reads the next one."""
    reader = ThreadPoolExecutor(1, thread_name_prefix="pyprob-like-reader")
    try:
        coming = reader.submit(next, windows, None)
        while (window := coming.result()) is not None:
            coming = reader.submit(next, windows, None)
            yield window
    finally:
        reader.shutdown(wait=False)


class PendingStructure:
    """Batches whose `Structure` is yet to be noted. That costs by the site, so it waits for many events of each."""

    def __init__(self) -> None:
        self._batches: list[Traces] = []
        self._num_traces = self._num_bytes = self._num_sites = 0

    def add(self, batch: Traces) -> None:
        assert isinstance(batch, PackedTraces)
        self._batches.append(batch)
        self._num_traces += len(batch)
        self._num_bytes += batch.nbytes
        self._num_sites = max(self._num_sites, len(batch.sites))

    @property
    def is_due(self) -> bool:
        is_worth_it = self._num_traces >= _FEWEST_TRACES_NOTED and self._num_bytes >= _BYTES_PER_SITE * self._num_sites
        return is_worth_it or self._num_bytes >= _MOST_BYTES_PENDING

    def pop(self) -> Traces | None:
        """The traces that have been added since the last call, if there are any."""
        batches, self._batches = self._batches, []
        self._num_traces = self._num_bytes = 0
        return PackedTraces.concatenate(batches) if batches else None


class OverlappedBatches:
    """An iterator over batches, which fetches the next one during `backward`. An error in one waits for its turn.

    The backward pass is one call that does not need the interpreter, so another thread can make it at full speed. The
    simulator stays in the caller's thread and process.
    """

    def __init__(self, batches: Iterator[Traces], interruptible: Callable[[], AbstractContextManager[None]]) -> None:
        self._batches = batches
        self._interruptible = interruptible
        self._ahead: Traces | Exception | None = None
        threads = torch.get_num_threads()
        self._gradient_thread = ThreadPoolExecutor(1, thread_name_prefix="pyprob-like-gradient")
        self._gradient_thread.submit(_use_threads, threads - 1).result()
        _use_threads(threads)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Traces:
        ahead, self._ahead = self._ahead, None
        if isinstance(ahead, Exception):
            raise ahead
        return next(self._batches) if ahead is None else ahead

    def backward(self, loss: Tensor) -> None:
        """Run the loss's backward pass in the other thread, and fetch the next batch meanwhile."""
        begun = threading.Event()

        def differentiate() -> None:
            begun.set()
            # Freeing the graph would have it wait for the interpreter, tensor by tensor.
            loss.backward(retain_graph=True)

        gradient = self._gradient_thread.submit(differentiate)
        try:
            begun.wait()
            with self._interruptible():
                self._ahead = next(self._batches, None)
        except Exception as error:
            self._ahead = error
        finally:
            gradient.result()

    def close(self) -> None:
        self._gradient_thread.shutdown()


def _use_threads(count: int) -> None:
    """Set how many threads torch uses for the calling thread.

    Torch fixes a thread's number when it is first asked, from the last that was set anywhere. So it is asked first.
    """
    torch.get_num_threads()
    torch.set_num_threads(count)
