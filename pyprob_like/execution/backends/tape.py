"""Forking by playback.

A paused Python function cannot be copied. So a back end records on a tape what each statement asked and was told, and
makes a copy by calling the function again and giving it the same replies.

Playback from the start costs time in proportion to the length of the trace, which would make SMC quadratic. A `scan`
avoids that: after each step, a checkpoint with a copy of the state replaces all that the scan has recorded, and a copy
jumps straight to it. `Tape` holds that logic. `ScalarTape` records one execution, and `BatchedTape` a vectorized call.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.execution.backends import messages
from pyprob_like.execution.backends.batch_axis import BatchAxis, BatchedTree
from pyprob_like.execution.interface import Events
from pyprob_like.primitives import Message
from pyprob_like.traces import Site
from pyprob_like.traces.comparison import PLAIN_NUMBERS, same_messages

#: Stands for the start of a scan, which sends no message, in the report of where a copy diverged.
_SCAN_MESSAGE: Message = (("scan", "scan", None, False, None, ()), (), None)


class ScanCheckpoint(NamedTuple):
    """The entry of a tape that stands for the first `steps_done` steps of a `scan`."""

    steps_done: int
    #: The saved copy of the state after those steps. It is unused while no step is done.
    state: Any
    #: On a `BatchedTape`, the mask of the rows that take part in the scan.
    active: Any

    def take(self, rows: Array) -> "ScanCheckpoint":
        """Select some rows of a checkpoint of a `BatchedTape`."""
        return ScanCheckpoint(self.steps_done, self.state.take(rows) if self.steps_done else None, self.active[rows])


class Tape(ABC):
    """A record of answered statements, with a `ScanCheckpoint` for each scan, and a position of playback."""

    #: For a vectorized call, the mask of the rows that take part in its statements at present.
    active: Any = None

    def __init__(self, entries: list[Any]) -> None:
        self.entries = entries
        #: How many entries the simulator has passed. Those that remain are still to be played back.
        self.position = 0
        #: Whether playback has jumped to a checkpoint.
        self.skipped_scan_steps = False

    def scan(self, step: Callable[[Any, int], Any], state: Any, n: int) -> Any:
        """Run the loop of a `scan`, from its checkpoint if the tape has one, and keep that checkpoint up to date."""
        start, first_step = self.position, 0
        checkpoint = self.entries[start] if start < len(self.entries) else None
        if type(checkpoint) is not ScanCheckpoint:
            self.entries.insert(start, ScanCheckpoint(0, None, self.active))
        elif checkpoint.steps_done:
            first_step, state = checkpoint.steps_done, self._restore_state(checkpoint.state)
            self.skipped_scan_steps = True
        self.position += 1
        for t in range(first_step, n):
            state = step(state, t)
            if self._should_checkpoint():
                try:
                    self.entries[start:] = [ScanCheckpoint(t + 1, self._save_state(state), self.active)]
                except Exception:  # A state that cannot be copied is reached by playing back more.
                    continue
                self.position = start + 1
        return state

    @abstractmethod
    def _should_checkpoint(self) -> bool:
        """Whether checkpoints are wanted, and playback has ended."""

    @abstractmethod
    def _save_state(self, state: Any) -> Any:
        """Copy the state of a scan for a checkpoint."""

    @abstractmethod
    def _restore_state(self, saved: Any) -> Any:
        """Make a state that the simulator is free to change from the copy in a checkpoint."""


class ScalarTape(Tape):
    """The tape of one execution, whose statements call `send`. The entry of a statement is (message, reply).

    A copy first plays its parent's entries back, checking that it sends the same messages. It then pauses where the
    parent did, or with `messages.DIVERGED` if it went another way.

    Args:
        pause: Hands a message to the controller, and returns the reply.
        wants_checkpoints: Says whether scans should save their states at present.
    """

    def __init__(self, pause: Callable[[Message], Any], wants_checkpoints: Callable[[], bool]) -> None:
        super().__init__([])
        self._pause, self._wants_checkpoints = pause, wants_checkpoints
        #: The message at which the execution is paused, or at which a copy must pause.
        self._pending: Message | None = None

    def copy(self) -> "ScalarTape":
        """A rewound tape, which takes a new execution to the point where this one is paused."""
        rewound = ScalarTape(self._pause, self._wants_checkpoints)
        rewound.entries, rewound._pending = self.entries.copy(), self._pending
        return rewound

    def send(self, message: Message) -> Any:
        """Reply to a statement from the tape or, past its end, pause for the controller's reply and record that."""
        if self.position < len(self.entries):
            entry = self.entries[self.position]
            if type(entry) is ScanCheckpoint or not same_messages(message, entry[0]):
                return self._diverge(message)
            self.position += 1
            return _copy_reply(entry[1])
        if self._pending is not None and not same_messages(message, self._pending):
            return self._diverge(message)
        head, params, value = message
        immutable = value is None and PLAIN_NUMBERS.issuperset(map(type, params))
        self._pending = message if immutable else (head, messages.snapshot(params), messages.snapshot(value))
        reply = self._pause(message)
        self.entries.append((self._pending, _copy_reply(reply)))
        self.position += 1
        self._pending = None
        return reply

    def scan(self, step: Callable[[Any, int], Any], state: Any, n: int) -> Any:
        """Run a `scan`. A copy that starts one where its parent made a statement has diverged."""
        if self.position < len(self.entries) and type(self.entries[self.position]) is not ScanCheckpoint:
            return self._diverge(_SCAN_MESSAGE)
        return super().scan(step, state, n)

    def _should_checkpoint(self) -> bool:
        return self._pending is None and self._wants_checkpoints()

    def _save_state(self, state: Any) -> Any:
        """The copy shares nothing that can change with the state. Parts that were one object still are."""
        parts = state if type(state) is tuple else (state,)
        return state if PLAIN_NUMBERS.issuperset(map(type, parts)) else copy.deepcopy(state)

    def _restore_state(self, saved: Any) -> Any:
        return self._save_state(saved)

    def _diverge(self, message: Message) -> Any:
        return self._pause((messages.DIVERGED, (), Site(*message[0][:3])))


def _copy_reply(reply: Any) -> Any:
    """The simulator may change an array in place, so it never gets the one that is on the tape."""
    return reply.copy() if type(reply) is np.ndarray else reply


class BatchedStatement(NamedTuple):
    """An answered statement of a vectorized call. Its arrays have every row, but only the `active` rows took part."""

    active: Array
    events: Events
    #: None if the statement needs no reply, or never had one.
    reply: Array | None

    def take(self, rows: Array) -> "BatchedStatement":
        reply = None if self.reply is None else self.reply[rows]
        return BatchedStatement(self.active[rows], self.events.take(rows), reply)


BatchedEntry = BatchedStatement | ScanCheckpoint


class BatchedTape(Tape):
    """The tape of a vectorized call. Its `entries` may lack the checkpoints of scans, as those from a journal do."""

    def __init__(self, axis: BatchAxis, entries: Sequence[BatchedEntry], wants_checkpoints: bool) -> None:
        super().__init__(list(entries))
        self._axis, self._wants_checkpoints = axis, wants_checkpoints
        # Rows that have left a rejection loop are inactive while they wait for the others.
        self.active: Array = np.ones(axis.size, dtype=bool)

    @property
    def is_playing(self) -> bool:
        """Whether some entries are still to be played back."""
        return self.position < len(self.entries)

    def entries_for(self, rows: Array) -> list[BatchedEntry]:
        """The entries for a call whose row i copies row `rows[i]`, less any rejection try that none of them made."""
        return [entry.take(rows) for entry in self.entries if entry.active[rows].any()]

    def _should_checkpoint(self) -> bool:
        return self._wants_checkpoints and not self.is_playing

    def _save_state(self, state: Any) -> BatchedTree:
        return BatchedTree.flatten(state, self._axis)

    def _restore_state(self, saved: BatchedTree) -> Any:
        return saved.unflatten()
