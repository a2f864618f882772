"""The back end for vectorized simulators: one call serves a batch, and execution i is row i of its arrays.

`VectorizedCall` runs the simulator in one greenlet, and records a tape. `VectorizedExecutions` presents its rows as
separate executions. Whatever cannot be done to one row of a running call is done by calling the simulator again with
some rows of the tape: a fork copies rows, and after an exception halves of the batch are replayed until the executions
at fault are found. Executions whose covariates differ in shape go on in a call for each shape, one after another.
`find_shared_lengths` finds the lengths that the batch axis must not have.
"""

import contextvars
from collections import deque
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from greenlet import getcurrent

from pyprob_like import noise, primitives
from pyprob_like.arrays import Array, detached
from pyprob_like.errors import Error, ObservationError, ReplayError
from pyprob_like.execution.backends import messages
from pyprob_like.execution.backends.batch_axis import (
    BatchAxis,
    BatchedTree,
    axis_size_for,
    batched_events,
    current_axis_size,
)
from pyprob_like.execution.backends.greenlets import new_greenlet, unwind
from pyprob_like.execution.backends.tape import BatchedEntry, BatchedStatement, BatchedTape
from pyprob_like.execution.batch import Batch, Simulator, run_forward
from pyprob_like.execution.covariates import rows_by_shape
from pyprob_like.execution.failures import failure_of
from pyprob_like.execution.interface import Answer, Assumption, Events, Executions, Failure, Limits, Restart, Round
from pyprob_like.global_generators import seeded_globals
from pyprob_like.primitives import Message
from pyprob_like.programs.running import program_runner
from pyprob_like.traces import COVARIATE, LOOP, OBSERVE, SAMPLE, TRY
from pyprob_like.traces.comparison import ACROSS_BATCH_SIZES, same_events

_NO_CULPRIT_REMEDY = (
    "That was in a call for {count:,} executions, and running them again in smaller calls did not show which. A "
    "vectorized simulator must keep its executions apart, and draw only through sample."
)
_OUT_OF_STEP_NOTICE = (
    "The executions of a vectorized simulator pass different numbers of data, so SMC cannot pause them together. It "
    "now gets a call for each execution, which is far slower."
)
#: The batch sizes with which shared arrays are looked for. An array that one of them hides is seen with the other.
_TRIAL_AXIS_SIZES = (23, 29)


class VectorizedCall:
    """One call of a vectorized simulator. It starts at once, and plays back the tape `entries`.

    After that, and after each `answer`, it is paused at the `pending` events, or has a `failure` or its `results`.
    With `wants_checkpoints`, its scans save their states.
    """

    def __init__(
        self,
        fn: Callable[[], Any],
        axis: BatchAxis,
        entries: Sequence[BatchedEntry] = (),
        wants_checkpoints: bool = False,
    ) -> None:
        self._fn, self.axis = fn, axis
        self.tape = BatchedTape(axis, entries, wants_checkpoints)
        self.pending: Events | None = None
        #: A failure with no `reason` is an `ObservationError`, which is to be raised as it is.
        self.failure: Failure | None = None
        self.results: list[Any] | None = None
        #: Where the call stopped following its tape. It is empty if the call followed all of it.
        self.diverged_at = ""
        self._pause = getcurrent().switch
        self._greenlet = new_greenlet(self._execute)
        context = self._greenlet.gr_context = contextvars.copy_context()
        context.run(primitives.controller.set, self._pause)
        context.run(primitives.scanner.set, self.tape.scan)
        context.run(primitives.repeater.set, self._rejection_loop)
        context.run(current_axis_size.set, axis.size)
        context.run(program_runner.set, None)
        context.run(noise.renew_noise)
        try:
            self._advance(self._greenlet.switch())
        except BaseException:
            self.close()
            raise

    def answer(self, reply: Array | None) -> None:
        """Record the reply to the pending statement, and run to the next one."""
        assert self.pending is not None
        self.tape.entries.append(BatchedStatement(self.tape.active, self.pending, reply))
        self._advance(self._play_next_reply())

    def close(self) -> None:
        unwind(self._greenlet)
        # The greenlet's context refers to this call, and a dead greenlet is not traced by the collector.
        self._greenlet = None

    def _advance(self, message: Message) -> None:
        """From this message on, reply from the tape for as long as the simulator repeats it."""
        tape = self.tape
        while (events := self._read(message)) is not None and tape.is_playing:
            entry = tape.entries[tape.position]
            if not isinstance(entry, BatchedStatement):
                break
            if not same_events(events, entry.events, entry.active, ACROSS_BATCH_SIZES, entry.reply):
                break
            message = self._play_next_reply()
        self.pending = events
        if tape.is_playing:
            self.diverged_at = "its end" if events is None else str(events.site)

    def _play_next_reply(self) -> Message:
        """Give the simulator the next reply on the tape, and return the message that follows."""
        reply = self.tape.entries[self.tape.position].reply
        self.tape.position += 1
        return self._greenlet.switch(None if reply is None else reply.copy())

    def _read(self, message: Message) -> Events | None:
        """Return the events of a statement. If the message ends the call, set `results` or `failure` instead."""
        head, _, value = message
        if head is messages.RETURNED:
            self.results = value
        elif head is messages.FAILED:
            self.failure = value
        else:
            try:
                return batched_events(message, self.axis)
            except ObservationError as error:
                self.failure = Failure("", error)
            except messages.MALFORMED as error:
                self.failure = messages.bad_argument(head, error)
        return None

    def _execute(self) -> Message:
        """Run the simulator, inside the call's greenlet, and return its last message."""
        try:
            return messages.RETURNED, (), self.axis.unstack(self._fn())
        except (Exception, SystemExit) as error:
            return messages.FAILED, (), failure_of(error)

    def _rejection_loop(self, draw: Callable[[], Any], accept: Callable[[Any], Any], prefix: str, sizes: Any) -> Any:
        """Run a marked rejection loop until every row has left it. Each row keeps the value of its last try."""
        tape = self.tape
        active_outside = tape.active
        last_tries: BatchedTree | None = None
        self._pause(((LOOP, prefix, None, False, None, ()), (), sizes))
        while tape.active.any():
            value = draw()
            accepted = detached(accept(value))
            if np.shape(accepted) != tape.active.shape:
                raise ValueError(f"accept must give one answer for each execution, not the shape {np.shape(accepted)}")
            this_try = BatchedTree.flatten(value, self.axis)
            if last_tries is None:
                last_tries = this_try
            else:
                last_tries.overwrite(tape.active, this_try)
            tries_again = self._pause(((TRY, prefix, None, False, None, ()), (), accepted.astype(bool)))
            tape.active = tape.active & tries_again
        assert last_tries is not None
        tape.active = active_outside
        return last_tries.unflatten()


class VectorizedExecutions:
    """The `Executions` that are the rows of one call. They all start at once, and move together.

    A row whose execution has ended stays in the arrays, and is given the values of a live row.

    Args:
        fn: The vectorized simulator.
        axis: The batch axis, which may be longer than the number of executions.
        shared_lengths: The lengths that the batch axis of a smaller call must not have.
        rng: Seeds the global generators until `close`.
        find_all_failures: Whether to find every execution that is at fault when the call raises, or only the first.
        checkpoint_scans: Whether a fork may start from the state of a scan.
    """

    def __init__(
        self,
        fn: Callable[[], Any],
        axis: BatchAxis,
        shared_lengths: Container[int],
        rng: np.random.Generator,
        find_all_failures: bool,
        checkpoint_scans: bool,
    ) -> None:
        self._fn, self._axis, self._shared_lengths = fn, axis, shared_lengths
        self._find_all_failures, self._checkpoint_scans = find_all_failures, checkpoint_scans
        self._wants_checkpoints = False
        #: The mask of the rows whose executions have started and not ended.
        self._live = np.zeros(axis.size, dtype=bool)
        #: The id of the execution in each row, and the row of each execution. They differ only after a split.
        self._ids = self._rows = np.arange(axis.size)
        #: The executions that wait for a later call because of a covariate's shape, each group with its tape.
        self._waiting: deque[tuple[Array, list[BatchedEntry]]] = deque()
        self._call: VectorizedCall | None = None
        #: Whether some fork has started from the state of a scan.
        self.skipped_scan_steps = False
        self._cleanup = ExitStack()
        self._cleanup.enter_context(seeded_globals(rng))

    def start(self, ids: Array) -> Round:
        assert self._call is None
        self._live[ids] = True
        self._call = VectorizedCall(self._fn, self._axis)
        return self._round_of(self._call)

    def resume(self, answers: Sequence[Answer]) -> Round:
        call = self._call
        if call is None or call.pending is None or not self._live.any():
            return self._start_waiting() if self._waiting else Round()
        if sum(len(events) for events, _ in answers) < np.count_nonzero(self._live & call.tape.active):
            if answers:
                raise Restart(Assumption.REENTRANT, _OUT_OF_STEP_NOTICE)
            return Round()
        kind = call.pending.site.kind
        if kind == TRY:
            reply = np.zeros(self._axis.size, dtype=bool)
        elif not answers:  # All executions that were still in a rejection loop have been killed.
            return self._round_of(self._call_again(self._live_rows()))
        elif kind == COVARIATE and len({*map(np.shape, (v for _, values in answers for v in values))}) > 1:
            return self._split(call, call.pending, answers)
        elif kind in (SAMPLE, OBSERVE, COVARIATE):
            reply = answers[0].values[:1].repeat(self._axis.size, axis=0)
        else:
            reply = None
        if reply is not None:
            for events, values in answers:
                reply[self._rows[events.ids]] = values
        call.answer(reply)
        return self._round_of(call)

    def fork(self, parents: Array, children: Array) -> int:
        if not len(parents):
            return 0
        assert self._call is not None
        pending = self._call.pending
        assert pending is not None
        self._wants_checkpoints = self._checkpoint_scans
        rows = self._live_rows()
        rows[children] = parents
        self._live[children] = True
        call = self._call_again(rows)
        paused = self._live & call.tape.active
        if call.pending is None or not same_events(call.pending, pending.take(rows), paused, ACROSS_BATCH_SIZES):
            raise ReplayError.at(pending.site)
        return 0 if call.tape.skipped_scan_steps else len(children)

    def kill(self, ids: Array) -> None:
        rows = self._rows[ids]
        self._live[rows[rows >= 0]] = False
        if any(np.isin(waiting, ids).any() for waiting, _ in self._waiting):  # Only a batch that ends kills those.
            self._waiting.clear()

    def close(self, hurry: bool = True) -> None:
        with self._cleanup:
            if self._call is not None:
                self._call.close()

    def _split(self, call: VectorizedCall, pending: Events, answers: Sequence[Answer]) -> Round:
        """Answer a covariate with values of several shapes, which one call cannot hold."""
        for events, answer in answers:
            for members, values in rows_by_shape(answer).values():
                padded = np.resize(np.arange(len(members)), axis_size_for(len(members), self._shared_lengths))
                rows = self._rows[events.ids[members[padded]]]
                statement = BatchedStatement(call.tape.active[rows], pending.take(rows), values[padded])
                self._waiting.append((events.ids[members], [*call.tape.entries_for(rows), statement]))
        return self._start_waiting()

    def _start_waiting(self) -> Round:
        """Replace the call with one for the next group of waiting executions."""
        assert self._call is not None
        self._call.close()
        ids, entries = self._waiting.popleft()
        self._axis = replace(self._axis, size=len(entries[-1].active))
        self._ids, self._rows = ids, np.full(len(self._rows), -1)
        self._rows[ids] = np.arange(len(ids))
        self._live = np.arange(self._axis.size) < len(ids)
        self._call = call = VectorizedCall(self._fn, self._axis, entries)
        if call.diverged_at:
            raise ReplayError.at(call.diverged_at)
        return self._round_of(call)

    def _live_rows(self) -> Array:
        """For each row, its own index if it is live, and otherwise that of the first live row."""
        return np.where(self._live, np.arange(len(self._live)), self._live.argmax())

    def _call_again(self, rows: Array) -> VectorizedCall:
        """Replace the call with a new one, whose row i repeats what row `rows[i]` has done."""
        assert self._call is not None
        self._call.close()
        entries = self._call.tape.entries_for(rows)
        self._call = call = VectorizedCall(self._fn, self._axis, entries, self._wants_checkpoints)
        self.skipped_scan_steps |= call.tape.skipped_scan_steps
        if call.diverged_at:
            raise ReplayError.at(call.diverged_at)
        return call

    def _round_of(self, call: VectorizedCall) -> Round:
        """Report what has become of the live executions, now that the call has paused or ended."""
        round_ = Round()
        if call.failure is not None:
            call = self._recover(call, call.failure, round_)
        rows = np.flatnonzero(self._live & call.tape.active)
        ids = self._ids[rows]
        if call.results is not None:
            results = call.results if len(rows) == len(call.results) else [call.results[i] for i in rows.tolist()]
            round_.returned = dict(zip(ids.tolist(), results, strict=True))
            self._live[:] = False
        elif call.pending is not None and len(ids):
            events = call.pending if len(ids) == len(call.pending) else call.pending.take(rows)
            round_.paused.append(replace(events, ids=ids))
        return round_

    def _recover(self, call: VectorizedCall, failure: Failure, round_: Round) -> VectorizedCall:
        """Add the executions that made the call fail to the round, and return a call that goes on without them."""
        ids = np.flatnonzero(self._live)
        with suppress(ReplayError):
            for culprit, its_failure in self._bisect_failures(call.tape, ids):
                if isinstance(its_failure.cause, ObservationError) and not its_failure.reason:
                    raise its_failure.cause
                round_.failed[int(self._ids[culprit])] = its_failure
                self._live[culprit] = False
                if not self._find_all_failures:
                    return call
            if not self._live.any():
                return call
            call = self._call_again(self._live_rows())
            if call.failure is None:
                return call
        # No set of executions explains the failure, so it ends them all.
        if not failure.reason and failure.cause is not None:
            raise failure.cause
        round_.failed = {int(self._ids[ids[0]]): failure._replace(remedy=_NO_CULPRIT_REMEDY.format(count=len(ids)))}
        self._live[:] = False
        return call

    def _bisect_failures(self, tape: BatchedTape, ids: Array) -> Iterator[tuple[int, Failure]]:
        """Yield each of `ids` that fails in a call of its own, by replaying halves of the groups that fail."""
        rows = np.resize(ids, axis_size_for(len(ids), self._shared_lengths))
        with closing(VectorizedCall(self._fn, BatchAxis(len(rows)), tape.entries_for(rows))) as call:
            if call.diverged_at:
                raise ReplayError.at(call.diverged_at)
            failure = call.failure
        if failure is not None and len(ids) == 1:
            yield int(ids[0]), failure
        elif failure is not None:
            for half in np.array_split(ids, 2):
                yield from self._bisect_failures(tape, half)


def find_shared_lengths(fn: Callable[[], Any], limits: Limits) -> frozenset[int]:
    """The lengths of the arrays that all executions share, from two calls with draws from the prior.

    Whatever goes wrong in those calls is left for the real work to report.
    """
    recorder = _SharedLengthRecorder(fn, limits)
    for size in _TRIAL_AXIS_SIZES:
        with suppress(Error), Batch(recorder, size, np.random.default_rng(0)) as batch:
            run_forward(batch)
    return frozenset(recorder.lengths)


class _SharedLengthRecorder(Simulator):
    """Runs a vectorized simulator, and collects the `lengths` of the shared arrays that it hands over."""

    def __init__(self, fn: Callable[[], Any], limits: Limits) -> None:
        self._fn = fn
        self.lengths: set[int] = set()
        self._set_policy("discard", limits)

    @property
    def runs_vectorized(self) -> bool:
        return True

    def open_executions(self, size: int, rng: np.random.Generator, forking: bool = False) -> Executions:
        axis = BatchAxis(size, self.lengths.add)
        return VectorizedExecutions(
            lambda: self._run(axis), axis, self.lengths, rng, find_all_failures=True, checkpoint_scans=False
        )

    def can_fork(self, size: int) -> bool:
        return False

    def _run(self, axis: BatchAxis) -> Any:
        """Call the simulator, and show the axis each state of its scans too, since a fork would split those."""
        scan = primitives.scanner.get()
        assert scan is not None

        def inspect(state: Any) -> Any:
            with suppress(Exception):
                BatchedTree.flatten(state, axis)
            return state

        def inspecting_scan(step: Callable[[Any, int], Any], state: Any, n: int) -> Any:
            return scan(lambda state, t: inspect(step(state, t)), state, n)

        primitives.scanner.set(inspecting_scan)
        return self._fn()
