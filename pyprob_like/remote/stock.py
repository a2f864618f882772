"""The back end for PPX 1.0: one execution in each process, and a pool of processes in lockstep."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ArgumentError, InferenceError, ProtocolError
from pyprob_like.execution import failures, messages
from pyprob_like.execution.interface import Answer, Failure, History, Round
from pyprob_like.primitives import Message
from pyprob_like.remote import stock_codec
from pyprob_like.remote.interrupts import Shield
from pyprob_like.remote.link import Link, Lost
from pyprob_like.traces import SAMPLE, Site

if TYPE_CHECKING:
    from pyprob_like.remote.pool import Pool


@dataclass
class _Run:
    """A run that a process has begun. It outlives its execution if that is killed, because PPX cannot end it."""

    link: Link
    #: The last message, or None before the first.
    last: Message | None = None


class StockExecutions:
    """Only a `Sample` needs the controller. Other messages are acknowledged at once, and queued."""

    def __init__(self, pool: "Pool", rng: np.random.Generator) -> None:
        self._pool, self._rng = pool, np.random.default_rng(rng.integers(2**63))
        self._idle = deque(pool.links)
        self._runs: dict[int, _Run] = {}
        self._abandoned: list[_Run] = []
        self._unstarted: deque[int] = deque()
        #: For each execution that has not ended for the controller, the messages that it has not been shown.
        self._queued: dict[int, deque[Message]] = {}
        self._shield = Shield()

    def start(self, ids: Array) -> Round:
        self._unstarted.extend(ids.tolist())
        return self.resume([])

    def resume(self, answers: Sequence[Answer]) -> Round:
        if self._unstarted:
            self._free_abandoned()
        moved, running = [], deque[int]()
        with self._shield:
            for events, values in answers:
                for i, value in zip(events.ids.tolist(), values, strict=True):
                    moved.append(i)
                    if not self._queued[i]:
                        self._runs[i].link.send(stock_codec.sample_result(value))
                        running.append(i)
            while self._unstarted and self._idle:
                i, link = self._unstarted.popleft(), self._idle.popleft()
                self._runs[i], self._queued[i] = _Run(link), deque()
                link.send(stock_codec.RUN)
                moved.append(i)
                running.append(i)
            while running:
                if self._advance(i := running.popleft()):
                    running.append(i)
        round_ = Round()
        if moved:
            messages.gather(np.array(moved), [self._queued[i].popleft() for i in moved], round_)
        if round_.returned or round_.failed:
            self._forget([*round_.returned, *round_.failed])
        return round_

    def fork(self, parents: Array, children: Array, history: History) -> None:
        if len(parents):
            raise InferenceError("A PPX 1.0 simulator runs one execution at a time, and cannot hold a copy of one.")

    def kill(self, ids: Array) -> None:
        doomed = set(ids.tolist())
        self._unstarted = deque(i for i in self._unstarted if i not in doomed)
        self._forget(list(doomed))

    def close(self) -> None:
        """Leave every process between runs. One that we launched is quicker to replace than to run to its end."""
        try:
            self._forget(list(self._runs))
            while self._abandoned:
                link = self._abandoned[-1].link
                if link.process or not self._finish(self._abandoned[-1]):
                    link.close()
                self._abandoned.pop()
        finally:
            for run in self._abandoned:
                run.link.close()
            self._shield.remove()
            self._pool.release()

    def _forget(self, ids: list[int]) -> None:
        for i in ids:
            self._queued.pop(i, None)
            if i in self._runs:
                self._abandoned.append(self._runs.pop(i))

    def _advance(self, i: int) -> bool:
        """Take an execution's next message. Returns whether another is on its way."""
        run, queue = self._runs[i], self._queued[i]
        try:
            message = self._receive(run)
        except Lost as lost:
            site = f"after {_site(run.last)}" if run.last else "before its first statement"
            queue.append((messages.FAILED, (), Failure(f"{lost} {site}", output=lost.output)))
            # Its process is dealt with when it is next needed, so that an error does not wait for that.
            if run.link.process or not lost.silent or self._pool.model.on_failure == "raise":
                run.link.close()
            self._abandoned.append(self._runs.pop(i))
            return False
        kind = message[0][0]
        if message[0] is messages.FAILED:
            message = (messages.FAILED, (), message[2]._replace(output=run.link.output()))
        queue.append(message)
        if kind in stock_codec.ACKNOWLEDGEMENTS:
            if len(queue) > self._pool.model.limits.events:
                queue.appendleft((messages.FAILED, (), failures.endless(_site(message), self._pool.model.limits)))
                return False
            run.link.send(stock_codec.ACKNOWLEDGEMENTS[kind])
            return True
        if kind != SAMPLE:
            self._idle.append(self._runs.pop(i).link)
        return False

    def _receive(self, run: _Run) -> Message:
        self._shield.let_through()
        reply = run.link.receive(self._pool.model.timeout, self._shield.let_through)
        try:
            run.last = self._pool.decoder.decode(reply)
        except ProtocolError as error:
            raise run.link.blame(error) from None
        return run.last

    def _free_abandoned(self) -> None:
        while self._abandoned:
            run = self._abandoned[-1]
            ready = self._finish(run) or self._pool.recover(run.link)
            self._abandoned.pop()
            if ready:
                self._idle.append(run.link)

    def _finish(self, run: _Run) -> bool:
        """Take a run to its end with draws from the prior. Returns whether its process is then ready for another."""
        link, model = run.link, self._pool.model
        if not link.is_open:
            return False
        link.extend_deadline()
        with self._shield:
            for _ in range(2 * model.limits.events):
                if link.awaiting:
                    try:
                        self._receive(run)
                    except (Lost, ProtocolError):
                        return False
                elif run.last is None or run.last[0] in (messages.RETURNED, messages.FAILED):
                    return True
                else:
                    link.send(self._any_answer(run.last))
        return False

    def _any_answer(self, message: Message) -> bytes:
        (kind, *_, family, names), params, _ = message
        if kind != SAMPLE:
            return stock_codec.ACKNOWLEDGEMENTS[kind]
        prior = family.stack(names, [params])
        try:
            return stock_codec.sample_result(prior.draw(self._rng)[0])
        except ArgumentError:
            return stock_codec.sample_result(np.zeros(prior.shape[1:]))


def _site(message: Message) -> Site:
    return Site(*message[0][:3])
