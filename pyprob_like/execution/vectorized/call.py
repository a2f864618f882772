"""One call of a simulator on arrays, and the tape from which any of its lanes can be run again."""

import contextvars
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from greenlet import getcurrent, greenlet

from pyprob_like import primitives
from pyprob_like.arrays import Array, detached
from pyprob_like.errors import ObservationError
from pyprob_like.execution import messages
from pyprob_like.execution.failures import describe_error
from pyprob_like.execution.greenlets import unwind
from pyprob_like.execution.interface import Events, Failure
from pyprob_like.execution.vectorized import statements
from pyprob_like.execution.vectorized.lanes import Lanes, Parcel
from pyprob_like.primitives import Message
from pyprob_like.traces import LOOP, TRY


class Turn(NamedTuple):
    """A statement. Arrays have a row for each lane, and only the `active` ones took part."""

    active: Array
    events: Events
    #: None if the statement needs none, or has not had it yet.
    reply: Array | None

    def take(self, rows: Array) -> "Turn":
        return Turn(self.active[rows], self.events.take(rows), None if self.reply is None else self.reply[rows])


class _Checkpoint(NamedTuple):
    """A `scan` just before its step `t`. It stands for all that happened in the earlier steps."""

    active: Array
    t: int = 0
    state: Parcel | None = None

    def take(self, rows: Array) -> "_Checkpoint":
        return _Checkpoint(self.active[rows], self.t, None if self.state is None else self.state.take(rows))


Entry = Turn | _Checkpoint


def tape_for(tape: Sequence[Entry], rows: Array) -> list[Entry]:
    """For a call whose lanes copy these. It makes no try of a rejection loop that none of them made."""
    return [entry.take(rows) for entry in tape if entry.active[rows].any()]


class Call:
    """It follows its `tape`, and then stands at a statement that is `pending`, or has a `failure` or `results`.

    If it leaves the tape, `diverged` says where. With `saving`, each step of a scan replaces its part of the tape.
    """

    def __init__(self, fn: Callable[[], Any], lanes: Lanes, tape: Sequence[Entry] = (), saving: bool = False) -> None:
        self.lanes, self.tape, self._fn, self._saving = lanes, list(tape), fn, saving
        #: The lanes that take part in statements. Those that have left a rejection loop wait for the others.
        self.active = np.ones(lanes.width, dtype=bool)
        self.pending: Events | None = None
        self.failure: Failure | None = None
        self.results: list[Any] | None = None
        self.diverged = ""
        #: Whether it has skipped steps of a scan.
        self.skipped = False
        self._played, self._pause = 0, getcurrent().switch
        self._greenlet = greenlet(self._execute)
        context = self._greenlet.gr_context = contextvars.copy_context()
        context.run(primitives.controller.set, self._pause)
        context.run(primitives.scanner.set, self._scan)
        context.run(primitives.repeater.set, self._repeat)
        try:
            self._advance(self._greenlet.switch())
        except BaseException:
            self.close()
            raise

    def answer(self, reply: Array | None) -> None:
        assert self.pending is not None
        self.tape.append(Turn(self.active, self.pending, reply))
        self._advance(self._play())

    def close(self) -> None:
        unwind(self._greenlet)
        # The greenlet's context refers to this call, and a dead greenlet is not traced by the collector.
        self._greenlet = None

    def _advance(self, message: Message) -> None:
        while (events := self._read(message)) is not None and self._played < len(self.tape):
            turn = self.tape[self._played]
            if not (isinstance(turn, Turn) and statements.agree(events, turn.events, turn.active, turn.reply)):
                break
            message = self._play()
        self.pending = events
        if self._played < len(self.tape):
            self.diverged = "its end" if events is None else str(events.site)

    def _play(self) -> Message:
        turn, self._played = self.tape[self._played], self._played + 1
        assert isinstance(turn, Turn)
        return self._greenlet.switch(None if turn.reply is None else turn.reply.copy())

    def _read(self, message: Message) -> Events | None:
        head, _, value = message
        if head is messages.RETURNED:
            self.results = value
        elif head is messages.FAILED:
            self.failure = value
        else:
            try:
                return statements.events_of(message, self.lanes)
            except ObservationError as error:
                self.failure = Failure("", error)
            except messages.MALFORMED as error:
                self.failure = messages.bad_argument(head, error)
        return None

    def _execute(self) -> Message:
        try:
            return messages.RETURNED, (), self.lanes.split(self._fn())
        except (Exception, SystemExit) as error:
            return messages.FAILED, (), Failure(describe_error(error), error)

    def _scan(self, step: Callable[[Any, int], Any], state: Any, n: int) -> Any:
        place, first = self._played, 0
        if place == len(self.tape) or isinstance(saved := self.tape[place], Turn):
            self.tape.insert(place, _Checkpoint(self.active))
        elif saved.state is not None:
            first, state, self.skipped = saved.t, saved.state.open(), True
        self._played += 1
        for t in range(first, n):
            state = step(state, t)
            if self._saving and self._played == len(self.tape):
                with suppress(Exception):  # A state that cannot be copied is reached by playing back more.
                    self.tape[place:] = [_Checkpoint(self.active, t + 1, Parcel.of(state, self.lanes))]
                    self._played = place + 1
        return state

    def _repeat(self, draw: Callable[[], Any], accept: Callable[[Any], Any], prefix: str, sizes: Any) -> Any:
        """A marked rejection loop. A lane keeps the value of its last try."""
        outer, kept = self.active, None
        self._pause(((LOOP, prefix, None, False, None, ()), (), sizes))
        while self.active.any():
            accepted = detached(accept(value := draw()))
            if np.shape(accepted) != self.active.shape:
                raise ValueError(f"accept must give one answer for each execution, not the shape {np.shape(accepted)}")
            parcel = Parcel.of(value, self.lanes)
            kept = parcel if kept is None else parcel.over(kept, self.active)
            self.active = self.active & self._pause(((TRY, prefix, None, False, None, ()), (), accepted.astype(bool)))
        assert kept is not None
        self.active = outer
        return kept.open()
