"""Executions in lockstep, as algorithms see them: addressed, checked and recorded."""

from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np

from pyprob_like.arrays import Array, stack_values
from pyprob_like.errors import ProtocolError, ReplayError, SimulatorError
from pyprob_like.execution import failures
from pyprob_like.execution.counters import Counters
from pyprob_like.execution.interface import Answer, Events, Failure, Round, Simulator
from pyprob_like.execution.journal import Journal
from pyprob_like.traces import FACTOR, LOOP, OBSERVE, TRY, Ending, Site, Traces

#: Gives the values for each group of a round.
Controller = Callable[[Sequence[Events]], Sequence[Array]]
#: Says which rows of a group are to stay paused.
Hold = Callable[[Events], Array]

_EVENTS_BEFORE_SCOUTING = 250_000


class Batch:
    """`size` executions of a simulator, with ids from 0. A context manager. Only one with `forking` can `fork`."""

    def __init__(self, model: Simulator, size: int, rng: np.random.Generator, forking: bool = False) -> None:
        self.model, self.size, self.rng, self._forking = model, size, rng, forking
        #: How many forks were replayed from their start.
        self.replays = 0
        self.journal = Journal(size)
        self.returned: dict[int, Any] = {}
        self.failed: dict[int, Failure] = {}
        self.ruled_out: set[int] = set()
        #: For each execution, how many marked rejection loops it is inside.
        self.depths = np.zeros(size, dtype=np.int64)
        self._has_loops = False
        self._rounds = 0
        self._stopping: list[Array] = []
        self._steps = np.zeros(size, dtype=np.int32)
        self._counts = Counters(size)

    def __enter__(self) -> Self:
        self.executions = self.model.open_executions(self.size, self.rng, self._forking)
        return self

    def __exit__(self, kind: object, *exception: object) -> None:
        self.executions.close(hurry=kind is not None)

    def start(self, ids: Array | None = None) -> list[Events]:
        """Start executions, by default all. Returns the events at which they pause."""
        return self._accept(self.executions.start(np.arange(self.size) if ids is None else ids))

    def kill(self, ids: Array) -> None:
        """End paused executions with weight zero."""
        self.executions.kill(ids)
        self.ruled_out.update(ids.tolist())

    def resume(self, answers: Sequence[Answer]) -> list[Events]:
        """Answer some paused events. Returns the events that follow."""
        for events, values in answers:
            self.journal.add(events, values)
            if events.site.kind in (LOOP, TRY):
                self.depths[events.ids] += 1 if events.site.kind == LOOP else values - 1
                self._has_loops = True
        if self._stopping:
            stopped, self._stopping = np.concatenate(self._stopping), []
            self.kill(stopped)
            going = [~np.isin(events.ids, stopped) for events, _ in answers]
            answers = [Answer(a.events.take(g), a.values[g]) for a, g in zip(answers, going, strict=True) if g.any()]
        return self._accept(self.executions.resume(answers))

    def stop_impossible(self, events: Events, log_weights: Array) -> None:
        """End the executions whose log weight is minus infinity, when these events are answered.

        What follows an impossible datum is a state that the simulator could never reach, and may well crash it.
        """
        if np.count_nonzero(impossible := log_weights == -np.inf):
            self._stopping.append(events.ids[impossible])

    @property
    def ended(self) -> set[int]:
        return {*self.returned, *self.failed, *self.ruled_out}

    def fork(self, paused: Sequence[Events], ancestors: Array) -> list[Events]:
        """Make execution i a copy of execution `ancestors[i]`, whether that is paused or has ended.

        An execution with offspring must be its own ancestor, so that only the extra offspring cost anything.
        `paused` are all unanswered events; the result replaces them.
        """
        children = np.flatnonzero(ancestors != np.arange(self.size))
        parents = ancestors[children]
        if (ancestors[parents] != parents).any():
            raise ValueError("An execution with offspring must be its own ancestor.")
        running = ~np.isin(parents, list(self.ended))
        self.executions.kill(children)
        try:
            self.replays += self.executions.fork(parents[running], children[running])
        except ReplayError as error:
            self.model.audit_replay(self, error)
            raise
        self.journal.fork(parents, children)
        self._counts.fork(parents, children)
        self._steps[children], self.depths[children] = self._steps[parents], self.depths[parents]
        self.returned = {i: self.returned[j] for i, j in enumerate(ancestors.tolist()) if j in self.returned}
        self.failed = {i: self.failed[j] for i, j in enumerate(ancestors.tolist()) if j in self.failed}
        self.ruled_out = {i for i, j in enumerate(ancestors.tolist()) if j in self.ruled_out}
        forked = []
        for events in paused:
            row_of = np.full(self.size, -1)
            row_of[events.ids] = np.arange(len(events))
            ids = np.flatnonzero(row_of[ancestors] >= 0)
            if ids.size:
                forked.append(replace(events.take(row_of[ancestors[ids]]), ids=ids))
        return forked

    def run(self, controller: Controller) -> None:
        """Run every execution to its end."""
        self.advance(self.start(), controller)

    def advance(self, paused: list[Events], controller: Controller, hold: Hold | None = None) -> list[Events]:
        """Run every execution until it ends or is to be held. Returns the events at which those are."""
        held: list[Events] = []
        events_run, patience = 0, _EVENTS_BEFORE_SCOUTING
        while True:
            paused = _set_aside(paused, hold, held)
            # No event may be paused while a back end that holds few executions still has some to start.
            if len(self.returned) + len(self.failed) + len(self.ruled_out) + sum(map(len, held)) == self.size:
                return held
            if paused and events_run > patience and not self.model.moves_as_one:
                paused, patience = self._scout(paused, controller, hold), 2 * events_run
            else:
                events_run += sum(map(len, paused))
                paused = self._step(paused, controller)

    def _step(self, paused: Sequence[Events], controller: Controller) -> list[Events]:
        return self.resume([Answer(*pair) for pair in zip(paused, controller(paused), strict=True)])

    def _scout(self, paused: list[Events], controller: Controller, hold: Hold | None) -> list[Events]:
        """Advance one execution alone, so that an endless loop meets the limit once and not a thousand times over."""
        scout = paused[0].ids[0]
        waiting: list[Events] = []
        while paused := _set_aside(_set_aside(paused, lambda events: events.ids != scout, waiting), hold, waiting):
            paused = self._step(paused, controller)
        return waiting

    def traces(self, keep: Callable[[Site], bool] = lambda site: True, priors: Container[str] = ()) -> Traces:
        """The traces of a batch that has ended, with the distributions of the kinds of statement in `priors`."""
        endings = np.full(self.size, Ending.RETURNED, dtype=np.int8)
        endings[list(self.failed)], endings[list(self.ruled_out)] = Ending.FAILED, Ending.RULED_OUT
        returned = stack_values([self.returned[i] for i in sorted(self.returned)])
        return Traces(self.journal.columns(keep, priors), endings, returned, self.model.name)

    def first_failure(self, among: Container[int] | None = None) -> str | None:
        """An account of the first execution that was discarded."""
        return next((self._explain(i, own) for i, own in self.failed.items() if among is None or i in among), None)

    def refuse_in_loop(self, ids: Array | list[int], what: object) -> None:
        """Raise if any of these executions, which have reached `what`, is inside a marked rejection loop."""
        if self._has_loops and (inside := np.flatnonzero(self.depths[ids])).size:
            self._raise(int(ids[inside[0]]), failures.misplaced(what))

    def _accept(self, round_: Round) -> list[Events]:
        """Give events their addresses, and take out the executions that have ended or cannot go on."""
        self._rounds += 1
        if round_.returned or round_.failed:
            self.returned.update(round_.returned)
            self._fail(round_.failed)
            self.refuse_in_loop(list(round_.returned), "its end")
        paused = []
        for events in round_.paused:
            events.steps, events.counts = self._steps[events.ids], self._counts.advance(events.site.prefix, events.ids)
            self._steps[events.ids] = events.steps + 1
            if self._rounds > self.model.limits.events and events.steps.max() >= self.model.limits.events:
                self._raise(int(events.ids[events.steps.argmax()]), failures.endless(events.site, self.model.limits))
            if events.site.kind in (OBSERVE, FACTOR):
                self.refuse_in_loop(events.ids, events.site)
            elif events.site.kind == TRY and not self.depths[events.ids].all():
                raise ProtocolError(f"The simulator {self.model.name} ended a try outside of any rejection loop.")
            if invalid := failures.invalid_rows(events):
                broken = np.isin(events.ids, list(invalid))
                self.journal.add(events.take(broken), None)
                self.executions.kill(events.ids[broken])
                self._fail(invalid)
                events = events.take(~broken)
            if len(events):
                paused.append(events)
        return paused

    def _fail(self, failed: dict[int, Failure]) -> None:
        for i, failure in failed.items():
            failure = failures.inside_loop(failure) if self.depths[i] else failure
            if failure.remedy or self.model.on_failure == "raise":
                self.failed[i] = failure
                self._raise(i, failure)
            # A traceback holds every frame of its execution.
            self.failed[i] = failure._replace(cause=None)

    def _raise(self, culprit: int, failure: Failure) -> NoReturn:
        # Interleaving may be what broke the execution, and then the cure is to start over.
        self.executions.kill(np.arange(self.size))
        self.model.audit_failure(self, culprit)
        advice = failure.remedy or failures.DISCARD_ADVICE
        raise SimulatorError(f"{self._explain(culprit, failure)}\n{advice}") from failure.cause

    def _explain(self, culprit: int, failure: Failure) -> str:
        return failures.explain(self.model.name, failure, self.journal.history(np.array([culprit]))[0])


def _set_aside(paused: list[Events], hold: Hold | None, held: list[Events]) -> list[Events]:
    """Add the rows to `hold` to `held`, and return the others."""
    if hold is None:
        return paused
    moving = []
    for events in paused:
        count = np.count_nonzero(rows := hold(events))
        if count:
            held.append(events if count == len(events) else events.take(rows))
        if count < len(events):
            moving.append(events.take(~rows) if count else events)
    return moving
