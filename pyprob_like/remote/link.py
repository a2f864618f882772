"""The controller's connection to one simulator process."""

import os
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
from pyprob_like.remote.keys import Key
from pyprob_like.remote.launcher import Process

#: While waiting, this is how often the process and the connection are looked at.
_TICK_MS = 50
_SECONDS_OF_POLLING, _READABLE = 0.0005, int(zmq.POLLIN)
_yield_core = getattr(os, "sched_yield", lambda: None)
_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL


class Lost(Exception):
    """No reply will come. The text continues "The simulator ...", and `output` is the last that it printed."""

    def __init__(self, reason: str, output: str, silent: bool = False) -> None:
        super().__init__(reason)
        self.output, self.silent = output, silent


@dataclass(frozen=True)
class Endpoint:
    """An address at which a simulator listens, or the command that starts one."""

    address: str = ""
    command: Sequence[str] = ()
    key: Key | None = None
    #: Whether to offer the batch extension.
    extension: bool = True

    def __str__(self) -> str:
        return shlex.join(self.command) if self.command else f"at {self.address}"


class Link:
    """One request at a time, each with a deadline. It can be closed and opened again."""

    def __init__(self, endpoint: Endpoint, limits: Limits) -> None:
        self.endpoint, self.limits = endpoint, limits
        self.process: Process | None = None
        self.greeting = wire.Greeting("")
        #: Whether a request has no reply yet.
        self.awaiting = False
        self._socket: Any = None
        self._monitor: Any = None
        self._events, self._sent = 0, 0.0

    @property
    def is_open(self) -> bool:
        """False also if the process has ended or the connection has dropped."""
        return self._socket is not None and not self._dropped() and not (self.process and self.process.ending())

    def begin_opening(self) -> None:
        """Start the process if it is ours, connect, and send the handshake."""
        self.close()
        self.process = Process(self.endpoint.command) if self.endpoint.command else None
        socket: Any = zmq.Context.instance().socket(zmq.REQ)
        self._socket = socket
        socket.linger, socket.rcvtimeo, socket.sndtimeo, socket.reconnect_ivl = (
            0,
            _TICK_MS,
            1000,
            10 if self.process else 100,
        )
        # A request may be given up, and then its late reply is never taken for that of the next.
        socket.req_relaxed = socket.req_correlate = 1
        socket.maxmsgsize, socket.ipv6 = self.limits.message, "[" in self.endpoint.address
        if key := self.endpoint.key:
            socket.curve_serverkey, socket.curve_publickey, socket.curve_secretkey = key.public, key.public, key.secret
        place = f"inproc://monitor-{id(self)}-{time.monotonic_ns()}"
        socket.monitor(place, zmq.EVENT_DISCONNECTED | _REFUSALS)
        # With a full queue of unread events, ZeroMQ would stall every socket.
        self._monitor = socket.context.socket(zmq.PAIR)
        self._monitor.rcvhwm = 0
        self._monitor.connect(place)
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
        try:
            with self.blaming(), wire.reading(self.receive(timeout), self.limits) as reader:
                reader.expect("HandshakeResult")
                greeting = wire.read_greeting(reader)
        except Lost as lost:
            if self.process:
                advice = "It must listen at the address that is its last argument."
            elif lost.silent:
                advice = "Check that it is listening there, and is not busy with another controller."
            else:
                advice = "If it has a key, pass the same file as key= (--key); if it has none, pass none."
            self.close()
            raise SimulatorError(
                f"The simulator {self.endpoint} {lost} before its handshake. {advice}{lost.output}"
            ) from None
        self.greeting = greeting if self.endpoint.extension else greeting._replace(system="")

    def send(self, message: bytes) -> None:
        self.awaiting, self._sent = True, time.monotonic()
        try:
            self._socket.send(message)
        except zmq.Again:
            self._events |= zmq.EVENT_DISCONNECTED

    def extend_deadline(self) -> None:
        """Count the time-out from now."""
        self._sent = time.monotonic()

    def poll_briefly(self) -> None:
        """For a reply that is all there is to wait for. Waking from sleep can take longer than the round trip."""
        until = time.perf_counter() + _SECONDS_OF_POLLING
        while not self._socket.getsockopt(zmq.EVENTS) & _READABLE and time.perf_counter() < until:
            _yield_core()

    def receive(self, timeout: float, tick: Callable[[], None] | None = None) -> bytes:
        """The reply, or `Lost`. `tick` is called now and then while waiting."""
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
                self.awaiting = False
                return reply

    def output(self) -> str:
        return self.process.output() if self.process else ""

    @contextmanager
    def blaming(self) -> Iterator[None]:
        """Say whose bad message it was. Nothing more from that connection can be trusted."""
        try:
            yield
        except ProtocolError as error:
            raise self.blame(error) from None

    def blame(self, error: ProtocolError) -> ProtocolError:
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
        self.awaiting, self._events = False, 0

    def _dropped(self) -> bool:
        while self._monitor.poll(0):
            self._events |= recv_monitor_message(self._monitor)["event"]
        return bool(self._events)

    def _check_alive(self, timeout: float) -> None:
        dropped = self._dropped()
        if self.process and (ending := self.process.ending(wait=1.0 if dropped else 0.0)):
            raise Lost(ending, self.output())
        if self._events & _REFUSALS:
            raise Lost("refused the connection", self.output())
        if dropped:
            raise Lost(
                f"closed its connection, or sent more than Limits(message={self.limits.message:,})", self.output()
            )
        if time.monotonic() - self._sent > timeout:
            raise Lost(f"timed out after {timeout:g} s", self.output(), silent=True)
