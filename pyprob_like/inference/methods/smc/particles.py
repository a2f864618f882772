"""Two ways to keep a population of executions: paused at a stage, or run to their ends in advance."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.execution import Batch, Events, Simulator
from pyprob_like.inference.account import Account
from pyprob_like.inference.methods.smc.stages import Stages, run_through
from pyprob_like.inference.methods.smc.twist import Twist
from pyprob_like.inference.script import Constraints
from pyprob_like.inference.weighing import Query, slimmed
from pyprob_like.traces import Traces


class Stage(NamedTuple):
    """A population at one stage. Arrays have a row for each particle."""

    #: Along each particle's own line from the start, as importance sampling would have it. Final if it has ended.
    log_weights: Array
    #: Zero if it has ended.
    log_psi: Array
    #: Whether any is about to draw. Until one is, copies cannot part.
    drawing: bool


class Particles(Protocol):
    @property
    def replays(self) -> int:
        """How many executions have been run again from their start."""

    def stages(self) -> Iterator[Stage]:
        """Stages 1, 2, ..., until every particle has ended."""

    def fork(self, ancestors: Array) -> None:
        """At the current stage, make particle i a copy of `ancestors[i]`. One with offspring is its own ancestor."""

    def finish(self) -> tuple[Traces, Array, Account]:
        """The traces, and their final `Stage.log_weights`."""


@contextmanager
def open_particles(
    model: Simulator, size: int, rng: np.random.Generator, query: Query, twist: Twist | None
) -> Iterator[Particles]:
    if model.can_fork(size) and not query.proposal.draws_ahead:
        with Batch(model, size, rng, forking=True) as batch:
            yield Paused(batch, query, twist)
    else:
        yield RunAhead(model, size, rng, query, twist)


class Paused:
    """All particles are alive at once, and the simulator copies them."""

    def __init__(self, batch: Batch, query: Query, twist: Twist | None) -> None:
        self._batch, self._twist = batch, twist
        self._weigher = query.weigher(batch)
        self._stages = Stages(self._weigher)
        self._paused: list[Events] = []
        #: Of executions that failed and have since been replaced.
        self._replaced = Account()

    @property
    def replays(self) -> int:
        return self._batch.replays

    def stages(self) -> Iterator[Stage]:
        batch, stages = self._batch, self._stages
        self._paused = batch.start()
        while held := batch.advance(self._paused, self._weigher, stages.arrived):
            self._paused = held
            log_weights, log_psi = stages.log_weights(np.arange(batch.size)), np.zeros(batch.size)
            running = np.zeros(batch.size, dtype=bool)
            drawing = any(map(stages.is_draw, held))
            for events in held:
                running[events.ids] = True
                if drawing:
                    log_psi[events.ids] = _look_ahead(self._twist, stages, events)
            if not running.all():
                possible = running.copy()
                possible[list(batch.returned)] = self._weigher.conditioner.fits()[list(batch.returned)]
                log_weights[~possible] = -np.inf
            stages.leave(np.flatnonzero(running))
            yield Stage(log_weights, log_psi, drawing)

    def fork(self, ancestors: Array) -> None:
        batch, children = self._batch, np.flatnonzero(ancestors != np.arange(len(ancestors)))
        self._replaced.failures += len(batch.failed)
        self._replaced.first_failure = self._replaced.first_failure or batch.first_failure()
        self._paused = batch.fork(self._paused, ancestors)
        self._stages.fork(ancestors[children], children)

    def finish(self) -> tuple[Traces, Array, Account]:
        traces, account = self._weigher.finish()
        self._batch.model.audit_batch(self._batch, self._weigher.log_weights)
        self._replaced.add(account)
        return traces, self._weigher.log_weights, self._replaced


class RunAhead:
    """For a simulator that cannot copy its executions, and may hold only one at a time; and for a guide.

    Each particle runs to its end, and its weight at every stage is noted. Resampling reads no further than the
    current stage, so what comes after is as good as not yet drawn, and a particle's first offspring keeps it. Only
    the extra offspring are run again: along their parent's draws up to the stage, and afresh from there.

    A guide's later draws may be in the weight already, so with one all offspring are run again.
    """

    def __init__(
        self, model: Simulator, size: int, rng: np.random.Generator, query: Query, twist: Twist | None
    ) -> None:
        self._model, self._rng, self._query, self._twist = model, rng, query, twist
        self._account, self._index = Account(), 0
        #: The table has shape (stages, particles, 4): the log weight, log ψ, the step, and whether that is a draw.
        self._traces, self._table, self._final = self._run(size, None)

    @property
    def replays(self) -> int:
        return self._account.executions - len(self._final)

    def stages(self) -> Iterator[Stage]:
        while self._index < len(self._table):
            log_weights, log_psi, steps, drawing = self._table[self._index].T
            running = ~np.isnan(steps)
            log_weights, log_psi = np.where(running, log_weights, self._final), np.where(running, log_psi, 0)
            yield Stage(log_weights, log_psi, bool(drawing[running].any()))
            self._index += 1

    def fork(self, ancestors: Array) -> None:
        size, steps = len(ancestors), self._table[self._index, ancestors, 2]
        extra = (ancestors != np.arange(size)) | self._query.proposal.draws_ahead
        again = np.flatnonzero(extra & ~np.isnan(steps))
        sources = ancestors.copy()
        if len(again):
            script = Constraints(self._traces.take(ancestors[again]), steps[again].astype(np.int64))
            traces, table, final = self._run(len(again), script)
            # A guide's auxiliary draws are made anew, which changes the weight so far. Only its later changes count.
            shift = self._table[self._index, ancestors[again], 0] - table[self._index, :, 0]
            table[..., 0] += shift
            final += shift
            length = max(len(table), len(self._table))
            self._table = np.concatenate([_lengthened(self._table, length), _lengthened(table, length)], axis=1)
            self._traces, self._final = Traces.concatenate([self._traces, traces]), np.concatenate([self._final, final])
            sources[again] = size + np.arange(len(again))
        self._traces, self._final = self._traces.take(sources), self._final[sources]
        self._table = self._table[:, sources]

    def finish(self) -> tuple[Traces, Array, Account]:
        return slimmed(self._traces, self._account), self._final, self._account

    def _run(self, size: int, script: Constraints | None) -> tuple[Traces, Array, Array]:
        def note(events: Events) -> Array:
            log_psi, drawing = _look_ahead(self._twist, stages, events), np.full(len(events), stages.is_draw(events))
            return np.column_stack([stages.log_weights(events.ids), log_psi, events.steps, drawing])

        with Batch(self._model, size, self._rng) as batch:
            stages = Stages(weigher := self._query.weigher(batch, script))
            table = run_through(stages, note)
            traces, account = weigher.finish(whole=True)
            self._model.audit_batch(batch, weigher.log_weights)
            if script is not None:
                script.check(batch, traces)
        self._account.add(account)
        return traces, table.reshape(-1, size, 4), weigher.log_weights


def _look_ahead(twist: Twist | None, stages: Stages, events: Events) -> Array:
    if twist is None:
        return np.zeros(len(events))
    return twist(stages.weigher.stages(events.ids), stages.features(events))


def _lengthened(table: Array, length: int) -> Array:
    return np.pad(table, ((0, length - len(table)), (0, 0), (0, 0)), constant_values=np.nan)
