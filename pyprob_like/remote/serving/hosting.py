"""The simulator's side of the batch extension, for a Python model."""

import copy
import time
from collections import deque
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from pyprob_like.arrays import Array, stack_values
from pyprob_like.distributions.base import LARGEST_COUNT
from pyprob_like.errors import ProtocolError
from pyprob_like.execution import Answer, Batch, Events, Model
from pyprob_like.remote.batch_codec import FAILURE, RETURN, TEXT, Commands, Layout, Report
from pyprob_like.remote.serving.report_writer import ReportWriter
from pyprob_like.traces import FACTOR, TAG

LARGEST_SESSION = 1 << 20
_SECONDS_BETWEEN_REPORTS = 0.5
_FULL_REPORT = 1 << 21


class Session:
    """Runs a `Batch` as told. That gives it forks by replay, and the check for shared state."""

    def __init__(self, model: Model, commands: Commands) -> None:
        _require(commands.size <= LARGEST_SESSION, f"a session has at most {LARGEST_SESSION:,} executions")
        _require(commands.timeout > 0 and commands.max_events > 0, "a session needs a timeout and max_events")
        self.token, self._size = commands.session, commands.size
        # What to do about a failure is for the controller to say.
        self._model = copy.copy(model)
        vars(self._model).update(on_failure="discard", limits=replace(model.limits, events=commands.max_events))
        self._stack = ExitStack()
        self._open: Batch | None = None
        self._used: set[int] = set()
        self._paused: dict[int, tuple[Events, int]] = {}
        self._unstarted: Array = np.zeros(0, dtype=np.int64)
        self._unanswered: deque[Answer] = deque()
        self._writer = ReportWriter()

    def close(self) -> None:
        self._stack.close()

    def obey(self, commands: Commands) -> Report:
        work = (commands.kill, commands.fork_parents, commands.start, commands.resume, commands.audit)
        _require(not (self._busy and any(map(len, work))), "new commands came before the last were reported")
        self._kill(commands.kill)
        self._fork(commands.fork_parents, commands.fork_children)
        self._start(commands.start, commands.seeds)
        self._resume(commands.resume, commands.values)
        self._advance()
        self._audit(commands.audit, commands.log_weights)
        interleaved = self._model.reentrant is not False
        return self._writer.report(self._capacity, forks=interleaved, audits=self._model.reentrant is None)

    @property
    def _capacity(self) -> int:
        return 1 if self._model.reentrant is False else LARGEST_SESSION

    @property
    def _busy(self) -> bool:
        return bool(len(self._unstarted) or self._unanswered)

    @property
    def _running(self) -> Batch:
        _require(self._open is not None, "no execution has been started")
        assert self._open is not None
        return self._open

    def _kill(self, ids: Array) -> None:
        doomed = [i for i in ids.tolist() if self._paused.pop(i, None)]
        if doomed:
            self._running.kill(np.array(doomed))

    def _admit(self, ids: Array, taken: Any) -> None:
        new = set(ids.tolist())
        free = len(new) == len(ids) and (ids < self._size).all() and new.isdisjoint(taken)
        _require(bool(free), "a new execution needs a free id below the session's size")
        _require(len(self._paused) + len(ids) <= self._capacity, "there are more executions than the capacity")
        self._used |= new

    def _fork(self, parents: Array, children: Array) -> None:
        _require(len(parents) == len(children), "each fork needs a child")
        if len(parents):
            _require(self._paused.keys() >= set(parents.tolist()), "only a paused execution can be forked")
            self._admit(children, self._paused)
            ancestors = np.arange(self._size)
            ancestors[children] = parents
            groups = [events.take(rows) for events, rows, _ in self._take_paused(list(self._paused))]
            for events in self._running.fork(groups, ancestors):
                self._pause(events)

    def _start(self, ids: Array, seeds: Array) -> None:
        _require(len(ids) == len(seeds), "each start needs a seed")
        if len(ids):
            self._admit(ids, self._used)
            self._unstarted = ids
            if self._open is None:
                batch = Batch(self._model, self._size, np.random.default_rng(seeds[0]), forking=True)
                self._open = self._stack.enter_context(batch)

    def _resume(self, ids: Array, values: Array) -> None:
        groups = self._take_paused(ids.tolist())
        widths = np.zeros(len(ids), dtype=np.int64)
        for events, _, places in groups:
            widths[places] = np.prod(events.site.shape)
        _require(widths.sum() == len(values), f"there must be {widths.sum():,} values, not {len(values):,}")
        starts = widths.cumsum() - widths
        for events, rows, places in groups:
            own = values[starts[places, None] + np.arange(widths[places[0]])].reshape(len(rows), *events.site.shape)
            _require(bool(np.isfinite(own).all()), "values must be finite")
            if events.prior is None:
                own = own != 0
            elif events.prior.discrete:
                own = np.clip(own, -LARGEST_COUNT, LARGEST_COUNT).astype(np.int64)
            self._unanswered.append(Answer(events.take(rows), own))

    def _take_paused(self, ids: list[int]) -> list[tuple[Events, Array, Array]]:
        """For each group that some of `ids` are paused in: their rows there, and their places in `ids`."""
        groups: dict[int, tuple[Events, list[int], list[int]]] = {}
        for place, i in enumerate(ids):
            _require(i in self._paused, "only a paused execution can be resumed")
            events, row = self._paused.pop(i)
            _, rows, places = groups.setdefault(id(events), (events, [], []))
            rows.append(row)
            places.append(place)
        return [(events, np.array(rows), np.array(places)) for events, rows, places in groups.values()]

    def _advance(self) -> None:
        """Work in growing slices, so that even a slow simulator reports about twice a second."""
        until, count = time.monotonic() + _SECONDS_BETWEEN_REPORTS, 1
        while self._busy and time.monotonic() < until and self._writer.numbers < _FULL_REPORT:
            began = time.monotonic()
            if len(self._unstarted):
                ids, self._unstarted = np.split(self._unstarted, [count])
                self._settle(ids, self._running.start(ids))
            else:
                events, values = self._unanswered.popleft()
                if len(events) > count:
                    now, later = np.split(np.arange(len(events)), [count])
                    self._unanswered.appendleft(Answer(events.take(later), values[later]))
                    events, values = events.take(now), values[now]
                else:
                    count = 0  # The next group may be at a slower statement.
                self._settle(events.ids, self._running.resume([Answer(events, values)]))
            quick = time.monotonic() - began < _SECONDS_BETWEEN_REPORTS / 16
            count = max(1, min(8 * count, self._size) if quick else count)

    def _settle(self, ids: Array, paused: list[Events]) -> None:
        """Report events, going on past those that need no answer."""
        batch = self._running
        while paused:
            going = []
            for events in paused:
                self._writer.events(events)
                if events.site.kind in (TAG, FACTOR):
                    assert events.values is not None
                    going.append(Answer(events, events.values))
                else:
                    self._pause(events)
            paused = batch.resume(going) if going else []
        if returned := [i for i in ids.tolist() if i in batch.returned]:
            self._writer.values(Layout(RETURN), np.array(returned), stack_values([batch.returned[i] for i in returned]))
        if failed := [i for i in ids.tolist() if i in batch.failed]:
            self._writer.add(
                Layout(FAILURE, form=TEXT), np.array(failed), [], [f"it {batch.failed[i].reason}" for i in failed]
            )

    def _pause(self, events: Events) -> None:
        self._paused.update((i, (events, row)) for row, i in enumerate(events.ids.tolist()))

    def _audit(self, ids: Array, log_weights: Array) -> None:
        _require(len(ids) == len(log_weights), "each audited execution needs a log weight")
        if len(ids):
            _require(not self._paused and not self._busy, "an audit comes when all executions have ended")
            _require(self._used >= set(ids.tolist()), "only an execution that was started can be audited")
            priority = np.full(self._size, -np.inf)
            priority[ids] = log_weights
            self._model.audit_batch(self._running, priority)


def _require(condition: bool, rule: str) -> None:
    if not condition:
        raise ProtocolError(f"protocol error: {rule}")
