"""The back end for the batch extension: many executions in each process."""

import math
import secrets
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ProtocolError, SimulatorError, warn
from pyprob_like.execution import Answer, Assumption, Failure, Restart, Round
from pyprob_like.remote import wire
from pyprob_like.remote.backlog import Backlog, grouped
from pyprob_like.remote.batch_codec import FAILURE, Commands, Report
from pyprob_like.remote.link import Link, Lost

if TYPE_CHECKING:
    from pyprob_like.remote.pool import Pool

#: A simulator that can time its own executions out gets this much longer, to do so and say so.
_GRACE = 1.0
_NOWHERE = -1
_NONE = np.zeros(0, dtype=np.int64)


@dataclass
class _Session:
    """One batch's dealings with one process."""

    link: Link
    token: int = 0
    #: The last report, which says what the process can do. None until the session is open.
    report: Report | None = None
    #: The backlog's number for each site that the process has declared.
    sites: Array = field(default_factory=lambda: _NONE)
    #: Executions to kill before the next commands.
    doomed: list[int] = field(default_factory=list)
    #: How often in a row the process was lost while the session was being opened.
    false_starts: int = 0


class MultiplexedExecutions:
    """Each round is one exchange with every process that has work, and its outcome does not depend on their timing.

    With `overlaps`, the executions move in two halves: the simulator runs one while the controller answers the other.
    """

    def __init__(self, pool: "Pool", size: int, rng: np.random.Generator, overlaps: bool) -> None:
        self._pool, self._model, self._size = pool, pool.model, size
        self._rng = np.random.default_rng(rng.integers(2**63))
        self._seeds = self._new_seeds(size)
        self._sessions = [_Session(link) for link in pool.links]
        self._backlog = Backlog(size)
        self._unstarted = _NONE
        #: For each execution: the process that started it, the one that still holds it, and whether it is running.
        self._origin, self._holder = np.full(size, _NOWHERE), np.full(size, _NOWHERE)
        self._running = np.zeros(size, dtype=bool)
        self._lost: dict[int, Failure] = {}
        self._overlaps = overlaps
        #: The executions that were set running and have not been shown since, and for each process that has yet to
        #: report, until when it may.
        self._ahead, self._deadlines = _NONE, dict[int, float]()

    def start(self, ids: Array) -> Round:
        self._unstarted = np.concatenate([self._unstarted, ids])
        return self.resume([])

    def resume(self, answers: Sequence[Answer]) -> Round:
        self._send_kills()
        commands: dict[int, Commands] = {}
        sent, ready = [self._assign_starts(commands) if len(self._unstarted) else _NONE], [_NONE]
        for events, values in answers:
            ids = events.ids
            waiting = self._backlog.front[ids] == self._backlog.back[ids]
            self._backlog.front[ids] += 1
            ready.append(ids[~waiting])
            if np.count_nonzero(waiting):
                sent.append(ids[waiting])
                for index, rows in self._by_holder(ids, waiting):
                    own = commands.setdefault(index, Commands(self._sessions[index].token))
                    own.resume = np.concatenate([own.resume, ids[rows]])
                    own.values = np.concatenate([own.values, values[rows].ravel()])
        ids = np.concatenate(ready)
        if commands or not len(ids):
            ids = self._swap(commands, np.concatenate(sent), ids)
        round_, self._lost = Round(failed=self._lost), {}
        self._backlog.show(ids[~np.isin(ids, list(round_.failed))] if round_.failed else ids, round_)
        return round_

    def _swap(self, commands: dict[int, Commands], sent: Array, ready: Array) -> Array:
        """Set some executions running. Returns all that can be shown: those too, unless they are left to run."""
        self._send(commands)
        ready, self._ahead = np.concatenate([ready, self._ahead]), _NONE
        # A few are waited for, because one that is advanced alone must come back at once.
        if self._overlaps and 8 * len(sent) >= self._size and (len(ready) or len(self._unstarted)):
            self._ahead = sent
            return ready
        self._collect()
        return np.concatenate([ready, sent])

    def can_fork(self) -> bool:
        """A copy stays in its parent's process, so each must have room for all."""
        self._open_sessions()
        return all(
            session.report.forks and self._room(index) >= self._size
            for index, session in enumerate(self._sessions)
            if session.report is not None
        )

    def fork(self, parents: Array, children: Array) -> int:
        self._send_kills()
        seeds = self._new_seeds(len(parents))
        commands = {
            index: Commands(
                self._sessions[index].token,
                fork_parents=parents[rows],
                fork_children=children[rows],
                fork_seeds=seeds[rows],
            )
            for index, rows in self._by_holder(parents, self._holder[parents] != _NOWHERE)
        }
        for column in (self._origin, self._holder, self._backlog.front, self._backlog.back):
            column[children] = column[parents]
        self._exchange(commands)
        return 0

    def kill(self, ids: Array) -> None:
        if (unshown := np.isin(self._ahead, ids)).any():
            self._collect()
            self._ahead = self._ahead[~unshown]
        for index, rows in self._by_holder(ids, self._holder[ids] != _NOWHERE):
            self._sessions[index].doomed.extend(ids[rows].tolist())
        self._holder[ids] = _NOWHERE
        self._backlog.clear(ids)
        self._unstarted = self._unstarted[~np.isin(self._unstarted, ids)]

    def audit(self, ids: Array, log_weights: Array) -> None:
        """Have the processes that can check for shared state do so, on executions that have ended."""
        commands = {
            index: Commands(session.token, audit=ids[own], log_weights=log_weights[own])
            for index, session in enumerate(self._sessions)
            if session.report is not None and session.report.audits and (own := self._origin[ids] == index).any()
        }
        if commands:
            self._send_kills()
        self._exchange(commands)

    def close(self, hurry: bool = True) -> None:
        """A new session ends whatever executions the old one still has."""
        try:
            for index, session in enumerate(self._sessions):
                link = session.link
                if link.is_open and (session.doomed or link.awaiting or (self._holder == index).any()):
                    if link.process and link.awaiting:
                        link.close()
                        continue
                    link.send(self._opening(session).encode())
                    with suppress(Lost):
                        link.receive(_GRACE)
        finally:
            self._pool.release()

    def _send_kills(self) -> None:
        """On their own, so that if one crashes its process, no other execution gets the blame."""
        if not any(session.doomed for session in self._sessions):
            return
        self._collect()
        commands = {}
        for index, session in enumerate(self._sessions):
            if session.doomed:
                commands[index], session.doomed = Commands(session.token, kill=np.array(session.doomed)), []
        self._exchange(commands)

    def _new_seeds(self, count: int) -> Array:
        return self._rng.integers(2**64, size=count, dtype=np.uint64)

    def _by_holder(self, ids: Array, chosen: Array) -> list[tuple[int, Array | slice]]:
        """For each process, the chosen rows of `ids` that it holds."""
        holders = np.where(chosen, self._holder[ids], _NOWHERE)
        return [(index, rows) for index, rows in grouped(holders) if index != _NOWHERE]

    def _room(self, index: int) -> int:
        report = self._sessions[index].report
        capacity = 0 if report is None else 1 if self._model.isolated else report.capacity
        return capacity - int(np.count_nonzero(self._holder == index))

    def _opening(self, session: _Session) -> Commands:
        session.token, session.sites, session.doomed = secrets.randbits(32), _NONE, []
        return Commands(session.token, self._size, self._model.timeout, min(self._model.limits.events, 2**32 - 1))

    def _open_sessions(self) -> None:
        self._exchange(
            {
                index: self._opening(session)
                for index, session in enumerate(self._sessions)
                if session.report is None and session.link in self._pool.links
                if session.link.is_open or self._pool.recover(session.link)
            }
        )
        if any(own.false_starts and own.link in self._pool.links for own in self._sessions):
            self._open_sessions()

    def _assign_starts(self, commands: dict[int, Commands]) -> Array:
        """Share out as many new executions as there is room for, first opening the sessions that are not open."""
        self._open_sessions()
        wanted = min(len(self._unstarted), math.ceil(self._size / 2) if self._overlaps else self._size)
        rooms = [min(self._room(index), wanted) for index in range(len(self._sessions))]
        # Dealt like cards: a first execution to every process with room, then a second, and so on.
        turns = np.concatenate([np.arange(room) for room in rooms])
        takers = np.repeat(np.arange(len(rooms)), rooms)[np.argsort(turns, kind="stable")][:wanted]
        ids, self._unstarted = np.split(self._unstarted, [len(takers)])
        self._origin[ids] = self._holder[ids] = takers
        for index, rows in self._by_holder(ids, takers >= 0):
            commands[index] = Commands(self._sessions[index].token, start=ids[rows], seeds=self._seeds[ids[rows]])
        return ids

    def _exchange(self, commands: dict[int, Commands]) -> None:
        """Send commands, and take reports until every execution that they set running has paused or ended."""
        self._send(commands)
        self._collect()

    def _send(self, commands: dict[int, Commands]) -> None:
        self._collect()
        deadlines = self._deadlines
        for index, own in commands.items():
            session = self._sessions[index]
            self._running[own.start] = self._running[own.resume] = True
            session.link.send(own.encode())
            # An audit replays whole executions, and has no time limit.
            deadlines[index] = math.inf if len(own.audit) else time.monotonic() + self._model.timeout + _GRACE

    def _collect(self) -> None:
        deadlines, self._deadlines = self._deadlines, {}
        while deadlines:
            for index, deadline in list(deadlines.items()):
                session, link = self._sessions[index], self._sessions[index].link
                try:
                    reply = link.receive(self._model.timeout + _GRACE if deadline < math.inf else math.inf)
                    if self._take(index, reply):
                        deadlines[index] = time.monotonic() + self._model.timeout + _GRACE
                    elif time.monotonic() > deadline and self._is_running(index):
                        raise Lost("timed out", link.output(), silent=True)
                except Lost as lost:
                    self._lose(index, lost)
                if self._is_running(index):
                    link.send(Commands(session.token).encode())
                else:
                    del deadlines[index]

    def _is_running(self, index: int) -> bool:
        return bool(np.count_nonzero(self._running & (self._holder == index)))

    def _take(self, index: int, reply: bytes) -> bool:
        """Queue a report's events. Returns whether it had any."""
        session = self._sessions[index]
        with session.link.blaming():
            with wire.reading(reply, self._model.limits) as reader:
                report = Report.read(reader)
            if report.interference and not self._model.isolated:
                raise Restart(Assumption.REENTRANT, report.interference)
            if error := report.error or report.interference:
                raise SimulatorError(f"The simulator {self._model.name} gave up: {error}{session.link.output()}")
            if not report.capacity:
                raise ProtocolError("a report with a capacity of zero")
            session.report, session.false_starts = report, 0
            if report.notice and report.notice not in self._pool.notices:
                self._pool.notices.add(report.notice)
                warn(f"The simulator {self._model.name} reports that {report.notice}", from_simulator=True)
            if report.sites:
                session.sites = np.concatenate([session.sites, self._backlog.intern(report.sites)])
            has_failures = report.texts and any(layout.kind == FAILURE for layout in self._backlog.layouts)
            output = session.link.output() if has_failures else ""
            ids, ended = self._backlog.add(report, session.sites, self._running & (self._holder == index), output)
        self._running[ids] = False
        self._holder[ids[ended]] = _NOWHERE
        return bool(len(ids))

    def _lose(self, index: int, lost: Lost) -> None:
        """A whole process is gone. That is one execution's failure only if it held no other."""
        session, held = self._sessions[index], np.flatnonzero(self._holder == index)
        running = held[self._running[held]].tolist()
        sites = dict.fromkeys(str(site) for i in running if (site := self._backlog.last_site(i)))
        session.link.close()
        opened, session.report = session.report is not None, None
        reason = f"timed out after {self._model.timeout:g} s" if lost.silent else str(lost)
        reason += f" after {' or '.join(list(sites)[:3])}" if sites else ""
        self._holder[held], self._running[held] = _NOWHERE, False
        self._backlog.clear(held)
        self._ahead = self._ahead[~np.isin(self._ahead, held)]
        session.false_starts += not opened
        if not len(held) and (opened or (session.false_starts == 1 and self._model.on_failure == "discard")):
            return
        if len(held) == len(running) == 1:
            self._lost[running[0]] = Failure(reason, output=lost.output)
            return
        account = f"The simulator {self._model.name} {reason}, with {len(held):,} executions under way in its process."
        if self._model.on_failure == "raise" or self._model.isolated or not opened:
            raise SimulatorError(
                f"{account} To find the one at fault, use forked executions or reentrant=False.{lost.output}"
            )
        raise Restart(
            Assumption.REENTRANT,
            f"{account} Discarding them all would bias the result, so the work starts over with one execution at a "
            "time in each process, which is slower. Forked executions would contain a failure at full speed.",
            may_be_transient=True,
        )
