"""The controller's connection to one simulator process.

A `Link` is a ZeroMQ request socket. ZeroMQ does not tell a waiting receiver that its peer has gone, so the link waits
in short ticks, and between them checks the process, the socket's monitor and the time-out.

A host that loses its power or its network closes no connection. So the kernel is asked to probe it, and to drop the
connection if it stays silent. A simulator that is only busy is not affected, since its kernel answers.
"""

import math
import os
import secrets
import shlex
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from pyprob_like.errors import ArgumentError, ProtocolError, SimulatorError
from pyprob_like.execution import Limits
from pyprob_like.remote import wire
from pyprob_like.remote.keys import CurveKey
from pyprob_like.remote.launcher import SimulatorProcess

#: Seeds run from 1 to this, as those of `pp.seed` do.
LARGEST_SEED = 2**31 - 1
#: While waiting, this is how often the process and the connection are looked at.
_TICK_MS = 50
#: How long `poll_briefly` spins before it leaves the waiting to a blocking receive.
_SECONDS_OF_POLLING = 0.0005
#: A host may be silent for the model's time-out, but for no less and no more than so many seconds.
_SHORTEST_SILENCE, _LONGEST_SILENCE = 4, 600
#: The number of keepalive probes in that time.
_PROBES = 4
#: An attempt to connect is then begun anew. The kernel's own retries grow up to a minute apart.
_CONNECT_MS = 5000
_READABLE = int(zmq.POLLIN)
_yield_core = getattr(os, "sched_yield", lambda: None)
#: The monitor's events for a failed security handshake, as when the keys differ.
_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL


class ConnectionLost(Exception):
    """No reply will come from a simulator.

    Args:
        reason: Continues the sentence "The simulator ...".
        output: The last lines that the simulator printed.
        timed_out: Whether it only failed to reply in time, and so may still be running.
        advice: What to do, if the cause may lie outside the simulator.
    """

    def __init__(self, reason: str, output: str, timed_out: bool = False, advice: str = "") -> None:
        super().__init__(reason)
        self.output = output
        self.timed_out = timed_out
        self.advice = advice


@dataclass(frozen=True)
class Endpoint:
    """An address at which a simulator listens, or the command that starts one."""

    address: str = ""
    command: Sequence[str] = ()
    key: CurveKey | None = None
    #: Whether to offer the batch extension.
    extension: bool = True
    #: Whether each execution gets a fresh process.
    restart: bool = False

    @property
    def is_tcp(self) -> bool:
        return self.address.startswith("tcp://")

    def __str__(self) -> str:
        return shlex.join(self.command) if self.command else f"at {self.address}"


class Link:
    """A connection that carries one request at a time, each with a deadline. It can be closed and opened again."""

    def __init__(self, endpoint: Endpoint, limits: Limits, copy: int = 0, timeout: float = math.inf) -> None:
        self.endpoint, self.limits, self.copy = endpoint, limits, copy
        self._seconds_of_silence = min(max(timeout, _SHORTEST_SILENCE), _LONGEST_SILENCE)
        #: How many runs of PPX 1.0 have returned since the link was opened.
        self.completed_runs = 0
        self.process: SimulatorProcess | None = None
        self.greeting = wire.Greeting("")
        #: Whether a request has no reply yet.
        self.awaiting_reply = False
        self._socket: Any = None
        self._monitor: Any = None
        #: The bits of all events that the monitor has reported since the link was opened.
        self._monitor_events = 0
        self._sent_at = 0.0

    @property
    def is_open(self) -> bool:
        """Whether the link was opened, and since then neither has its process ended nor its connection dropped."""
        return self._socket is not None and not self._dropped() and not (self.process and self.process.describe_exit())

    def begin_opening(self, seed: int | None = None) -> None:
        """Start the process if the endpoint has a command, connect, and send the handshake.

        The process is told this `seed`, or else a fresh one.
        """
        self.close()
        self.completed_runs = 0
        if self.endpoint.command:
            seed = seed or 1 + secrets.randbelow(LARGEST_SEED)
            self.process = SimulatorProcess(self.endpoint.command, self.copy, seed)
        socket: Any = zmq.Context.instance().socket(zmq.REQ)
        self._socket = socket
        socket.linger = 0
        socket.rcvtimeo = _TICK_MS
        socket.sndtimeo = 1000
        socket.reconnect_ivl = 2 if self.endpoint.restart else 10 if self.process else 100
        # A request may be given up, and then its late reply is never taken for that of the next.
        socket.req_relaxed = socket.req_correlate = 1
        socket.maxmsgsize = self.limits.message
        socket.ipv6 = "[" in self.endpoint.address
        if self.endpoint.is_tcp:
            socket.tcp_keepalive, socket.tcp_keepalive_cnt = 1, _PROBES
            socket.tcp_keepalive_idle = socket.tcp_keepalive_intvl = math.ceil(self._seconds_of_silence / _PROBES)
            # This also ends the resending of a request that was given up, which could disturb a later session.
            socket.tcp_maxrt = round(1000 * self._seconds_of_silence)
            socket.connect_timeout = _CONNECT_MS
        if key := self.endpoint.key:
            socket.curve_serverkey, socket.curve_publickey, socket.curve_secretkey = key.public, key.public, key.secret
        monitor_address = f"inproc://monitor-{id(self)}-{time.monotonic_ns()}"
        socket.monitor(monitor_address, zmq.EVENT_DISCONNECTED | _REFUSALS)
        # With a full queue of unread events, ZeroMQ would stall every socket.
        self._monitor = socket.context.socket(zmq.PAIR)
        self._monitor.rcvhwm = 0
        self._monitor.connect(monitor_address)
        try:
            socket.connect(self.process.address if self.process else self.endpoint.address)
        except zmq.ZMQError as error:
            self.close()
            raise ArgumentError(
                f"Cannot connect to {self.endpoint.address!r}: {error.strerror}. An address is tcp://host:port or ipc://path."
            ) from None
        offer = wire.EXTENSION if self.endpoint.extension else "for PPX 1.0"
        self.send(wire.simple("Handshake", system_name=f"pyprob-like {offer}"))

    def finish_opening(self, timeout: float) -> None:
        """Wait for the reply to the handshake, and keep it as `greeting`."""
        try:
            with self.attributing_errors(), wire.reading(self.receive(timeout), self.limits) as reader:
                reader.expect("HandshakeResult")
                greeting = wire.read_greeting(reader)
        except ConnectionLost as lost:
            if self.process:
                advice = "It must listen at the address that is its last argument, or that {address} marks."
            elif lost.timed_out:
                advice = "Check that it is listening there, and is not busy with another controller."
            else:
                advice = "If it has a key, pass the same file as key= (--key); if it has none, pass none."
            self.close()
            raise SimulatorError(
                f"The simulator {self.endpoint} {lost} before its handshake. {advice}{lost.output}"
            ) from None
        self.greeting = greeting if self.endpoint.extension else greeting._replace(system="")

    def send(self, message: bytes) -> None:
        """Send a request. If that fails, the next `receive` reports a dropped connection."""
        self.awaiting_reply = True
        self._sent_at = time.monotonic()
        try:
            self._socket.send(message)
        except zmq.Again:
            self._monitor_events |= zmq.EVENT_DISCONNECTED

    def extend_deadline(self) -> None:
        """Count the time-out from now."""
        self._sent_at = time.monotonic()

    def poll_briefly(self) -> None:
        """Spin for a moment until the reply is there, because waking from sleep can outlast the round trip.

        This is only worthwhile when there is no other link to wait for.
        """
        until = time.perf_counter() + _SECONDS_OF_POLLING
        while not self._socket.getsockopt(zmq.EVENTS) & _READABLE and time.perf_counter() < until:
            _yield_core()

    def receive(self, timeout: float, tick: Callable[[], None] | None = None) -> bytes:
        """Return the reply, or raise `ConnectionLost`. `tick` is called now and then while waiting.

        `timeout` is in seconds, and counts from when the request was sent.
        """
        while True:
            try:
                reply: bytes = self._socket.recv()
            except zmq.ZMQError as error:
                if error.errno not in (zmq.EAGAIN, zmq.EFSM):
                    raise
                if tick is not None:
                    tick()
                self._check_alive(timeout)
            else:
                self.awaiting_reply = False
                return reply

    def output(self) -> str:
        """The last lines that a launched process printed, formatted to follow an error message."""
        return self.process.output() if self.process else ""

    @contextmanager
    def attributing_errors(self) -> Iterator[None]:
        """Pass any `ProtocolError` in the block through `attribute_error`."""
        try:
            yield
        except ProtocolError as error:
            raise self.attribute_error(error) from None

    def attribute_error(self, error: ProtocolError) -> ProtocolError:
        """Return an error that names the sender of a bad message, and close the link, which cannot be trusted now."""
        message = f"Protocol error: the simulator {self.endpoint} sent {error}.{self.output()}"
        self.close()
        return ProtocolError(message)

    def close(self) -> None:
        if self._monitor is not None:
            self._socket.disable_monitor()
            self._monitor.close(0)
        if self._socket is not None:
            self._socket.close()
        if self.process is not None:
            self.process.stop()
        self._socket = self._monitor = self.process = None
        self.awaiting_reply = False
        self._monitor_events = 0

    def _dropped(self) -> bool:
        """Read the monitor's pending events, and return whether the connection was ever dropped or refused."""
        while self._monitor.poll(0):
            self._monitor_events |= recv_monitor_message(self._monitor)["event"]
        return bool(self._monitor_events)

    def _check_alive(self, timeout: float) -> None:
        """Raise `ConnectionLost`, with the most specific reason, if no reply can be expected any more."""
        dropped = self._dropped()
        if self.process and (exit_reason := self.process.describe_exit(wait=1.0 if dropped else 0.0)):
            raise ConnectionLost(exit_reason, self.output())
        if self._monitor_events & _REFUSALS:
            raise ConnectionLost("refused the connection", self.output())
        if dropped:
            reason = f"closed its connection, or sent more than Limits(message={self.limits.message:,})"
            if not self.endpoint.is_tcp:
                raise ConnectionLost(reason, self.output())
            raise ConnectionLost(
                f"could not be reached for {self._seconds_of_silence:g} s, {reason}",
                self.output(),
                advice=f"Check that it still runs {self.endpoint}, and the network on the way. A longer timeout "
                "(--timeout) outlasts a longer outage.",
            )
        if time.monotonic() - self._sent_at > timeout:
            raise ConnectionLost(f"timed out after {timeout:g} s", self.output(), timed_out=True)
