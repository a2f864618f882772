"""What a Python execution has been told, so that a copy of it can be made by telling another the same."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.execution import messages
from pyprob_like.primitives import Message
from pyprob_like.traces import Site, comparison


class _Checkpoint(NamedTuple):
    """A `scan` just before its step `t`. It stands for all that happened in the earlier steps."""

    t: int
    state: Any


class Tape:
    """The statements of one execution call `send`, and its scans call `scan`.

    A copy first plays its parent's entries back, checking that it makes the same requests. It then pauses where the
    parent did, or with `messages.DIVERGED` if it went another way.
    """

    def __init__(self, pause: Callable[[Message], Any], saving: Callable[[], bool]) -> None:
        self._pause, self._saving = pause, saving
        #: A (message, reply) for each answered event, and a `_Checkpoint` for each scan.
        self._entries: list[Any] = []
        self._played = 0
        #: The message at which the execution is paused, or at which a copy must pause.
        self._pending: Message | None = None
        #: Whether this copy has skipped steps of a scan.
        self.skipped = False

    def copy(self) -> "Tape":
        twin = Tape(self._pause, self._saving)
        twin._entries, twin._pending = self._entries.copy(), self._pending
        return twin

    def send(self, message: Message) -> Any:
        if self._played < len(self._entries):
            entry = self._entries[self._played]
            if type(entry) is _Checkpoint or not _alike(message, entry[0]):
                return self._diverge(message)
            self._played += 1
            return _own(entry[1])
        if self._pending is not None and not _alike(message, self._pending):
            return self._diverge(message)
        head, params, value = message
        plain = value is None and messages.PLAIN.issuperset(map(type, params))
        self._pending = message if plain else (head, messages.snapshot(params), messages.snapshot(value))
        reply = self._pause(message)
        self._entries.append((self._pending, _own(reply)))
        self._played, self._pending = self._played + 1, None
        return reply

    def scan(self, step: Callable[[Any, int], Any], state: Any, n: int) -> Any:
        place, first = self._played, 0
        if place == len(self._entries):
            self._entries.append(_Checkpoint(0, None))
        elif type(saved := self._entries[place]) is not _Checkpoint:
            return self._diverge((("scan", "scan", None, False, None, ()), (), None))
        elif saved.t:
            first, state, self.skipped = saved.t, _separate(saved.state), True
        self._played += 1
        for t in range(first, n):
            state = step(state, t)
            if self._pending is None and self._saving():
                try:
                    self._entries[place:] = [_Checkpoint(t + 1, _separate(state))]
                except Exception:  # A state that cannot be copied is reached by playing back more.
                    continue
                self._played = place + 1
        return state

    def _diverge(self, message: Message) -> Any:
        return self._pause((messages.DIVERGED, (), Site(*message[0][:3])))


def _alike(message: Message, recorded: Message) -> bool:
    try:
        if message == recorded:
            return True
    except (ValueError, TypeError, RuntimeError):  # It holds arrays.
        pass
    return message[0] == recorded[0] and comparison.same(message[1:], recorded[1:])


def _own(reply: Any) -> Any:
    return reply.copy() if type(reply) is np.ndarray else reply


def _separate(state: Any) -> Any:
    """A copy that shares nothing with the state, and in which parts that were one object still are."""
    plain = type(state) in messages.PLAIN or (type(state) is tuple and messages.PLAIN.issuperset(map(type, state)))
    return state if plain else copy.deepcopy(state)
