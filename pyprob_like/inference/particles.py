"""A population of executions that advance from one observed value to the next, and can be resampled there.

Stage k of an execution is the moment when it has passed k observed values, and is about to draw or to pass another.
So the weights at a stage have the same number of likelihood terms, whatever branches led there.

There are two ways to keep a population. `PausedParticles` are all alive at once, and the simulator copies them.
`RunAheadParticles` are run to their ends in advance, for a simulator that cannot do that.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from pyprob_like.arrays import Array
from pyprob_like.errors import ArgumentError, ReplayError
from pyprob_like.execution import Events
from pyprob_like.inference.constraints import NO_CUT, Constraints
from pyprob_like.inference.weighted_traces import Keep, WeightedTraces
from pyprob_like.inference.weighting import WeightingHandler
from pyprob_like.inference.weights import Weights
from pyprob_like.traces import SAMPLE
from pyprob_like.traces.comparison import first_difference

#: Gives log ψ, shape (n,), from the stages of n particles and their features, of shape (n, d).
LookAhead = Callable[[Array, Array], Array]


class BatchOpener(Protocol):
    def __call__(
        self, size: int, constraints: Constraints | None, forking: bool
    ) -> AbstractContextManager[WeightingHandler]: ...


class Batches(NamedTuple):
    """How a `Target` opens a batch for particles, and how it audits and ends one."""

    open: BatchOpener
    #: Takes the handler, what to keep, and whether to check that the constraints were followed.
    finish: Callable[[WeightingHandler, Keep, bool], WeightedTraces]


class StageFeatures(NamedTuple):
    """What a population that was never resampled showed at every stage. NaN where a stage was not reached."""

    #: Shapes (stages, n), (stages, n, d) and (n,).
    log_weights: Array
    features: Array
    final_log_weights: Array
    #: The features from this column on are log weights.
    first_weight_column: int


class _Stage(NamedTuple):
    """A population at one stage. Arrays have a row for each execution."""

    #: Along each particle's own line from the start, as importance sampling would have it. Final if it has ended.
    log_weights: Array
    #: Zero if it has ended.
    log_look_ahead: Array
    #: Whether any particle is about to draw. Until one is, copies cannot part.
    any_drawing: bool


class Particles(ABC):
    """Paused executions, from `Target.particles`: advance them, fork them by their weights, and finish.

    Example:
        >>> def walk():
        ...     x = 0.0
        ...     for _ in range(3):
        ...         x = pp.sample(Normal(x, 1), name="x")
        ...         pp.observe(Normal(x, 0.5), name="y")
        >>> rng = np.random.default_rng(0)
        >>> with pp.Target(walk, {"y": [1, 2, 3]}).particles(500, seed=rng) as particles:
        ...     while particles.advance():
        ...         particles.fork(rng.choice(500, 500, p=particles.weights))
        ...     traces = particles.finish()
        >>> (traces.weights @ traces["x"]).round()
        array([1., 2., 3.])
    """

    def __init__(self, batches: Batches, eve_indices: Array, retained: WeightedTraces | None, keep: Keep) -> None:
        self._batches, self._retained, self._keep, self._size = batches, retained, keep, len(eve_indices)
        #: Set this before the first stage, to get `log_look_ahead` at each.
        self.look_ahead: LookAhead | None = None
        self.resamplings = 0
        #: For each particle, its execution. All other arrays are by execution.
        self._ids = np.arange(self._size)
        self._eve_indices, self._log_corrections = eve_indices, np.zeros(self._size)
        self._stage = _Stage(np.zeros(self._size), np.zeros(self._size), any_drawing=False)
        self._later_stages = self._run_stages()
        self._traces: WeightedTraces | None = None
        self._open_batches = ExitStack()
        self._is_closed = False

    def __len__(self) -> int:
        return self._size

    @property
    def log_weights(self) -> Array:
        """Shape (n,). The mean of their exponentials estimates the evidence of the data so far."""
        return (self._log_corrections + self._stage.log_weights)[self._ids]

    @property
    def weights(self) -> Array:
        """Shape (n,): the weights, normalised to sum to one."""
        return Weights(self.log_weights).normalised

    @property
    def log_look_ahead(self) -> Array:
        """Shape (n,): what `look_ahead` gave at this stage."""
        return self._stage.log_look_ahead[self._ids]

    def advance(self) -> bool:
        """Run every particle past its next observed value, and on until some particle is about to draw again.

        Returns:
            True if the particles are paused there, and False once all of them have ended.
        """
        if self._traces is not None:
            return False
        self._require_open()
        for stage in self._later_stages:
            if stage.any_drawing and stage.log_weights.max() > -np.inf:
                self._stage = stage
                return True
        self._traces = self._end()
        self._stage = _Stage(self._traces.log_weights, np.zeros(self._size), any_drawing=False)
        return False

    def fork(self, ancestors: ArrayLike, log_weights: ArrayLike | None = None) -> None:
        """Resample: make particle i a copy of particle `ancestors[i]`.

        If the ancestors were drawn in proportion to v, a copy of particle a gets the weight w[a] × mean(v) / v[a]. With
        v = w, that is the mean weight.

        Args:
            ancestors: An index for each particle. A retained particle must be its own ancestor.
            log_weights: log v, if that was not the particles' own log weights.
        """
        parents, weights = self._checked(ancestors, self.log_weights if log_weights is None else log_weights)
        # A parent's execution must stay where it is. So offspring are first `placed` around their parents, and
        # `_ids` is then changed so that particle i still names a copy of ancestors[i].
        placed = parents if np.array_equal(parents[parents], parents) else in_place(parents)
        by_execution, log_chances = np.empty_like(placed), np.empty(self._size)
        by_execution[self._ids], log_chances[self._ids] = self._ids[placed], weights.log
        self._fork_executions(by_execution)
        self._log_corrections = self._log_corrections[by_execution] + weights.log_mean - log_chances[by_execution]
        self._eve_indices = self._eve_indices[by_execution]
        self._stage = _Stage(self._stage.log_weights[by_execution], self._stage.log_look_ahead[by_execution], True)
        if placed is not parents:
            self._ids[np.argsort(parents, kind="stable")] = self._ids[np.argsort(placed, kind="stable")]
        self.resamplings += 1

    def finish(self) -> WeightedTraces:
        """Run the particles to their ends with no more resampling.

        Returns:
            A trace for each particle, with its final weight.
        """
        while self.advance():
            pass
        assert self._traces is not None
        traces = self._traces.copies(self._ids)
        traces.is_raw = True
        traces.log_weights, traces.eve_indices = self.log_weights, self._eve_indices[self._ids]
        return traces

    def stage_features(self) -> StageFeatures:
        """In place of `advance`: run to the end with no stop, and give what a look-ahead term can be fitted to."""
        with self._batches.open(self._size, None, forking=False) as handler:
            watch = _StageWatch(handler)
            table = watch.run_through(
                lambda events: np.column_stack([watch.log_weights(events.ids), watch.features(events)])
            )
            final_log_weights = self._batches.finish(handler, "values", False).log_weights
        table = table if table.size else np.zeros((0, self._size, 1))
        return StageFeatures(table[..., 0], table[..., 1:], final_log_weights, watch.first_weight_column)

    def __enter__(self) -> "Particles":
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, traceback: Any) -> None:
        self._is_closed = True
        if error is not None:
            self._open_batches.__exit__(kind, error, traceback)
            return
        with self._open_batches:
            if self._traces is None:
                self._abandon()

    @property
    @abstractmethod
    def replays(self) -> int:
        """How many executions have been run again from their start, in order to fork them."""

    @abstractmethod
    def _run_stages(self) -> Iterator[_Stage]:
        """Stages 1, 2, ..., until every particle has ended."""

    @abstractmethod
    def _fork_executions(self, ancestors: Array) -> None:
        """At this stage, make execution i a copy of `ancestors[i]`. One that has offspring is its own ancestor."""

    @abstractmethod
    def _final_traces(self) -> WeightedTraces:
        """The audited traces after the last stage, with the weights of importance sampling along their lines."""

    def _abandon(self) -> None:  # noqa: B027 - only paused particles have anything left to do
        """Audit and count the executions of particles that are left before their end."""

    def _end(self) -> WeightedTraces:
        traces = self._final_traces()
        self._open_batches.close()
        if self._retained is not None and (difference := first_difference(self._retained, traces.take([0]))):
            raise ReplayError.at(difference.where)
        return traces

    def _first_constraints(self) -> Constraints | None:
        """Execution 0 follows the retained trace. Its copies have other ids, and so go on freely."""
        return None if self._retained is None else Constraints(self._retained, np.full(self._size, NO_CUT))

    def _look_ahead(self, watch: "_StageWatch", events: Events) -> Array:
        if self.look_ahead is None:
            return np.zeros(len(events))
        return self.look_ahead(watch.handler.stages(events.ids), watch.features(events))

    def _require_open(self) -> None:
        if self._is_closed:
            raise ArgumentError(
                "These particles have been closed. Advance, fork and finish them inside the with block."
            )

    def _checked(self, ancestors: ArrayLike, log_weights: ArrayLike) -> tuple[Array, Weights]:
        self._require_open()
        parents, size = np.asarray(ancestors), self._size
        if not self._stage.any_drawing:
            raise ArgumentError("Particles can be forked only while they are paused, after advance has returned True.")
        if parents.shape != (size,) or parents.dtype.kind not in "iu" or not 0 <= parents.min() <= parents.max() < size:
            raise ArgumentError(
                f"ancestors must be {size:,} whole numbers from 0 to {size - 1:,}, one for each particle."
            )
        if np.shape(log_weights) != (size,):
            raise ArgumentError(f"log_weights must have shape ({size},), not {np.shape(log_weights)}.")
        if np.min(np.asarray(log_weights)) >= 0 and np.isclose(np.sum(np.asarray(log_weights)), 1):
            raise ArgumentError("log_weights are not negative and sum to one, so they are weights. Give their logs.")
        if self._retained is not None and parents[0] != 0:
            raise ArgumentError("Particle 0 is the retained trace, and must be its own ancestor: set ancestors[0] = 0.")
        weights = Weights(log_weights)
        if (weights.log[parents] == -np.inf).any():
            raise ArgumentError("An ancestor has weight zero, so it cannot have been drawn by weight.")
        return parents.astype(np.int64, copy=False), weights


def in_place(parents: Array) -> Array:
    """Arrange the same offspring so that each parent stays where it is, and only the extra ones need a fork."""
    survivors, first_offspring = np.unique(parents, return_index=True)
    ancestors = np.full(len(parents), -1)
    ancestors[survivors] = survivors
    ancestors[ancestors < 0] = np.delete(parents, first_offspring)
    return ancestors


class PausedParticles(Particles):
    """Particles that are all alive at once in one batch, where the simulator copies them."""

    _watch: "_StageWatch | None" = None
    _paused: Sequence[Events] = ()

    @property
    def replays(self) -> int:
        return 0 if self._watch is None else self._watch.handler.batch.replays

    def _run_stages(self) -> Iterator[_Stage]:
        opening = self._batches.open(self._size, self._first_constraints(), forking=True)
        handler = self._open_batches.enter_context(opening)
        batch, watch = handler.batch, _StageWatch(handler)
        self._watch, self._paused = watch, batch.start()
        while held := batch.advance(list(self._paused), handler, watch.arrived):
            self._paused = held
            log_weights, log_look_ahead = watch.log_weights(np.arange(batch.size)), np.zeros(batch.size)
            running, any_drawing = np.zeros(batch.size, dtype=bool), any(map(watch.is_draw, held))
            for events in held:
                running[events.ids] = True
                if any_drawing:
                    log_look_ahead[events.ids] = self._look_ahead(watch, events)
            if not running.all():
                possible, returned = running.copy(), list(batch.returned)
                possible[returned] = handler.conditioner.matches()[returned]
                log_weights[~possible] = -np.inf
            watch.leave(np.flatnonzero(running))
            yield _Stage(log_weights, log_look_ahead, any_drawing)

    def _fork_executions(self, ancestors: Array) -> None:
        assert self._watch is not None
        self._paused = self._watch.fork(self._paused, ancestors)

    def _final_traces(self) -> WeightedTraces:
        assert self._watch is not None
        return self._batches.finish(self._watch.handler, self._keep, False)

    def _abandon(self) -> None:
        if self._watch is not None:
            for events in self._paused:
                self._watch.handler.batch.kill(events.ids)
            self._batches.finish(self._watch.handler, "values", False)


class RunAheadParticles(Particles):
    """Particles for a simulator that cannot copy its executions, and may hold only one at a time; and for a guide.

    Each particle runs to its end, and its weight at every stage is noted. Resampling reads no further than the
    current stage, so what comes after is as good as not yet drawn, and a particle's first offspring keeps it. Only
    the extra offspring are run again: along their parent's draws up to the stage, and afresh from there.

    A guide's later draws may be in the weight already, so under one all offspring are run again.
    """

    #: Whether the proposal draws ahead, as a guide does.
    reruns_all = False
    _executions = _stage_index = 0
    _whole_traces: WeightedTraces
    #: Shape (stages, particles, 4): the log weight, log ψ, the step, and whether that step is a draw.
    _table: Array
    _imputed: frozenset[str] = frozenset()

    @property
    def replays(self) -> int:
        return max(0, self._executions - self._size)

    def _run_stages(self) -> Iterator[_Stage]:
        self._whole_traces, self._table = self._run(self._size, self._first_constraints(), check=False)
        while self._stage_index < len(self._table):
            log_weights, log_look_ahead, steps, drawing = self._table[self._stage_index].T
            running = ~np.isnan(steps)
            log_weights = np.where(running, log_weights, self._whole_traces.log_weights)
            yield _Stage(log_weights, np.where(running, log_look_ahead, 0), bool(drawing[running].any()))
            self._stage_index += 1

    def _fork_executions(self, ancestors: Array) -> None:
        log_weights, _, steps, _ = self._table[self._stage_index, ancestors].T
        is_extra = (ancestors != np.arange(self._size)) | self.reruns_all
        rerun, sources = np.flatnonzero(is_extra & ~np.isnan(steps)), ancestors.copy()
        if len(rerun):
            constraints = Constraints(self._whole_traces.copies(ancestors[rerun]), steps[rerun].astype(np.int64))
            traces, table = self._run(len(rerun), constraints, check=True)
            # A guide's auxiliary draws are made anew, which changes the weight so far. Only its later changes count.
            shift = log_weights[rerun] - table[self._stage_index, :, 0]
            table[..., 0] += shift
            traces.log_weights += shift
            length = max(len(table), len(self._table))
            self._table = np.concatenate([_lengthened(self._table, length), _lengthened(table, length)], axis=1)
            self._whole_traces = WeightedTraces.concatenate([self._whole_traces, traces])
            sources[rerun] = self._size + np.arange(len(rerun))
        self._whole_traces, self._table = self._whole_traces.copies(sources), self._table[:, sources]

    def _final_traces(self) -> WeightedTraces:
        return self._whole_traces if self._keep == "all" else self._whole_traces.values_only(self._imputed)

    def _run(self, size: int, constraints: Constraints | None, check: bool) -> tuple[WeightedTraces, Array]:
        """Run some executions to their ends. Returns their traces, and their part of the table."""

        def table_rows(events: Events) -> Array:
            log_look_ahead, drawing = self._look_ahead(watch, events), np.full(len(events), watch.is_draw(events))
            return np.column_stack([watch.log_weights(events.ids), log_look_ahead, events.steps, drawing])

        with self._batches.open(size, constraints, forking=False) as handler:
            watch = _StageWatch(handler)
            table = watch.run_through(table_rows)
            traces = self._batches.finish(handler, "all", check)
        self._executions += size
        self._imputed |= handler.statistics.report.imputed
        return traces, table.reshape(-1, size, 4)


class _StageWatch:
    """Watches the executions of one batch arrive at stages and leave them."""

    def __init__(self, handler: WeightingHandler) -> None:
        self.handler = handler
        #: For each execution, the last stage that it has left, and its log weight there.
        self._stages_left = np.zeros(handler.batch.size, dtype=np.int64)
        self._last_log_weights = np.zeros(handler.batch.size)
        #: The first column of `features` that is a log weight.
        self.first_weight_column = 0

    def is_draw(self, events: Events) -> bool:
        return events.site.kind == SAMPLE and not self.handler.conditioner.is_observed(events.site)

    def arrived(self, events: Events) -> Array:
        """Which rows stand at a stage that they have not left."""
        is_new = self.handler.stages(events.ids) > self._stages_left[events.ids]
        return is_new if self.is_draw(events) or not is_new.any() else is_new & self.handler.begins_stage(events)

    def log_weights(self, ids: Array) -> Array:
        """The log weights so far, which are minus infinity where the outputs can no longer match the data."""
        handler = self.handler
        log_weights = handler.log_likelihood[ids] + handler.log_ratio[ids]
        return np.where(handler.conditioner.mismatched[ids], -np.inf, log_weights)

    def features(self, events: Events) -> Array:
        """Shape (n, d): what the proposal knows of each execution, its log weight, and the last change in that."""
        log_weights = self.handler.log_weights[events.ids]
        change = log_weights - self._last_log_weights[events.ids]
        features, log_ratios = self.handler.proposal.look_ahead_features(events)
        self.first_weight_column = features.shape[1]
        return np.column_stack([features, log_ratios, log_weights, change])

    def leave(self, ids: Array) -> None:
        """Let these executions go on from the stage at which they stand."""
        self._stages_left[ids], self._last_log_weights[ids] = self.handler.stages(ids), self.handler.log_weights[ids]

    def fork(self, paused: Sequence[Events], ancestors: Array) -> list[Events]:
        """Fork the handler's batch. Returns the events at which its executions then stand."""
        self._stages_left, self._last_log_weights = self._stages_left[ancestors], self._last_log_weights[ancestors]
        return self.handler.fork(paused, ancestors)

    def run_through(self, table_rows: Callable[[Events], Array]) -> Array:
        """Run the batch to its end with no stop, and note a row of numbers for each arrival at a stage.

        Returns shape (stages, executions, numbers), where index 0 is stage 1. It is NaN where a stage was not reached.
        """
        handler, notes = self.handler, []

        def controller(paused: Sequence[Events]) -> list[Array]:
            for events in paused:
                if count := np.count_nonzero(rows := self.arrived(events)):
                    arrivals = events if count == len(events) else events.take(rows)
                    notes.append((handler.stages(arrivals.ids) - 1, arrivals.ids, table_rows(arrivals)))
                    self.leave(arrivals.ids)
            return handler(paused)

        handler.batch.run(controller)
        length = max((int(indices.max()) + 1 for indices, _, _ in notes), default=0)
        table = np.full((length, handler.batch.size, notes[0][2].shape[1] if notes else 0), np.nan)
        while notes:
            indices, ids, numbers = notes.pop()
            table[indices, ids] = numbers
        return table


def _lengthened(table: Array, length: int) -> Array:
    return np.pad(table, ((0, length - len(table)), (0, 0), (0, 0)), constant_values=np.nan)
