"""The back end for the batch extension: many executions in each process.

A batch opens a session with every process of the pool, and shares its executions out among them. In each round the
controller sends `Commands` to the processes that have work, and takes their reports until every execution that it set
running has paused or ended. The events wait in a `Backlog`, from which rounds are built in order of id, so that no
result depends on the processes' timing.

Throughout, `index` is the position of a process in the list of sessions, and `commands` maps it to its message.
"""

import math
import secrets
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from pyprob_like.arrays import Array, in_every_element
from pyprob_like.errors import ProtocolError, SimulatorError, warn
from pyprob_like.execution import Answer, Assumption, Events, Failure, Forecast, Restart, Round, is_foreseeable
from pyprob_like.remote import wire
from pyprob_like.remote.backlog import Backlog, group_rows
from pyprob_like.remote.batch_codec import FAILURE, OWN_GENERATOR, Commands, Report
from pyprob_like.remote.covariates import write_answers
from pyprob_like.remote.foreseen import write_foreseen
from pyprob_like.remote.link import ConnectionLost, Link
from pyprob_like.remote.pool import ConnectionPool
from pyprob_like.traces import COVARIATE

#: A simulator that can time its own executions out gets this much longer, to do so and report it.
_GRACE_SECONDS = 1.0
#: Stands for the index of a process, where an execution is in none.
_NO_PROCESS = -1
_NO_IDS = np.zeros(0, dtype=np.int64)


@dataclass
class _ControllerSession:
    """What the controller knows of one batch's session with one process."""

    link: Link
    #: A random number in every message, by which the process tells this session from any other.
    token: int = 0
    #: The last report, which says what the process can do. None until the session is open.
    report: Report | None = None
    #: The backlog's layout id for each site that the process has declared.
    layout_ids: Array = field(default_factory=lambda: _NO_IDS)
    #: Executions to kill before the next commands.
    pending_kills: list[int] = field(default_factory=list)
    #: How often in a row the process was lost while the session was being opened.
    failed_openings: int = 0


class MultiplexedExecutions:
    """The `Executions` of a batch on simulators that speak the batch extension.

    With `overlaps`, the executions move in two halves: the simulator runs one while the controller answers the other.
    """

    def __init__(self, pool: ConnectionPool, size: int, rng: np.random.Generator, overlaps: bool) -> None:
        self._pool = pool
        self._settings = pool.settings
        self._size = size
        self._rng = np.random.default_rng(rng.integers(2**63))
        self._seeds = self._new_seeds(size)
        self._sessions = [_ControllerSession(link) for link in pool.links]
        self._backlog = Backlog(size)
        self._unstarted = _NO_IDS
        #: For each execution, the process that started it. That is kept after it ends, for the audit.
        self._origin = np.full(size, _NO_PROCESS)
        #: For each execution, the process that holds it now.
        self._holder = np.full(size, _NO_PROCESS)
        #: For each execution, whether it was started or resumed and has not yet reported.
        self._running = np.zeros(size, dtype=bool)
        #: The executions that were lost with their process, for the next round to report.
        self._lost: dict[int, Failure] = {}
        self._overlaps = overlaps
        #: The executions that were left running while the controller answers others. A later round delivers them.
        self._in_flight = _NO_IDS
        #: For each process that has yet to report, the time by which it must.
        self._deadlines: dict[int, float] = {}
        #: What is foreseen of the executions that start next, and how many foreseeable statements each has passed.
        self._forecast, self._positions = Forecast(), np.zeros(size, dtype=np.int64)

    @property
    def has_costly_pauses(self) -> bool:
        """Whether the executions are processes of their own, or run one at a time in each."""
        self._open_sessions()
        reports = [session.report for session in self._sessions if session.report is not None]
        return self._settings.isolated or all(report.takes_foreseen or report.capacity == 1 for report in reports)

    def set_forecast(self, forecast: Forecast) -> None:
        # A process may wait at a foreseen draw all the same. Only without overlap does that change no round.
        self._forecast, self._overlaps = forecast, False

    def start(self, ids: Array) -> Round:
        self._unstarted = np.concatenate([self._unstarted, ids])
        return self.resume([])

    def resume(self, answers: Sequence[Answer]) -> Round:
        self._send_kills()
        commands: dict[int, Commands] = {}
        # An answer goes to the process only if its execution waits there. Otherwise the next event is already queued.
        sent = [self._assign_starts(commands) if len(self._unstarted) else _NO_IDS]
        ready = [_NO_IDS]
        for events, values in answers:
            ids = events.ids
            waiting = self._backlog.front[ids] == self._backlog.back[ids]
            self._backlog.front[ids] += 1
            ready.append(ids[~waiting])
            if self._forecast.draws and is_foreseeable(events.site):
                if events.site.control:
                    self._check_taken(events, values, ~waiting)
                self._positions[ids] += 1
            if np.count_nonzero(waiting):
                sent.append(ids[waiting])
                for index, rows in self._rows_by_holder(ids, waiting):
                    message = commands.setdefault(index, Commands(self._sessions[index].token))
                    message.resume = np.concatenate([message.resume, ids[rows]])
                    numbers = values[rows]
                    if events.site.kind == COVARIATE:
                        numbers = write_answers(events.take(np.arange(len(ids))[rows]), numbers, message.texts)
                    message.values = np.concatenate([message.values, numbers.ravel()])
        ids = np.concatenate(ready)
        if commands or not len(ids):
            ids = self._dispatch(commands, np.concatenate(sent), ids)
        round_ = Round(failed=self._lost)
        self._lost = {}
        self._backlog.deliver(ids[~np.isin(ids, list(round_.failed))] if round_.failed else ids, round_)
        return round_

    def _check_taken(self, events: Events, values: Array, has_passed: Array) -> None:
        """Raise unless each execution that has passed its draw took the value that it is now answered with."""
        if np.count_nonzero(has_passed):
            foreseen = self._forecast.match_draws(events, self._positions[events.ids])
            if foreseen is None or not (foreseen[0] & in_every_element(foreseen[1] == values))[has_passed].all():
                raise ProtocolError(
                    f"The simulator {self._settings.name} passed {events.site}, which was not foreseen."
                )

    def _dispatch(self, commands: dict[int, Commands], sent: Array, ready: Array) -> Array:
        """Send the commands that set the executions `sent` running, and return those that have an event to deliver.

        They are those that were `ready`, those that were in flight, and `sent` too unless it is left in flight.
        """
        self._send(commands)
        ready = np.concatenate([ready, self._in_flight])
        self._in_flight = _NO_IDS
        # If `sent` is under an eighth of the batch, it is waited for: an execution that is advanced alone must come
        # back in the same round.
        if self._overlaps and 8 * len(sent) >= self._size and (len(ready) or len(self._unstarted)):
            self._in_flight = sent
            return ready
        self._collect()
        return np.concatenate([ready, sent])

    def can_fork(self) -> bool:
        """Whether every process can fork and has room for the whole batch, as a copy stays in its parent's process."""
        self._open_sessions()
        return all(
            session.report.forks and self._free_capacity(index) >= self._size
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
            for index, rows in self._rows_by_holder(parents, self._holder[parents] != _NO_PROCESS)
        }
        for column in (self._origin, self._holder, self._backlog.front, self._backlog.back):
            column[children] = column[parents]
        self._exchange(commands)
        return 0

    def kill(self, ids: Array) -> None:
        if (killed_in_flight := np.isin(self._in_flight, ids)).any():
            self._collect()
            self._in_flight = self._in_flight[~killed_in_flight]
        for index, rows in self._rows_by_holder(ids, self._holder[ids] != _NO_PROCESS):
            self._sessions[index].pending_kills.extend(ids[rows].tolist())
        self._holder[ids] = _NO_PROCESS
        self._backlog.clear(ids)
        self._unstarted = self._unstarted[~np.isin(self._unstarted, ids)]

    def audit(self, ids: Array, log_weights: Array) -> None:
        """Have the processes that are able to audit check these ended executions for shared state."""
        commands = {}
        for index, session in enumerate(self._sessions):
            started_here = self._origin[ids] == index
            if session.report is not None and session.report.audits and started_here.any():
                commands[index] = Commands(
                    session.token, audit=ids[started_here], log_weights=log_weights[started_here]
                )
        if commands:
            self._send_kills()
        self._exchange(commands)

    def close(self, hurry: bool = True) -> None:
        """End the remaining executions, and release the pool.

        Opening a new session ends the executions of the old one. A launched process that is still busy is stopped.
        """
        try:
            for index, session in enumerate(self._sessions):
                link = session.link
                if link.is_open and (session.pending_kills or link.awaiting_reply or (self._holder == index).any()):
                    if link.process and link.awaiting_reply:
                        link.close()
                        continue
                    link.send(self._restart_session(session).encode())
                    with suppress(ConnectionLost):
                        link.receive(_GRACE_SECONDS)
        finally:
            self._pool.release()

    def _send_kills(self) -> None:
        """Send the pending kills alone, so that if one crashes its process, no other execution gets the blame."""
        if not any(session.pending_kills for session in self._sessions):
            return
        self._collect()
        commands = {}
        for index, session in enumerate(self._sessions):
            if session.pending_kills:
                commands[index] = Commands(session.token, kill=np.array(session.pending_kills))
                session.pending_kills = []
        self._exchange(commands)

    def _new_seeds(self, count: int) -> Array:
        return self._rng.integers(2**64, size=count, dtype=np.uint64)

    def _rows_by_holder(self, ids: Array, chosen: Array) -> list[tuple[int, Array | slice]]:
        """Group the rows of `ids` that the mask `chosen` selects by the process that holds them."""
        holders = np.where(chosen, self._holder[ids], _NO_PROCESS)
        return [(index, rows) for index, rows in group_rows(holders) if index != _NO_PROCESS]

    def _free_capacity(self, index: int) -> int:
        """Return how many more executions a process can take."""
        report = self._sessions[index].report
        capacity = 0 if report is None else 1 if self._settings.isolated else report.capacity
        return capacity - int(np.count_nonzero(self._holder == index))

    def _restart_session(self, session: _ControllerSession) -> Commands:
        """Reset a session under a new token, and return the commands that open it in the process."""
        session.token = secrets.randbits(32)
        session.layout_ids = _NO_IDS
        session.pending_kills = []
        return Commands(session.token, self._size, self._settings.timeout, min(self._settings.limits.events, 2**32 - 1))

    def _open_sessions(self) -> None:
        """Open every session that is not open, first recovering its link if that is closed."""
        self._exchange(
            {
                index: self._restart_session(session)
                for index, session in enumerate(self._sessions)
                if session.report is None and session.link in self._pool.links
                if session.link.is_open or self._pool.recover(session.link)
            }
        )
        if any(session.failed_openings and session.link in self._pool.links for session in self._sessions):
            self._open_sessions()

    def _assign_starts(self, commands: dict[int, Commands]) -> Array:
        """Add to `commands` as many new executions as there is room for, and return their ids."""
        self._open_sessions()
        wanted = min(len(self._unstarted), math.ceil(self._size / 2) if self._overlaps else self._size)
        capacities = [min(self._free_capacity(index), wanted) for index in range(len(self._sessions))]
        # Dealt like cards: a first execution to every process with room, then a second, and so on.
        slots = np.concatenate([np.arange(capacity) for capacity in capacities])
        holders = np.repeat(np.arange(len(capacities)), capacities)[np.argsort(slots, kind="stable")][:wanted]
        ids, self._unstarted = np.split(self._unstarted, [len(holders)])
        self._origin[ids] = self._holder[ids] = holders
        for index, rows in self._rows_by_holder(ids, holders >= 0):
            session = self._sessions[index]
            commands[index] = Commands(session.token, start=ids[rows], seeds=self._seeds[ids[rows]])
            if self._forecast.draws and session.report is not None and session.report.takes_foreseen:
                write_foreseen(commands[index], self._forecast, self._backlog, session.layout_ids)
        return ids

    def _exchange(self, commands: dict[int, Commands]) -> None:
        """Send commands, and take reports until every execution that they set running has paused or ended."""
        self._send(commands)
        self._collect()

    def _send(self, commands: dict[int, Commands]) -> None:
        """Send commands without waiting for their reports, after collecting any that are still due."""
        self._collect()
        deadlines = self._deadlines
        for index, message in commands.items():
            session = self._sessions[index]
            self._running[message.start] = self._running[message.resume] = True
            session.link.send(message.encode())
            # An audit replays whole executions, and has no time limit.
            deadlines[index] = (
                math.inf if len(message.audit) else time.monotonic() + self._settings.timeout + _GRACE_SECONDS
            )

    def _collect(self) -> None:
        """Take the reports that are due, and ask each process for more until none of its executions is running."""
        deadlines, self._deadlines = self._deadlines, {}
        while deadlines:
            for index, deadline in list(deadlines.items()):
                session = self._sessions[index]
                link = session.link
                try:
                    reply = link.receive(self._settings.timeout + _GRACE_SECONDS if deadline < math.inf else math.inf)
                    if self._accept_report(index, reply):
                        deadlines[index] = time.monotonic() + self._settings.timeout + _GRACE_SECONDS
                    elif time.monotonic() > deadline and self._is_running(index):
                        raise ConnectionLost("timed out", link.output(), timed_out=True)
                except ConnectionLost as lost:
                    self._handle_lost_process(index, lost)
                if self._is_running(index):
                    link.send(Commands(session.token).encode())
                else:
                    del deadlines[index]

    def _is_running(self, index: int) -> bool:
        return bool(np.count_nonzero(self._running & (self._holder == index)))

    def _accept_report(self, index: int, reply: bytes) -> bool:
        """Check a report, pass on its errors and notices, and queue its events. Returns whether it had any."""
        session = self._sessions[index]
        with session.link.attributing_errors():
            with wire.reading(reply, self._settings.limits) as reader:
                report = Report.read(reader)
            if report.interference and not self._settings.isolated:
                raise Restart(Assumption.REENTRANT, "" if report.interference == OWN_GENERATOR else report.interference)
            if error := report.error or report.interference:
                raise SimulatorError(f"The simulator {self._settings.name} gave up: {error}{session.link.output()}")
            if not report.capacity:
                raise ProtocolError("a report with a capacity of zero")
            session.report = report
            session.failed_openings = 0
            if report.notice and report.notice not in self._pool.notices:
                self._pool.notices.add(report.notice)
                warn(f"The simulator {self._settings.name} reports that {report.notice}", from_simulator=True)
            if report.sites:
                session.layout_ids = np.concatenate([session.layout_ids, self._backlog.intern(report.sites)])
            has_failures = report.texts and any(layout.kind == FAILURE for layout in self._backlog.layouts)
            output = session.link.output() if has_failures else ""
            ids, ended = self._backlog.add(report, session.layout_ids, self._running & (self._holder == index), output)
        self._running[ids] = False
        self._holder[ids[ended]] = _NO_PROCESS
        return bool(len(ids))

    def _handle_lost_process(self, index: int, lost: ConnectionLost) -> None:
        """Deal with the loss of a whole process, which is one execution's failure only if it held no other.

        Discarding the others would favour short traces. So the loss of several is an error or, if failures may be
        discarded, a `Restart`.
        """
        session = self._sessions[index]
        held = np.flatnonzero(self._holder == index)
        running = held[self._running[held]].tolist()
        sites = dict.fromkeys(str(site) for i in running if (site := self._backlog.last_site(i)))
        session.link.close()
        opened = session.report is not None
        session.report = None
        reason = f"timed out after {self._settings.timeout:g} s" if lost.timed_out else str(lost)
        reason += f" after {' or '.join(list(sites)[:3])}" if sites else ""
        self._holder[held] = _NO_PROCESS
        self._running[held] = False
        self._backlog.clear(held)
        self._in_flight = self._in_flight[~np.isin(self._in_flight, held)]
        session.failed_openings += not opened
        if not len(held) and (opened or (session.failed_openings == 1 and self._settings.on_failure == "discard")):
            return
        if len(held) == len(running) == 1:
            self._lost[running[0]] = Failure(reason, output=lost.output, advice=lost.advice)
            return
        description = (
            f"The simulator {self._settings.name} {reason}, with {len(held):,} executions under way in its process."
        )
        if self._settings.on_failure == "raise" or self._settings.isolated or not opened:
            advice = lost.advice or "To find the one at fault, use forked executions or reentrant=False."
            raise SimulatorError(f"{description} {advice}{lost.output}")
        raise Restart(
            Assumption.REENTRANT,
            f"{description} Discarding them all would bias the result, so the work starts over with one execution at a "
            "time in each process, which is slower. Forked executions would contain a failure at full speed.",
            may_be_transient=True,
        )
