"""Where training traces come from: a simulator, or traces in memory."""

from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np

from pyprob_like.errors import ArgumentError, InferenceError, SimulatorError
from pyprob_like.execution import Runner, child_seed
from pyprob_like.execution.failures import warn_of_failures
from pyprob_like.execution.prior import simulate_batch
from pyprob_like.traces import SAMPLE, Traces

_BLOCK = 4096


class Source(Protocol):
    """Traces in blocks of any size. Some may have weight zero."""

    def held_out(self) -> Traces: ...

    def blocks(self) -> Iterator[Traces]:
        """The training traces."""

    def report(self) -> None:
        """Warn of anything that the user should know, once training has ended."""


def _held_out_size(available: int) -> int:
    return min(2000, max(min(100, available // 5), available // 20, 1))


class Fresh:
    """New simulations, each used once. The held-out ones are in addition to `num_traces`."""

    def __init__(self, runner: Runner, num_traces: int, seed: np.random.SeedSequence) -> None:
        self._runner, self._num_traces, self._seed = runner, num_traces, seed
        self._simulated = self._failed = 0
        self._first_failure: str | None = None

    def held_out(self) -> Traces:
        traces = Traces.concatenate(list(self._simulate(_held_out_size(self._num_traces), 0)))
        if traces.failures == len(traces):
            raise SimulatorError(f"All {len(traces):,} executions failed. The first of them:\n{self._first_failure}")
        return traces

    def blocks(self) -> Iterator[Traces]:
        return self._simulate(self._num_traces, 1)

    def report(self) -> None:
        warn_of_failures(self._failed, self._simulated, self._first_failure)

    def _simulate(self, count: int, stream: int) -> Iterator[Traces]:
        for traces, first_failure in self._runner.map(simulate_batch, count, child_seed(self._seed, stream)):
            self._simulated += len(traces)
            self._failed += traces.failures
            self._first_failure = self._first_failure or first_failure
            yield traces


class Stored:
    """Traces in memory, reshuffled and passed over as often as `num_traces` takes."""

    def __init__(self, traces: Traces, num_traces: int, seed: np.random.SeedSequence) -> None:
        if len(traces) < 2:
            raise ArgumentError("Training needs at least two traces: one to learn from, and one to hold out.")
        if any(site.kind == SAMPLE and column.prior is None for site, column in traces.columns.items()):
            raise ArgumentError("These traces are a posterior's. Train on a model, or on traces from simulate.")
        self._traces, self._num_traces, self._rng = traces, num_traces, np.random.default_rng(seed)
        self._held_out, self._training = np.split(self._rng.permutation(len(traces)), [_held_out_size(len(traces))])

    def held_out(self) -> Traces:
        return self._traces.take(self._held_out)

    def blocks(self) -> Iterator[Traces]:
        for done in range(0, self._num_traces, len(self._training)):
            order = self._rng.permutation(self._training)[: self._num_traces - done]
            for start in range(0, len(order), _BLOCK):
                yield self._traces.take(order[start : start + _BLOCK])

    def report(self) -> None:
        pass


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


def in_batches(blocks: Iterable[Traces], size: int) -> Iterator[Traces]:
    """The same traces, `size` at a time."""
    waiting: list[Traces] = []
    for block in blocks:
        waiting.append(block)
        if sum(map(len, waiting)) >= size:
            joined = Traces.concatenate(waiting)
            whole = len(joined) - len(joined) % size
            for start in range(0, whole, size):
                yield joined.take(np.arange(start, start + size))
            waiting = [joined.take(np.arange(whole, len(joined)))]
    if sum(map(len, waiting)):
        yield Traces.concatenate(waiting)
