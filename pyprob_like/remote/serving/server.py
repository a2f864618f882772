"""Serve a Python model to controllers.

`serve` owns the socket and its encryption. `Responder` turns each request into a reply, and knows nothing of sockets.
"""

import hmac
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NoReturn

import zmq
from zmq.utils import z85

from pyprob_like.errors import ArgumentError, Error, ProtocolError
from pyprob_like.execution import Model, Restart
from pyprob_like.remote import wire
from pyprob_like.remote.batch_codec import OWN_GENERATOR, Commands, Report
from pyprob_like.remote.keys import CurveKey
from pyprob_like.remote.serving.session import ServerSession

_RESET = wire.simple("Reset")
_MAX_REQUEST_BYTES = 1 << 30


class Responder:
    """Gives a reply to any request, however malformed. It speaks only the batch extension."""

    def __init__(self, model: Model, log: Callable[[str], None]) -> None:
        self._model = model.as_scalar_model()
        self._log = log
        #: Whether the last handshake offered the batch extension.
        self._extended = False
        self._session: ServerSession | None = None

    def reply(self, request: bytes) -> bytes:
        """Answer a handshake or commands. Anything else is logged, and gets a `Reset`."""
        try:
            with wire.reading(request, self._model.limits) as reader:
                reader.expect("Handshake", *["Commands"] * self._extended)
                content = wire.read_greeting(reader) if reader.kind == "Handshake" else Commands.read(reader)
        except ProtocolError as error:
            self._log(f"Protocol error: the controller sent {error}. This server needs pyprob-like as its controller.")
            return _RESET
        if isinstance(content, Commands):
            return self._execute(content).encode()
        self.end_session()
        self._extended = content.extended
        system = f"pyprob-like serve {wire.EXTENSION}" if self._extended else "pyprob-like serve"
        return wire.simple("HandshakeResult", system_name=system, model_name=self._model.name)

    def end_session(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            session.close()

    def _execute(self, commands: Commands) -> Report:
        """Run commands in their session, opening it if they say so. An error ends the session and is reported."""
        try:
            if commands.size:
                self.end_session()
                self._session = ServerSession(self._model, commands)
            if self._session is None or commands.session != self._session.token:
                return Report("it is not in this session: it was restarted, or another controller has taken it over")
            return self._session.execute(commands)
        except Restart as restart:
            self._model.give_up(restart.assumption)
            self.end_session()
            return Report(interference=restart.notice or OWN_GENERATOR)
        except Error as error:
            self.end_session()
            return Report(str(error))


def serve(model: Model, address: str, key: CurveKey | None, log: Callable[[str], None]) -> NoReturn:
    """Answer requests at `address` until interrupted. With a key, only controllers that have it get through."""
    responder, poller = Responder(model, log), zmq.Poller()
    with ExitStack() as stack:
        context = stack.enter_context(zmq.Context())
        context.linger = 0
        socket, auth_socket = (stack.enter_context(context.socket(zmq.REP)) for _ in range(2))
        stack.callback(responder.end_session)
        socket.maxmsgsize = _MAX_REQUEST_BYTES
        socket.ipv6 = "[" in address
        if key is not None:
            auth_socket.bind("inproc://zeromq.zap.01")
            socket.curve_server = True
            socket.curve_secretkey = key.secret
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            raise ArgumentError(f"Cannot listen at {address!r}: {error.strerror}.") from None
        bound = socket.getsockopt_string(zmq.LAST_ENDPOINT)
        if bound.startswith("tcp://") or "*" in address:
            exposed = key is None and bound.startswith("tcp://") and not bound.startswith(("tcp://127.", "tcp://[::1]"))
            log(f"Serving at {bound}{' with no key: anyone who can reach it can run it' if exposed else ''}")
        poller.register(socket, zmq.POLLIN)
        poller.register(auth_socket, zmq.POLLIN)
        while True:
            for ready, _ in poller.poll():
                if ready is socket:
                    socket.send(responder.reply(socket.recv_multipart()[-1]))
                elif key is not None:
                    _authenticate(auth_socket, key)


def _authenticate(auth_socket: Any, key: CurveKey) -> None:
    """Answer one request of ZeroMQ's authentication protocol (ZAP), by whether the client has our secret key.

    CURVE alone would admit any client that knows our public key.
    """
    request = auth_socket.recv_multipart()
    has_secret = (
        len(request) == 7 and request[5] == b"CURVE" and hmac.compare_digest(request[6], z85.decode(key.public))
    )
    auth_socket.send_multipart([b"1.0", request[1], b"200" if has_secret else b"400", b"", b"", b""])
