"""The back end for programs: start, resume, fork and kill, where an execution is nothing but its `Pause`."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.execution import Answer, Events, Failure, Round
from pyprob_like.execution.backends import messages
from pyprob_like.execution.backends.greenlets import raised_gc_threshold
from pyprob_like.execution.failures import invalid_rows
from pyprob_like.lang.errors import LanguageError, LimitError
from pyprob_like.lang.evaluator import Pause, resume

_LIMIT_REMEDY = "Look for a recursion that may never end. The limits of a program are fixed."


class Continuations:
    """The `Executions` of a program, all of which begin at the state `start`."""

    def __init__(self, start: Pause) -> None:
        self._start = start
        self._paused: dict[int, Pause] = {}
        self._until_closed = ExitStack()
        self._until_closed.enter_context(raised_gc_threshold())

    def start(self, ids: Array) -> Round:
        self._paused.update(dict.fromkeys(ids.tolist(), self._start))
        return self._advance(ids.tolist(), [None] * len(ids))

    def resume(self, answers: Sequence[Answer]) -> Round:
        ids = [i for answer in answers for i in answer.events.ids.tolist()]
        return self._advance(ids, [reply for answer in answers for reply in messages.scatter(answer.values)])

    def fork(self, parents: Array, children: Array) -> int:
        """A child shares its parent's state, so a fork costs the same at any step, and replays nothing."""
        self._paused.update(zip(children.tolist(), [self._paused[i] for i in parents.tolist()], strict=True))
        return 0

    def kill(self, ids: Array) -> None:
        for i in ids.tolist():
            self._paused.pop(i, None)

    def close(self, hurry: bool = True) -> None:
        self._paused.clear()
        self._until_closed.close()

    def _advance(self, ids: list[int], replies: list[Any]) -> Round:
        """Run each execution to its next message, and gather the messages by site."""
        round_, moved = Round(), []
        for i, reply in zip(ids, replies, strict=True):
            try:
                self._paused[i] = resume(self._paused[i], reply)
                moved.append(i)
            except LimitError as error:  # It ends the batch, so the others need not find the limit too.
                return Round(failed={i: Failure(f"passed a limit at {error}".removesuffix("."), remedy=_LIMIT_REMEDY)})
            except LanguageError as error:
                round_.failed[i] = Failure(f"failed at {error}".removesuffix("."))
        if moved:
            messages.gather(np.array(moved), [self._paused[i].message for i in moved], round_)
        round_.paused = [valid for events in round_.paused if len(valid := self._valid_rows(events, round_))]
        for i in (*round_.returned, *round_.failed):
            del self._paused[i]
        return round_

    def _valid_rows(self, events: Events, round_: Round) -> Events:
        """Fail the executions whose parameters are invalid. `Batch` would do that too, but does not know the place."""
        invalid = invalid_rows(events)
        for i, failure in invalid.items():
            round_.failed[i] = failure._replace(reason=f"{failure.reason} ({self._paused[i].place})")
        return events.take(~np.isin(events.ids, list(invalid))) if invalid else events
