"""Simulators that fail, die, go silent or are interrupted."""

import math
import os
import signal
import subprocess
import sys
import tempfile
import threading
import warnings
from contextlib import suppress
from pathlib import Path
from socket import IPPROTO_TCP, SO_KEEPALIVE, SOL_SOCKET, TCP_KEEPIDLE, TCP_USER_TIMEOUT, fromfd

import numpy as np
import psutil
import pytest
import zmq

import pyprob_like as pp
from pyprob_like.execution import Batch
from pyprob_like.remote.keys import read_key
from tests.execution.test_fork import advance
from tests.models import unreliable
from tests.monte_carlo import assert_evidence, assert_moments
from tests.remote.conftest import COMMAND, PROGRAMS, STOCK, processes_with, wait_until


@pytest.fixture
def private_folder(monkeypatch):
    """Where launched simulators get their sockets. Its name is in the command line of each of their processes."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        monkeypatch.setattr(tempfile, "tempdir", folder)
        monkeypatch.setenv("TMPDIR", folder)
        yield Path(folder)


def assert_nothing_left(folder):
    wait_until(lambda: not processes_with(f"{folder}/") and not list(folder.glob("pyprob-like-*")))


def test_nothing_listens(tmp_path):
    with pytest.raises(pp.SimulatorError, match=rf"at ipc://@{tmp_path.name} timed out after 0.2 s"):
        pp.RemoteModel(f"ipc://@{tmp_path.name}", timeout=0.2)


@pytest.mark.parametrize("kind", ["real stock", "stock", "forked", "fibers"])
def test_a_simulator_that_prints_and_exits(launch, private_folder, kind):
    model = pp.RemoteModel.launch([*STOCK, "exits"]) if kind == "real stock" else launch(kind, "exits")
    with pytest.raises(pp.SimulatorError, match=r"(?s)exited with status 3.*out of fuel"):
        pp.infer(model, {"y": 0})
    assert_nothing_left(private_folder)


def test_silence_is_a_time_out_that_names_the_last_site():
    with pytest.raises(pp.SimulatorError, match=r"timed out after 0\.5 s after sample 'mu'"):
        pp.infer(pp.RemoteModel.launch([*STOCK, "silent"], timeout=0.5), {"y": 0})


@unreliable
def test_a_silent_simulator_is_restarted_and_its_run_counted():
    model = pp.RemoteModel.launch([*STOCK, "silent"], timeout=1, on_failure="discard")
    with model, pytest.warns(pp.InferenceWarning, match="2 of 16 executions failed"):
        posterior = pp.infer(model, {"y": 0}, num_samples=16, seed=0)
    assert (posterior.weights == 0).nonzero()[0].tolist() == [6, 13]


@unreliable
def test_a_late_simulator_that_is_not_ours_is_waited_for(listening):
    address, process = listening(*STOCK, "late")
    pp.RemoteModel(address).close()
    with pytest.warns(pp.InferenceWarning, match="1 of 12 executions failed"):
        pp.infer(pp.RemoteModel(address, timeout=1, on_failure="discard"), {"y": 0}, num_samples=12)
    assert process.poll() is None


@unreliable
@pytest.mark.parametrize(("reentrant", "failures"), [(True, 1), (None, 0)])
def test_a_pool_goes_on_without_a_simulator_that_stays_away(listening, reentrant, failures):
    """It is lost in the query, or already in the check of the copies."""
    addresses = [listening(*STOCK, behaviour)[0] for behaviour in ("plain", "exits")]
    pp.RemoteModel(addresses).close()
    model = pp.RemoteModel(addresses, timeout=1, on_failure="discard", reentrant=reentrant)
    with pytest.warns(pp.InferenceWarning) as caught:
        posterior = pp.infer(model, {"y": 0}, num_samples=20)
    assert posterior.failures == failures
    assert "goes on without it" in str(caught[0].message)


@pytest.mark.parametrize(
    ("name", "kinds", "message"),
    [
        ("throws", "forked fibers", r"failed: the solver diverged.*t = 0\.[5-9]"),
        ("throws", "stock", r"t = 0\.[5-9].*the solver diverged"),
        ("invalid", "stock forked fibers", r"sample 'bad'.*scale must be positive.*t = 0\.[5-9]"),
        ("crashes", "forked", r"signal 11.*t = 0\.9"),
        ("crashes", "fibers", r"signal 11.*use forked executions"),
        ("hangs", "forked", r"timed out after 1 s.*t = 0\.9[89]"),
        ("hangs", "fibers", r"timed out after 1 s after sample 't'"),
        ("threaded", "forked", "'mu' was called from another thread"),
        ("misuse", "forked fibers", "at 'pair', a draw has 2 values, and there is room for 1"),
        ("endless", "stock forked fibers", "limit of 50 events"),
        ("endless_output", "forked fibers", "limit of 50 events"),
        ("families", "stock", r"cannot express TruncatedNormal"),
        ("feedback", "stock", r"cannot express an observe that returns its datum"),
    ],
)
def test_failures_are_explained(launch, name, kinds, message):
    for kind in kinds.split():
        with pytest.raises(pp.SimulatorError, match=f"(?s){message}"):
            pp.simulate(launch(kind, name, timeout=1, limits=pp.Limits(events=50)), 128, seed=0)


@pytest.mark.parametrize(
    ("name", "kind", "below"),
    [
        *[(name, kind, 0.5) for name in ("throws", "invalid") for kind in ("pool", "forked", "fibers")],
        *[("crashes", kind, 0.9) for kind in ("pool", "forked", "fibers")],
        ("hangs", "forked", 0.98),
    ],
)
def test_exactly_the_executions_at_fault_are_discarded(launch, name, kind, below):
    with pytest.warns(pp.InferenceWarning) as caught:
        posterior = pp.infer(launch(kind, name, on_failure="discard", timeout=1), {"y": 0}, num_samples=300, seed=0)
    assert ((posterior["t"] >= below) == (posterior.weights == 0)).all()
    assert posterior.failures == (posterior["t"] >= below).sum() > 0
    assert ("starts over" in str(caught[0].message)) == ((name, kind) == ("crashes", "fibers"))
    assert_moments(posterior, "t", below / 2, below / 12**0.5)
    assert_evidence(posterior, math.log(below / math.sqrt(2 * math.pi)), slack=0.01)


@pytest.mark.parametrize("kind", ["fibers", "python"])
def test_the_time_out_is_for_one_execution_and_not_for_the_batch(launch, kind):
    assert len(pp.simulate(launch(kind, "slow", timeout=0.5, limits=pp.Limits(batch=80)), 80)) == 80


@unreliable
def test_a_crash_while_one_execution_is_killed_is_not_blamed_on_the_next(launch):
    model = launch("fibers", "unkillable", on_failure="discard", reentrant=False)
    posterior = pp.infer(model, {"y": 1}, num_samples=20, seed=0)
    assert posterior.failures == 0
    assert np.array_equal(posterior.weights > 0, posterior["t"] > 1)


def test_a_time_out_ends_the_programs_that_an_execution_started(launch, private_folder):
    (private_folder / "helper").touch()
    with pytest.warns(pp.InferenceWarning, match="timed out"):
        pp.simulate(launch("forked", "waits_for_a_program", timeout=0.3, on_failure="discard"), 2)
    wait_until(lambda: not processes_with(f"{private_folder}/helper"))


def test_a_listening_simulator_that_died_between_queries_is_left_out(listening, cases):
    (first, _), (second, process) = (listening(cases, "g") for _ in range(2))
    model = pp.RemoteModel([first, second], timeout=1, on_failure="discard")
    process.kill()
    wait_until(lambda: not model._pool.links[1].is_open)
    with pytest.warns(pp.InferenceWarning, match="goes on without it"):
        assert pp.simulate(model, 200).failures == 0


@pytest.mark.filterwarnings("ignore:A factor ruled out")
def test_a_killed_fiber_runs_its_destructors(launch):
    model = launch("fibers", "resource")
    assert not pp.simulate(model, 100, seed=0).finished.all()
    assert pp.simulate(model, 100, seed=0).results.min() < 5


@pytest.mark.parametrize(("behaviour", "message"), [("cut", "cut short"), ("huge", r"shape \(2147483647,\)")])
def test_a_bad_reply_is_a_protocol_error_under_any_policy(behaviour, message, private_folder):
    with pytest.raises(pp.ProtocolError, match=message):
        pp.infer(pp.RemoteModel.launch([*STOCK, behaviour], on_failure="discard"), {"y": 0})
    assert_nothing_left(private_folder)


def test_a_message_over_the_limit(launch):
    with pytest.raises(pp.SimulatorError, match=r"Limits\(message=10,000\)"):
        pp.simulate(launch("forked", "large", limits=pp.Limits(message=10_000)), 1)


def interrupted(model, after):
    timer = threading.Timer(after, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    # It is raised if no batch has ended yet.
    with suppress(KeyboardInterrupt), warnings.catch_warnings(action="ignore", category=pp.InferenceWarning):
        assert pp.infer(model, {"y": 2}, num_samples=10**8).diagnostics.interrupted
    timer.join()


@unreliable
@pytest.mark.parametrize("kind", ["real stock", "forked", "fibers", "python"])
def test_after_ctrl_c_a_listening_simulator_serves_the_next_query(listening, cases, kind):
    commands = {"real stock": [*STOCK, "plain"], "python": [COMMAND, "serve", f"{PROGRAMS}/python_cases.py:g"]}
    address, process = listening(*commands.get(kind, [cases, "g", f"--{kind}"]))
    code = f"""
import pyprob_like as pp
from tests.remote.test_trouble import interrupted
with pp.RemoteModel({address!r}) as model:
    first = pp.infer(model, {{"y": 2}}, num_samples=50, seed=0)
    for attempt in range(12):
        interrupted(model, 0.02 + 0.007 * attempt)
        assert pp.infer(model, {{"y": 2}}, num_samples=50, seed=0).log_evidence == first.log_evidence
    interrupted(model, 0.05)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    assert len(pp.simulate(pp.RemoteModel(address), 10)) == 10
    assert process.poll() is None


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_nothing_outlives_the_controller(cases, private_folder, tmp_path, how):
    (tmp_path / "y.json").write_text('{"y": 0}')
    # Behind a shell that stays, so that the simulator is not even the controller's own child.
    command = ["--command", f"""sh -c '{cases} hangs "$0"; true'""", "--processes", "2"]
    with subprocess.Popen([COMMAND, "infer", *command, "--observations", tmp_path / "y.json"]) as controller:
        wait_until(lambda: len(processes_with(f"{private_folder}/")) > 6)
        controller.send_signal(how)
    assert controller.returncode == (130 if how == signal.SIGINT else -how)
    assert_nothing_left(private_folder)


def test_launching_again_and_again_leaks_nothing(cases, private_folder):
    def use():
        pp.simulate(pp.RemoteModel.launch([cases, "g"], processes=2), 5)

    use()
    before = len(list(Path("/proc/self/fd").iterdir()))
    for _ in range(10):
        use()
    assert_nothing_left(private_folder)
    wait_until(lambda: len(list(Path("/proc/self/fd").iterdir())) <= before)


def test_a_second_controller_cannot_drive_the_first_one_s_executions(listening, cases):
    address, _ = listening(cases, "g")
    one, two, rng = pp.RemoteModel(address), pp.RemoteModel(address), np.random.default_rng(0)
    with Batch(one, 3, rng) as first, Batch(two, 3, rng) as second:
        paused, other = first.start(), second.start()
        with pytest.raises(pp.SimulatorError, match="another controller has taken it over"):
            advance(first, paused)
        assert advance(second, other)[0].site.name == "y"


@pytest.mark.parametrize("kind", ["forked", "python"])
def test_a_controller_without_the_key_gets_no_run(listening, cases, tmp_path, kind):
    ours, other = tmp_path / "ours.key", tmp_path / "other.key"
    for file in (ours, other):
        subprocess.run([COMMAND, "keygen", file], check=True)
    assert ours.stat().st_mode & 0o077 == 0
    command = [COMMAND, "serve", f"{PROGRAMS}/python_cases.py:g"] if kind == "python" else [cases, "g"]
    address, _ = listening(*command, tcp=True, env=os.environ | {"PYPROB_LIKE_KEY": str(ours)})
    for key in (None, other):
        with pytest.raises(pp.SimulatorError, match="pass the same file as key="):
            pp.RemoteModel(address, key=key)
    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        socket.linger, socket.curve_serverkey = 0, read_key(ours).public
        socket.curve_publickey, socket.curve_secretkey = read_key(other)
        socket.connect(address)
        socket.send(b"knowing the public key is not enough")
        assert not socket.poll(500)
    with pp.RemoteModel(address, key=ours) as model:
        assert_moments(pp.infer(model, {"y": 2}, num_samples=1000, seed=0), "mu", 1, 0.5**0.5)


@pytest.mark.parametrize(("timeout", "seconds"), [(60, 60), (math.inf, 600)])
def test_the_kernel_is_told_to_give_up_on_a_silent_host(listening, cases, timeout, seconds):
    """Silence takes network namespaces to make, which scripts/check-cluster does."""
    address, _ = listening(cases, "g", tcp=True)
    with pp.RemoteModel(address, timeout=timeout):
        (connection,) = [
            each
            for each in psutil.net_connections()
            if each.pid == os.getpid() and each.raddr and address.endswith(f":{each.raddr.port}")
        ]
        with fromfd(connection.fd, connection.family, connection.type) as copy:
            assert copy.getsockopt(SOL_SOCKET, SO_KEEPALIVE)
            assert copy.getsockopt(IPPROTO_TCP, TCP_KEEPIDLE) < seconds
            assert copy.getsockopt(IPPROTO_TCP, TCP_USER_TIMEOUT) == 1000 * seconds


def test_a_lost_tcp_connection_is_not_blamed_on_the_simulator_alone(listening, cases):
    address, process = listening(cases, "slow", "--fibers", tcp=True)
    with pp.RemoteModel(address, limits=pp.Limits(batch=30)) as model:
        threading.Timer(0.2, process.kill).start()
        with pytest.raises(
            pp.SimulatorError, match=f"(?s)could not be reached.*still runs at {address}, and the network"
        ):
            pp.simulate(model, 3000, seed=0)


def test_a_pool_of_different_programs_is_refused(listening, cases):
    with pytest.raises(pp.SimulatorError, match="copies of one program"):
        pp.RemoteModel([listening(cases, name)[0] for name in ("g", "walk")])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pp.RemoteModel("./sim"), "use RemoteModel.launch"),
        (lambda: pp.RemoteModel([]), "takes an address"),
        (lambda: pp.RemoteModel("pigeon://coop"), "Cannot connect to 'pigeon://coop'"),
        (lambda: pp.RemoteModel("ipc://@unused", key=__file__), "not a key file"),
        (lambda: pp.RemoteModel.launch("./absent"), "Cannot start './absent'"),
        (lambda: pp.RemoteModel.launch("'open"), "No closing quotation"),
        (lambda: pp.RemoteModel.launch("true", timeout=0), "timeout must be"),
        (lambda: pp.RemoteModel.launch("echo $HOME; [x]"), r"(?s)status 0 before its handshake.*\| \$HOME; \[x\] ipc"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(pp.Error, match=message):
        call()


def test_a_batch_whose_process_was_killed_from_outside_is_run_again(launch):
    def kill():
        os.kill(model._pool.links[0].process._simulator.pid, signal.SIGKILL)

    model = launch("fibers", "slow", on_failure="discard", limits=pp.Limits(batch=30))
    threading.Timer(0.2, kill).start()
    with pytest.warns(pp.InferenceWarning, match="was run again"):
        disturbed = pp.simulate(model, 30, seed=0)
    assert (disturbed.failures, model.isolated) == (0, False)
    assert disturbed["mu"].tolist() == pp.simulate(model, 30, seed=0)["mu"].tolist()
