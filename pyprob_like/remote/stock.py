"""The back end for PPX 1.0: one execution in each process, and a pool of processes in lockstep."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ArgumentError, ProtocolError
from pyprob_like.execution import Answer, Events, Failure, Round, messages
from pyprob_like.primitives import Message
from pyprob_like.remote import stock_codec
from pyprob_like.remote.interrupts import Shield
from pyprob_like.remote.link import Link, Lost
from pyprob_like.traces import SAMPLE, Site

if TYPE_CHECKING:
    from pyprob_like.remote.pool import Pool

_MOST_PREPARED, _LARGEST_PREPARED = 4096, 4096


@dataclass
class _Run:
    """A run that a process has begun. It outlives its execution if that is killed, because PPX cannot end it."""

    link: Link
    #: The last message, or None before the first.
    last: Message | None = None
    reply: bytes = b""


class StockExecutions:
    """Only a `Sample` needs the controller. Other messages are acknowledged at once, so both sides work on."""

    def __init__(self, pool: "Pool", rng: np.random.Generator) -> None:
        self._pool, self._rng = pool, np.random.default_rng(rng.integers(2**63))
        self._idle = deque(pool.links)
        self._runs: dict[int, _Run] = {}
        self._abandoned: list[_Run] = []
        self._unstarted: deque[int] = deque()
        self._prepared: dict[bytes, Events] = {}
        self._shield = Shield()

    def start(self, ids: Array) -> Round:
        self._unstarted.extend(ids.tolist())
        return self.resume([])

    def resume(self, answers: Sequence[Answer]) -> Round:
        if self._unstarted:
            self._free_abandoned()
        moved = []
        with self._shield:
            for events, values in answers:
                ids = events.ids.tolist()
                moved.extend(ids)
                if events.site.kind == SAMPLE:
                    for row, i in enumerate(ids):
                        self._runs[i].link.send(stock_codec.sample_result(values[row]))
            while self._unstarted and self._idle:
                moved.append(i := self._unstarted.popleft())
                self._runs[i] = _Run(self._idle.popleft())
                self._runs[i].link.send(stock_codec.RUN)
            sent = [self._advance(i) for i in moved]
        round_ = Round()
        if len(moved) == 1 and moved[0] in self._runs and sent[0][0] is not messages.FAILED:
            self._gather_one(moved[0], sent[0], round_)
        elif moved:
            messages.gather(np.array(moved), sent, round_)
        self._abandon(round_.failed)
        return round_

    def fork(self, parents: Array, children: Array) -> int:
        raise TypeError("PPX 1.0 has no fork.")

    def kill(self, ids: Array) -> None:
        if doomed := set(ids.tolist()) - self._runs.keys():
            self._unstarted = deque(i for i in self._unstarted if i not in doomed)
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
            self._shield.remove()
            self._pool.release()

    def _gather_one(self, i: int, message: Message, into: Round) -> None:
        """Checking and preparing a batch of one costs more than the round trip, and constant parameters are common."""
        reply, ids = self._runs[i].reply, np.array([i])
        if known := self._prepared.get(reply):
            into.paused.append(Events(known.site, ids, known.prior, known.values))
            return
        messages.gather(ids, [message], into)
        if into.paused and len(reply) <= _LARGEST_PREPARED and len(self._prepared) < _MOST_PREPARED:
            self._prepared[reply] = into.paused[0]

    def _abandon(self, ids: Iterable[int]) -> None:
        """Their processes are dealt with when next needed, so that an error does not wait for that."""
        self._abandoned.extend([self._runs.pop(i) for i in ids if i in self._runs])

    def _advance(self, i: int) -> Message:
        """An execution's next message."""
        run = self._runs[i]
        try:
            message = self._receive(run)
        except Lost as lost:
            if run.link.process or not lost.silent or self._pool.model.on_failure == "raise":
                run.link.close()
            where = f"after {Site(*run.last[0][:3])}" if run.last else "before its first statement"
            return messages.FAILED, (), Failure(f"{lost} {where}", output=lost.output)
        head = message[0]
        if head is messages.FAILED:
            return head, (), message[2]._replace(output=run.link.output())
        if head is messages.RETURNED:
            self._idle.append(self._runs.pop(i).link)
        elif head[0] != SAMPLE:
            run.link.send(stock_codec.ACKNOWLEDGEMENTS[head[0]])
        return message

    def _receive(self, run: _Run) -> Message:
        self._shield.let_through()
        if len(self._pool.links) == 1:
            run.link.poll_briefly()
        run.reply = run.link.receive(self._pool.model.timeout, self._shield.let_through)
        try:
            run.last = self._pool.decoder.decode(run.reply)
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
