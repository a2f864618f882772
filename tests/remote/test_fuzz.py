"""Bad bytes give a protocol error: never a crash, a hang or a large allocation."""

import os
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

import pyprob_like as pp
from pyprob_like.execution import Round
from pyprob_like.execution.backends.messages import gather
from pyprob_like.remote import stock_codec, wire
from pyprob_like.remote.backlog import Backlog
from pyprob_like.remote.batch_codec import Commands, Report
from pyprob_like.remote.serving.server import Responder
from tests.remote.conftest import PROGRAMS, SANITIZERS
from tests.remote.programs import python_cases

LIMITS = pp.Limits(tensor=10_000)
EXTENDED = wire.simple("Handshake", system_name=f"fuzzer {wire.EXTENSION}")
PLAIN = wire.simple("Handshake", system_name="fuzzer")
OPEN = Commands(7, 4, 10.0, 1000).encode()
START = Commands(7, start=[0, 1], seeds=[1, 2]).encode()
NEXT = [
    Commands(7, resume=[1, 0], values=[0.5, -0.5]).encode(),
    Commands(7, resume=[1, 0], values=[2, 0.5, -0.5, 0]).encode(),
    Commands(7, kill=[0], fork_parents=[1], fork_children=[2], fork_seeds=[3], start=[3], seeds=[4]).encode(),
    Commands(7, kill=[0, 1], audit=[0], log_weights=[0.0]).encode(),
    Commands(7, start=[2], seeds=[3], foreseen_counts=[1], foreseen_sites=[0], foreseen_data=[0, 1, 0.5]).encode(),
]
EXTREMES = st.sampled_from([0, 1, 2**31 - 1, 2**31, 2**32 - 1, 2**32 - 4, 2**28]).map(lambda n: n.to_bytes(4, "little"))
thorough = settings(max_examples=int(os.environ.get("FUZZ_EXAMPLES", 600)))


@st.composite
def damaged(draw, messages):
    message = bytearray(draw(st.sampled_from(messages)))
    for _ in range(draw(st.integers(0, 3))):
        patch = draw(st.binary(min_size=1, max_size=1) | EXTREMES)
        start = draw(st.integers(0, len(message) // len(patch) - 1)) * len(patch)
        message[start : start + len(patch)] = patch
    return bytes(message[: draw(st.none() | st.none() | st.integers(0, len(message)))])


ids, seeds = st.lists(st.integers(0, 4), max_size=3), st.lists(st.integers(0, 9), max_size=3)
numbers = st.lists(st.floats(), max_size=3)
#: Well-formed, but mostly against the rules.
senseless = st.builds(
    Commands,
    session=st.just(7),
    **{name: st.just([]) | ids for name in ("kill", "fork_parents", "fork_children", "start", "resume", "audit")},
    **dict.fromkeys(("seeds", "fork_seeds"), st.just([]) | seeds),
    **dict.fromkeys(("values", "log_weights"), st.just([]) | numbers),
).map(Commands.encode)
requests = damaged([EXTENDED, OPEN, START, *NEXT]) | senseless | st.binary(max_size=64)


class Caller:
    def __init__(self, address):
        self.socket = zmq.Context.instance().socket(zmq.REQ)
        self.socket.linger, self.socket.rcvtimeo = 0, 30_000
        self.socket.connect(address)

    def __call__(self, message):
        self.socket.send(message)
        return self.socket.recv()


def kind_of(reply):
    with wire.reading(reply, pp.Limits()) as reader:
        return reader.kind


def in_little_memory(decode):
    tracemalloc.start()
    try:
        with suppress(pp.ProtocolError, pp.ObservationError):
            decode()
        assert tracemalloc.get_traced_memory()[1] < 5_000_000
    finally:
        tracemalloc.stop()


def test_the_controller_s_decoder_of_ppx(listening, cases):
    real = []
    for name, count in (("families", 11), ("walk", 7), ("arrays", 1)):
        call = Caller(listening(cases, name)[0])
        real.append(call(stock_codec.RUN))
        for _ in range(count - 1):
            sample = kind_of(real[-1]) == "Sample"
            real.append(call(stock_codec.sample_result(np.ones(())) if sample else wire.simple("ObserveResult")))
        call.socket.close()
    assert {kind_of(message) for message in real} == {"Sample", "Observe", "RunResult"}
    decoder = stock_codec.StockDecoder(LIMITS)

    @thorough
    @given(damaged(real) | st.binary(max_size=64))
    def check(message):
        in_little_memory(lambda: gather(np.zeros(1, int), [decoder.decode(message)], Round()))

    check()


def test_the_controller_s_decoder_of_reports():
    def first_report(simulator):
        responder = Responder(pp.Model(simulator), print)
        report = [responder.reply(message) for message in (EXTENDED, OPEN, START)][-1]
        responder.end_session()
        return report

    def no_pause():
        pp.tag([1, 2], "whole")
        pp.tag("text", "text")
        pp.factor(-1)
        return {"a": 1}

    def written():
        pp.observe(pp.distributions.Beta([1, 2], 3), [0.5, None], name="y")

    simulators = [python_cases.varied, no_pause, written, lambda: 1 / 0, python_cases.line, python_cases.typed]

    @thorough
    @given(damaged(list(map(first_report, simulators))))
    def check(message):
        def decode():
            with wire.reading(message, LIMITS) as reader:
                report, backlog = Report.read(reader), Backlog(4)
            ids, _ = backlog.add(report, np.array(backlog.intern(report.sites), int), np.ones(4, bool), "")
            while len(ids := ids[backlog.front[ids] <= backlog.back[ids]]):
                backlog.deliver(ids, Round())
                backlog.front[ids] += 1

        in_little_memory(decode)

    check()


def survives(call, messages):
    for message in (EXTENDED, OPEN, START):
        reply = call(message)
    with wire.reading(reply, pp.Limits()) as reader:
        assert sorted(Report.read(reader).executions) == [0, 1]
    assert all(kind_of(call(message)) in ("Report", "Reset", "HandshakeResult") for message in messages)


@thorough
@given(st.sampled_from([python_cases.walk, python_cases.line]), st.lists(requests, min_size=1, max_size=3))
def test_the_python_server(simulator, messages):
    responder = Responder(pp.Model(simulator), lambda text: None)
    try:
        survives(responder.reply, messages)
    finally:
        responder.end_session()


@pytest.mark.parametrize("mode", ["--forked", "--fibers"])
def test_the_c_client_under_sanitizers(build, listening, mode):
    # One simulator begins with a draw, and the other with a covariate.
    name = "walk" if mode == "--forked" else "late_input"
    environment = os.environ | {"ASAN_OPTIONS": "max_allocation_size_mb=64:detect_leaks=0"}
    address, process = listening(build(PROGRAMS / "cases.cpp", SANITIZERS), name, mode, env=environment)
    call = Caller(address)
    stock = [stock_codec.RUN, stock_codec.sample_result(np.ones(())), wire.simple("ObserveResult"), PLAIN]

    @settings(max_examples=thorough.max_examples // 2)
    @given(st.lists(requests, min_size=1, max_size=3), st.lists(damaged(stock), max_size=3))
    def check(messages, stock_messages):
        survives(call, messages)
        for message in (PLAIN, stock_codec.RUN, *stock_messages):
            assert kind_of(call(message))

    try:
        check()
    finally:
        call.socket.close()
        assert process.poll() is None, process.log.read_text()[-3000:]
    assert "Sanitizer" not in process.log.read_text()
    assert "runtime error" not in process.log.read_text()
