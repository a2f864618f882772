"""The back end for stock PPX 1.0: one execution in each process, and a pool of processes in lockstep.

PPX 1.0 cannot fork or kill a run. An execution that is killed therefore leaves an abandoned run in its process, which
must be finished with draws from the prior before the process can start another.
"""

import signal
import threading
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from types import FrameType
from typing import Any

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ArgumentError, ProtocolError
from pyprob_like.execution import Answer, Events, Failure, Round, messages
from pyprob_like.execution.failures import DISCARD_ADVICE
from pyprob_like.primitives import Message
from pyprob_like.remote import stock_codec
from pyprob_like.remote.link import ConnectionLost, Link
from pyprob_like.remote.pool import ConnectionPool
from pyprob_like.traces import SAMPLE, Site

#: Bounds on the cache of checked events: how many it holds, and the bytes in the message of each.
_MAX_CACHED_EVENTS = 4096
_MAX_CACHED_BYTES = 4096
_RESTART_ADVICE = (
    "launch it with restart=True (--restart), which gives each trace a fresh process. If it has a random generator of "
    "its own, seed that with {seed} in the command, or every trace will have the same noise."
)


@dataclass
class _ProcessRun:
    """A run that a process has begun. It outlives its execution if that is killed, because PPX cannot end it."""

    link: Link
    #: The last message from the process, or None before the first.
    last_message: Message | None = None
    #: The bytes from which that message was decoded.
    reply: bytes = b""


class StockExecutions:
    """The `Executions` of a batch on simulators that speak PPX 1.0.

    Only a `Sample` needs an answer from inference. Other messages are acknowledged at once, so that the simulator works
    on while the controller handles them.
    """

    has_costly_pauses = True

    def __init__(self, pool: ConnectionPool, rng: np.random.Generator) -> None:
        self._pool = pool
        self._rng = np.random.default_rng(rng.integers(2**63))
        self._idle_links = deque(pool.links)
        self._runs: dict[int, _ProcessRun] = {}
        self._abandoned: list[_ProcessRun] = []
        self._unstarted: deque[int] = deque()
        #: Events that have been checked, by the bytes of their message.
        self._events_cache: dict[bytes, Events] = {}
        self._interrupt_guard = _InterruptGuard()

    def start(self, ids: Array) -> Round:
        self._unstarted.extend(ids.tolist())
        return self.resume([])

    def resume(self, answers: Sequence[Answer]) -> Round:
        if self._unstarted:
            self._free_abandoned()
        moved = []
        with self._interrupt_guard:
            for events, values in answers:
                ids = events.ids.tolist()
                moved.extend(ids)
                if events.site.kind == SAMPLE:
                    for row, i in enumerate(ids):
                        self._runs[i].link.send(stock_codec.sample_result(values[row]))
            while self._unstarted and (link := self._take_link()):
                i = self._unstarted.popleft()
                moved.append(i)
                self._runs[i] = _ProcessRun(link)
                self._runs[i].link.send(stock_codec.RUN)
            received = [self._advance(i) for i in moved]
        round_ = Round()
        if len(moved) == 1 and moved[0] in self._runs and received[0][0] is not messages.FAILED:
            self._gather_one(moved[0], received[0], round_)
        elif moved:
            messages.gather(np.array(moved), received, round_)
        self._abandon(round_.failed)
        return round_

    def fork(self, parents: Array, children: Array) -> int:
        raise TypeError("PPX 1.0 has no fork.")

    def kill(self, ids: Array) -> None:
        if not_running := set(ids.tolist()) - self._runs.keys():
            self._unstarted = deque(i for i in self._unstarted if i not in not_running)
        self._abandon(ids.tolist())

    def close(self, hurry: bool = True) -> None:
        """Leave every process between runs. In a hurry, one that we launched is stopped and not run to its end."""
        try:
            self._abandon(list(self._runs))
            while self._abandoned:
                link = self._abandoned[-1].link
                if (hurry and link.process) or not self._finish(self._abandoned[-1]):
                    link.close()
                self._abandoned.pop()
        finally:
            for run in self._abandoned:
                run.link.close()
            self._interrupt_guard.uninstall()
            self._pool.release()

    def _take_link(self) -> Link | None:
        """A link on which the first of the unstarted executions can run, or None if it must wait."""
        return self._idle_links.popleft() if self._idle_links else None

    def _give_back(self, link: Link) -> None:
        """Make a link whose run has returned available to another execution."""
        self._idle_links.append(link)

    def _gather_one(self, i: int, message: Message, round_: Round) -> None:
        """Add a lone execution's message to a round, reusing the events of an identical earlier message.

        Checking and preparing a batch of one costs more than the round trip, and constant parameters are common.
        """
        reply, ids = self._runs[i].reply, np.array([i])
        if cached := self._events_cache.get(reply):
            round_.paused.append(Events(cached.site, ids, cached.prior, cached.values))
            return
        messages.gather(ids, [message], round_)
        if round_.paused and len(reply) <= _MAX_CACHED_BYTES and len(self._events_cache) < _MAX_CACHED_EVENTS:
            self._events_cache[reply] = round_.paused[0]

    def _abandon(self, ids: Iterable[int]) -> None:
        """Set these executions' runs aside until their processes are needed, so that an error need not wait."""
        self._abandoned.extend([self._runs.pop(i) for i in ids if i in self._runs])

    def _advance(self, i: int) -> Message:
        """Return an execution's next message, and acknowledge it if it needs no value. A lost process is a failure."""
        run = self._runs[i]
        is_first_message = run.last_message is None
        try:
            message = self._receive(run)
        except ConnectionLost as lost:
            if run.link.process or not lost.timed_out or self._pool.settings.on_failure == "raise":
                run.link.close()
            where = f"after {Site(*run.last_message[0][:3])}" if run.last_message else "before its first statement"
            failure = Failure(f"{lost} {where}", output=lost.output, advice=lost.advice)
            return self._failed(run.link, failure, is_first_message)
        head = message[0]
        if head is messages.FAILED:
            return self._failed(run.link, message[2]._replace(output=run.link.output()), is_first_message)
        if head is messages.RETURNED:
            self._give_back(self._runs.pop(i).link)
        elif head[0] != SAMPLE:
            run.link.send(stock_codec.ACKNOWLEDGEMENTS[head[0]])
        return message

    def _failed(self, link: Link, failure: Failure, before_any_draw: bool) -> Message:
        """Return the message for a failure. One that is due to the process's earlier runs must not be discarded.

        Weight zero would say that its draws are impossible, and would lower the evidence.
        """
        age, runs = link.completed_runs, self._pool.runs_by_age
        if link.endpoint.command:
            runs.failures[age] += 1
            is_second_run = age == 1 and runs.oldest_returned == 0
            if runs.always_fails_at(age) or (is_second_run and before_any_draw):
                finding = f"No process of this program has got through its run number {age + 1:,}"
                failure = failure._replace(remedy=f"{finding}, so {_RESTART_ADVICE}")
            elif is_second_run:
                doubt = "This was the second run of its process. If the program can run only once,"
                failure = failure._replace(advice=f"{doubt} {_RESTART_ADVICE} Otherwise: {DISCARD_ADVICE}")
        return messages.FAILED, (), failure

    def _receive(self, run: _ProcessRun) -> Message:
        """Wait for a run's next message and decode it. Ctrl-C gets through while waiting."""
        self._interrupt_guard.deliver_pending()
        if len(self._pool.links) == 1:
            run.link.poll_briefly()
        run.reply = run.link.receive(self._pool.settings.timeout, self._interrupt_guard.deliver_pending)
        try:
            run.last_message = self._pool.decoder.decode(run.reply)
        except ProtocolError as error:
            raise run.link.attribute_error(error) from None
        if run.last_message[0] is messages.RETURNED:
            self._pool.runs_by_age.add_return(run.link.completed_runs)
            run.link.completed_runs += 1
        return run.last_message

    def _free_abandoned(self) -> None:
        """Make the processes of abandoned runs idle, by finishing each run or else by reopening its link."""
        while self._abandoned:
            run = self._abandoned[-1]
            ready = self._finish(run) or self._pool.recover(run.link)
            self._abandoned.pop()
            if ready:
                self._idle_links.append(run.link)

    def _finish(self, run: _ProcessRun) -> bool:
        """Take a run to its end with draws from the prior. Returns whether its process is then ready for another."""
        link = run.link
        if not link.is_open:
            return False
        link.extend_deadline()
        with self._interrupt_guard:
            for _ in range(2 * self._pool.settings.limits.events):
                if link.awaiting_reply:
                    try:
                        self._receive(run)
                    except (ConnectionLost, ProtocolError):
                        return False
                elif run.last_message is None or run.last_message[0] in (messages.RETURNED, messages.FAILED):
                    return True
                else:
                    link.send(self._answer_from_prior(run.last_message))
        return False

    def _answer_from_prior(self, message: Message) -> bytes:
        """Answer a message of an abandoned run. A draw whose parameters are invalid gets zeros."""
        (kind, *_, family, names), params, _ = message
        if kind != SAMPLE:
            return stock_codec.ACKNOWLEDGEMENTS[kind]
        prior = family.stack(names, [params])
        try:
            return stock_codec.sample_result(prior.draw(self._rng)[0])
        except ArgumentError:
            return stock_codec.sample_result(np.zeros(prior.shape[1:]))


class _InterruptGuard:
    """Defers Ctrl-C: within `with guard:`, SIGINT waits for `deliver_pending` or for the end of the block.

    A stock simulator exits if it gets the wrong answer, so the controller must always know exactly what it has asked.
    The signal handler is installed from construction until `uninstall`, and only in the main thread.
    """

    def __init__(self) -> None:
        self._deferring = self._pending = False
        self._previous_handler: Any = signal.getsignal(signal.SIGINT)
        self._installed = callable(self._previous_handler) and threading.current_thread() is threading.main_thread()
        if self._installed:
            signal.signal(signal.SIGINT, self._handle)

    def __enter__(self) -> None:
        self._deferring = True

    def __exit__(self, *exception: object) -> None:
        self._deferring = False
        self.deliver_pending()

    def deliver_pending(self) -> None:
        if self._pending:
            self._pending = False
            self._previous_handler(signal.SIGINT, None)

    def uninstall(self) -> None:
        if self._installed:
            signal.signal(signal.SIGINT, self._previous_handler)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self._pending = True
        if not self._deferring:
            self.deliver_pending()
