"""Where training traces come from: a simulator, or traces in memory or on disk.

Each rank has a sequence of its own, which the seed determines, and which can be entered at any position.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Protocol

import numpy as np

from pyprob_like.datasets import SHARD_SIZE, batch_at, probe, simulate_spans
from pyprob_like.errors import ArgumentError, InferenceError, warn
from pyprob_like.execution import FailureCount, Simulator, all_failed
from pyprob_like.parallel import Runner, child_seed
from pyprob_like.text import listed
from pyprob_like.traces import SAMPLE, Dataset, Origin, Traces
from pyprob_like.training.team import Team

_SMALLEST_BLOCK = 128


class Source(Protocol):
    """Traces in blocks of any size. Some may have weight zero."""

    #: How many different training traces there are.
    distinct: float

    def origin(self) -> Origin: ...

    def held_out(self, seed: np.random.SeedSequence) -> Traces:
        """This rank's share of them."""

    def blocks(self, span: range, seed: np.random.SeedSequence) -> Iterator[Traces]:
        """This rank's training traces at these positions."""

    def report(self) -> None:
        """Warn of anything that the user should know, once training has ended."""

    def close(self) -> None: ...


def _held_out_size(available: int) -> int:
    return min(2000, max(min(100, available // 5), available // 20, 1))


class Fresh:
    """New runner, each used once. The held-out ones are in addition to `num_traces`."""

    distinct = math.inf

    def __init__(self, model: Simulator, workers: int, num_traces: int, team: Team) -> None:
        self._model, self._runner, self._team = model, Runner(model, workers), team
        self._held_out = math.ceil(_held_out_size(num_traces) / team.size)
        self._count, self._block = FailureCount(), model.limits.batch

    def origin(self) -> Origin:
        return probe(self._runner).origin

    def held_out(self, seed: np.random.SeedSequence) -> Traces:
        stream = child_seed(seed, 2 * self._team.rank)
        traces = Traces.concatenate(list(self._simulate(range(self._held_out), stream)))
        if traces.failures == len(traces):
            raise all_failed(len(traces), self._count.first)
        return traces

    def take_in_steps(self, size: int) -> bool:
        """Make blocks of about this size, so that each step has one to overlap with. False if that would not pay."""
        if not self._model.moves_as_one:
            self._block = min(self._block, max(size, _SMALLEST_BLOCK))
        return not self._model.moves_as_one

    def blocks(self, span: range, seed: np.random.SeedSequence) -> Iterator[Traces]:
        start = batch_at(span.start, self._block).start
        skipped = span.start - start
        for traces in self._simulate(range(start, span.stop), child_seed(seed, 2 * self._team.rank + 1)):
            yield traces.take(np.arange(skipped, len(traces))) if skipped else traces
            skipped = 0

    def report(self) -> None:
        self._count.warn()

    def close(self) -> None:
        self._runner.close()

    def _simulate(self, span: range, seed: np.random.SeedSequence) -> Iterator[Traces]:
        while span:
            with self._runner.recovering():
                for traces, first_failure in simulate_spans(self._runner, [span], seed, self._block):
                    self._count.add(traces, first_failure)
                    span = span[len(traces) :]
                    yield traces


class Stored:
    """Traces that are passed over again and again. The first few are held out.

    Each pass puts the shards in a new order, and gives each rank an equal stretch of that. Traces in memory are
    treated as shards of the usual size.
    """

    def __init__(self, traces: Traces, team: Team) -> None:
        if len(traces) < 2:
            raise ArgumentError("Training needs at least two traces: one to learn from, and one to hold out.")
        self._traces, self._team = traces, team
        self._held_out = _held_out_size(len(traces))
        self.distinct: float = len(traces) - self._held_out
        read: Callable[[int], Traces]
        if isinstance(traces, Dataset):
            if traces.gaps and team.rank == 0:
                gaps = listed(map(str, traces.gaps))
                warn(f"In {traces.path}, some shards are absent or short ({gaps}). Training uses what is there.")
            sizes, read = [file.traces for file in traces.files], lambda index: traces.files[index].read()
        else:
            if any(site.kind == SAMPLE and column.prior is None for site, column in traces.columns.items()):
                raise ArgumentError("These traces are a posterior's. Train on a model, or on traces from simulate.")
            every = np.split(np.arange(len(traces)), range(SHARD_SIZE, len(traces), SHARD_SIZE))
            sizes, read = list(map(len, every)), lambda index: traces.take(every[index])
        self._read = lru_cache(maxsize=1)(read)
        self._shards = [(index, range(size)) for index, size in enumerate(sizes)]

    def origin(self) -> Origin:
        traces = self._traces
        return traces.files[0].recipe.origin if isinstance(traces, Dataset) else Origin(traces.model)

    def held_out(self, seed: np.random.SeedSequence) -> Traces:
        return Traces.concatenate(list(self._rows(_within(self._shards, self._share(self._held_out)))))

    def blocks(self, span: range, seed: np.random.SeedSequence) -> Iterator[Traces]:
        training, own = _within(self._shards, range(self._held_out, len(self._traces))), self._share(int(self.distinct))
        for number in range(span.start // len(own), math.ceil(span.stop / len(own))):
            order = np.random.default_rng(child_seed(seed, number)).permutation(len(training))
            wanted = own[max(0, span.start - number * len(own)) : span.stop - number * len(own)]
            yield from self._rows(_within([training[index] for index in order], wanted))

    def report(self) -> None:
        pass

    def close(self) -> None:
        self._read.cache_clear()

    def _share(self, count: int) -> range:
        """This rank's stretch of so many, which is never empty."""
        start, stop = (count * rank // self._team.size for rank in (self._team.rank, self._team.rank + 1))
        return range(start, max(stop, start + 1))

    def _rows(self, parts: list[tuple[int, range]]) -> Iterator[Traces]:
        for index, rows in parts:
            shard = self._read(index)
            yield shard if len(rows) == len(shard) else shard.take(np.arange(rows.start, rows.stop))


def _within(parts: list[tuple[int, range]], span: range) -> list[tuple[int, range]]:
    """The rows of shards that come at these positions, when all are laid end to end."""
    found, start = [], 0
    for index, rows in parts:
        if kept := rows[max(0, span.start - start) : max(0, span.stop - start)]:
            found.append((index, kept))
        start += len(rows)
    return found


def possible(traces: Traces) -> Traces:
    """Those that neither failed nor were ruled out by a factor. Other factors do not change what is learned."""
    kept = np.flatnonzero(traces.log_factors > -np.inf)
    return traces if len(kept) == len(traces) else traces.take(kept)


def require_possible(traces: Traces) -> Traces:
    kept = possible(traces)
    if not len(kept):
        raise InferenceError(
            f"Nothing can be learned: all {len(traces):,} traces in a sample failed or were ruled out by a factor."
        )
    return kept
