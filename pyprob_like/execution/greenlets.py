"""The Python back end: each execution is a greenlet, which pauses by switching to the controller."""

import contextvars
import gc
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from greenlet import GreenletExit, getcurrent, greenlet

from pyprob_like import primitives
from pyprob_like.arrays import Array
from pyprob_like.errors import ReplayError
from pyprob_like.execution import idle, messages, replay
from pyprob_like.execution.failures import describe_error
from pyprob_like.execution.interface import Answer, Failure, Round, Step
from pyprob_like.execution.tape import Tape
from pyprob_like.global_generators import seeded_globals
from pyprob_like.primitives import Message

#: A simulator with a bare `except` can swallow the exception that ends it.
_MOST_ATTEMPTS_TO_KILL = 100
_OBJECTS_BETWEEN_COLLECTIONS = 20_000


class Greenlets:
    """`Executions` of a Python function: interleaved, or else one at a time from start to end.

    With `forking` each keeps a `Tape`, and with `scans` too it saves the states of scans once there has been a fork.
    """

    def __init__(
        self,
        fn: Callable[[], Any],
        interleave: bool,
        rng: np.random.Generator | None,
        forking: bool = False,
        scans: bool = False,
    ) -> None:
        self._fn, self._interleave, self._forking, self._scans = fn, interleave, forking, scans
        self._tapes: dict[int, Tape] = {}
        self._saving = False
        #: Whether some fork has started from the state of a scan.
        self.skipped = False
        self._running: dict[int, greenlet] = {}
        self._queue: deque[int] = deque()
        # Executions see the caller's context variables, such as NumPy's error state, and each has its own copy.
        self._context = contextvars.copy_context()
        self._pause = getcurrent().switch
        self._context.run(primitives.controller.set, self._pause)
        self._context.run(primitives.scanner.set, None)
        self._context.run(primitives.repeater.set, None)
        self._settings = ExitStack()
        if rng is not None:
            self._settings.enter_context(seeded_globals(rng))
            self._settings.enter_context(_patient_collector())

    def start(self, ids: Array) -> Round:
        self._queue.extend(ids.tolist())
        return self.resume([])

    def resume(self, answers: Sequence[Answer]) -> Round:
        round_, running = Round(), self._running
        if answers:
            replies: list[Message] = []
            for events, values in answers:
                replies += map(greenlet.switch, map(running.__getitem__, events.ids.tolist()), messages.scatter(values))
            ids = answers[0].events.ids if len(answers) == 1 else np.concatenate([a.events.ids for a in answers])
            self._gather(ids, replies, round_)
        while self._queue and (self._interleave or not running):
            starting = [self._queue.popleft() for _ in range(len(self._queue) if self._interleave else 1)]
            self._gather(np.array(starting), [self._spawn(i).switch(self._execute) for i in starting], round_)
            if round_.failed:
                break
        return round_

    def fork(self, parents: Array, children: Array) -> int:
        self._saving, replays = self._scans, 0
        for parent, child in zip(parents.tolist(), children.tolist(), strict=True):
            tape = self._tapes[parent].copy()
            head, _, value = self._spawn(child, tape).switch(self._execute)
            self.skipped |= tape.skipped
            replays += not tape.skipped
            if head is messages.DIVERGED:
                raise ReplayError.at(value)
            if head is messages.RETURNED or head is messages.FAILED:
                raise ReplayError.at("its end" if head is messages.RETURNED else f"a point where it {value.reason}")
        return replays

    def replay(self, i: int, steps: Sequence[Step]) -> Message:
        """Start execution `i` and take it through `steps`. Returns the message at which it then stands."""
        execution = self._spawn(i)
        message = execution.switch(self._execute)
        for step in steps:
            replay.check(step, message)
            if step.reply is not None:
                message = execution.switch(messages.scatter(step.reply)[0])
        return message

    def kill(self, ids: Array) -> None:
        doomed = set(ids.tolist())
        if self._queue:
            self._queue = deque(i for i in self._queue if i not in doomed)
        for i in doomed:
            self._end(i)

    def close(self, hurry: bool = True) -> None:
        with self._settings:
            for i in list(self._running):
                self._end(i)
            self._tapes.clear()

    def _spawn(self, i: int, tape: Tape | None = None) -> greenlet:
        execution = self._running[i] = idle.hire()
        context = execution.gr_context = self._context.copy()
        if self._forking:
            tape = self._tapes[i] = tape or Tape(self._pause, lambda: self._saving)
            context.run(primitives.controller.set, tape.send)
            context.run(primitives.scanner.set, tape.scan)
        return execution

    def _execute(self) -> Message:
        try:
            return messages.RETURNED, (), messages.snapshot(self._fn())
        except (Exception, SystemExit) as error:
            return messages.FAILED, (), Failure(describe_error(error), error)

    def _gather(self, ids: Array, sent: Sequence[Message], round_: Round) -> None:
        messages.gather(ids, sent, round_)
        for i in round_.returned:
            if (finished := self._running.pop(i, None)) is not None:
                idle.release(finished)
        for i in round_.failed:
            self._end(i)

    def _end(self, i: int) -> None:
        unwind(self._running.pop(i, None))


def unwind(execution: greenlet | None) -> None:
    """End an execution, so that its `finally` blocks run."""
    for _ in range(_MOST_ATTEMPTS_TO_KILL):
        if not execution:
            break
        execution.throw(GreenletExit)


@contextmanager
def _patient_collector() -> Iterator[None]:
    """A round's messages outnumber the collector's usual threshold, and tracing them takes a fifth of the time."""
    young, *older = gc.get_threshold()
    gc.set_threshold(young and max(young, _OBJECTS_BETWEEN_COLLECTIONS), *older)
    try:
        yield
    finally:
        gc.set_threshold(young, *older)
