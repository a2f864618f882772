"""`pp.run`, by itself and under inference. The programs are sh and awk, which start in a millisecond."""

import os
import re
import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Exact, Normal
from tests.execution.processes import assert_all_end, eventually, hanging
from tests.models import ROOT, unreliable
from tests.monte_carlo import assert_evidence, assert_moments

pytestmark = pytest.mark.usefixtures("folders")

#: Prints a number from 0 to 2³² - 1, which no seed decides.
NOISE = "od -An -N4 -tu4 /dev/urandom"


def echo(x, log=None):
    """The number, by way of a program that counts its runs in the log."""
    return float(pp.run(["sh", "-c", 'echo >> "$1"; echo "$0"', x, log or os.devnull]).stdout)


@pytest.fixture
def own_noise(tmp_path, monkeypatch):
    """Standard normal noise from a program that never repeats itself. It counts its runs, so the tests still do."""
    monkeypatch.setenv("PYPROB_LIKE_PROGRAMS", "1")
    (tmp_path / "count").write_text("0\n")
    command = ["sh", "-c", 'read n < "$COUNT"; echo $((n + 1)) > "$COUNT"; echo $n']
    return lambda: np.random.default_rng(int(pp.run(command, env={"COUNT": tmp_path / "count"}).stdout)).normal()


def test_a_plain_call(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data").mkdir()
    Path("data/table").write_text("copied")
    Path("program").write_text('#!/bin/sh\ncat in/a b data/table - > out; printf %s "$1"; printf %s "$X" >&2; exit 3')
    Path("program").chmod(0o755)
    files = {"in/a": "é\r\n", "b": b"\xff", "data": Path("data")}
    text = "$(touch oops); * 'x'"
    result = pp.run(["./program", text], files=files, read="out", stdin="!", env={"X": 1.5}, check=False)
    assert result == (text, "1.5", {"out": "é\r\n\udcffcopied!"}, 3)
    assert pp.run("./inner 'a b'", files={"inner": Path("program")}, check=False).stdout == "a b"
    assert len(pp.run(["cat"], stdin="x" * 10**6).stdout) == 10**6


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"command": []}, "A command is a list"),
        ({"command": ["echo", None]}, "An argument of a program"),
        ({"command": "echo 'a"}, "cannot be split"),
        ({"files": {"../x": ""}}, "inside the program's own folder"),
        ({"files": {"x": 3}}, "must be given as text"),
        ({"read": ["/tmp/out"]}, "inside the program's own folder"),
        ({"timeout": 0}, "positive number"),
        ({"env": {"X": "a\0b=c"}}, "null character"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(pp.ArgumentError, match=words):
        pp.run(**{"command": "true"} | arguments)


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("exit 3", "'sh', which exited with status 3"),
        ("kill -SEGV $$", "killed by signal 11"),
        ("true", "left no file 'out'"),
        ("mkdir a; chmod 500 a .; mkfifo out", "left no file 'out'"),
        ("echo garbage > out", "could not convert string to float"),
    ],
)
def test_a_failure_shows_the_standard_error(script, words):
    def model():
        is_bad = pp.sample(Bernoulli(0.5), name="is_bad")
        command = ["sh", "-c", f"echo singular matrix >&2; {script}" if is_bad else "echo 1 > out"]
        return float(pp.run(command, read=["out"]).files["out"])

    with pytest.raises(pp.SimulatorError, match=rf"(?s){words}.*is_bad = 1.*\| singular matrix"):
        pp.simulate(model, 10, seed=0)
    with pytest.warns(pp.InferenceWarning, match=rf"(?s)executions failed.*{words}.*\| singular matrix"):
        traces = pp.simulate(pp.Model(model, on_failure="discard"), 10, seed=0)
    assert np.array_equal(traces.finished, np.ma.getdata(traces["is_bad"]) == 0)


def test_a_program_that_is_not_there_is_never_discarded():
    with pytest.raises(pp.SimulatorError, match=r"could not be started.*no-such-program"):
        pp.simulate(pp.Model(lambda: pp.run("no-such-program"), on_failure="discard"), 5)


@pytest.mark.parametrize("program", ["false", "true"])
def test_the_folder_of_a_failed_run_is_kept_on_request(program):
    def model():
        pp.run("true", keep_failed=True)
        return float(pp.run(program, files={"input": "x"}, keep_failed=True).stdout)

    with pytest.raises(pp.SimulatorError) as caught:
        pp.simulate(model, 5)
    (folder,) = re.findall(r"kept at (\S+)", str(caught.value))
    assert Path(folder, "input").read_text() == "x"
    shutil.rmtree(folder)


def test_a_timeout_kills_the_whole_group(tmp_path):
    with pytest.raises(pp.SimulatorError, match=r"(?s)timeout of 0.5 seconds.*\| stuck"):
        pp.run(hanging(tmp_path / "pids"), timeout=0.5)
    assert_all_end(tmp_path / "pids")


def test_a_failure_does_not_wait_for_the_other_programs(tmp_path, folders):
    log, after_another = tmp_path / "pids", ["sh", "-c", 'until [ -s "$0" ]; do sleep 0.01; done; exit 1']

    def model():
        pp.run(hanging(log) if pp.sample(Normal(0, 1), name="x") else [*after_another, log])

    with pytest.raises(pp.SimulatorError, match="status 1"):
        pp.Target(pp.Model(model, reentrant=True)).generate(20, given={"x": np.arange(20)})
    assert not list(folders.iterdir())
    assert_all_end(log)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_no_child_outlives_the_controller(tmp_path, number):
    log = tmp_path / "pids"
    code = f"""
import subprocess, threading, pyprob_like as pp
threading.Thread(target=pp.simulate, args=(lambda: pp.run({hanging(log)}), 1)).start()
pp.simulate(pp.Model(lambda: subprocess.run({hanging(log)}), timeout=600), 1)
"""
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT) as controller:
        try:
            assert eventually(lambda: log.exists() and len(log.read_text().split()) == 2)
        finally:
            controller.send_signal(number)
    assert_all_end(log)


@pytest.mark.parametrize("is_slow", [False, True])
def test_noisy_programs_run_side_by_side_with_no_notice(tmp_path, is_slow):
    """Each notes how many run with it."""
    script = f'touch "$0/$$"; sleep {0.03 if is_slow else 0.003}; ls "$0" | wc -l >> "$0.log"; rm "$0/$$"; {NOISE}'
    (tmp_path / "running").mkdir()

    def simulator():
        pp.sample(Normal(0, 1), name="mu")
        pp.observe(Normal(int(pp.run(["sh", "-c", script, tmp_path / "running"]).stdout), 1), name="y")

    model = pp.Model(simulator)
    traces = pp.simulate(model, 30, seed=0)
    assert model.reentrant is None
    assert traces["y"].std() > 1e8
    counts = list(map(int, (tmp_path / "running.log").read_text().split()))
    assert max(counts[-20:]) == 2
    assert len(counts) <= 30 + 3 + 8 + 3, "the timing, the trial batch, and the one look for a scratch file"


def test_the_order_in_which_programs_end_changes_nothing(monkeypatch):
    def model():
        x = pp.sample(Normal(0, 1), name="x")
        for _ in range(1 + (x > 0)):
            pp.run(["sleep", 0.001 * (x > 0.5)])
        return pp.sample(Normal(echo(x), 1), name="z") + np.random.normal()

    results = []
    for at_once in ("1", "5"):
        monkeypatch.setenv("PYPROB_LIKE_PROGRAMS", at_once)
        results.append(pp.simulate(pp.Model(model, reentrant=True, limits=pp.Limits(batch=20)), 20, seed=0).results)
    assert np.array_equal(*results)


def walk(step):
    x = 0.0
    for _ in range(2):
        x = step(x + pp.sample(Normal(0, 1), name="push"))
        pp.observe(Normal(x, 1), name="y")
    return x


@unreliable
@pytest.mark.slow
@pytest.mark.parametrize("reentrant", [None, False])
def test_smc_keeps_the_noise_that_a_particle_has(own_noise, reentrant):
    model = pp.Model(lambda: walk(lambda x: x + own_noise()), reentrant=reentrant, limits=pp.Limits(batch=200))
    posterior = pp.infer(model, {"y": [3, 3]}, method="smc", num_samples=200, seed=0)
    assert posterior.diagnostics.resamplings
    # Kalman's filter, with a variance of 2 for each step. The second observation's prediction is Normal(2, 11/3).
    assert abs(posterior.weights @ posterior.results - 30 / 11) < 0.5
    assert abs(posterior.log_evidence - Normal([0, 2], [3**0.5, (11 / 3) ** 0.5]).log_prob(3).sum()) < 0.8


@pytest.mark.parametrize("reentrant", [True, False])
def test_forks_run_no_program_again(tmp_path, reentrant):
    log = tmp_path / "log"
    model = pp.Model(lambda: walk(lambda x: echo(x, log)), reentrant=reentrant)
    with pp.Target(model, {"y": [3, 3]}).particles(10, seed=0) as particles:
        particles.advance()
        particles.fork(np.zeros(10, dtype=int))
        particles.finish()
    # One at a time, the first particles have run to their ends before the fork.
    assert len(log.read_text()) == (20 if reentrant else 29)


def test_a_move_runs_only_the_programs_whose_input_changes(tmp_path):
    log = tmp_path / "log"
    target = pp.Target(pp.Model(lambda: walk(lambda x: echo(x, log)), reentrant=True), {"y": [3, 3]})
    traces = target.generate(10, seed=0)
    moved, _ = target.update(traces, {"push": [[np.nan, 1.0]] * 10}, seed=1)
    assert np.allclose(moved.results, traces["push"][:, 0] + 1)
    assert len(log.read_text()) == 20 + 10 + 2, "one trace is repeated, to look for noise"


def noisy(own_noise):
    pp.observe(Normal(pp.sample(Normal(0, 1), name="mu") + own_noise(), 1), name="y")


@unreliable
def test_a_noisy_program_can_be_weighted_but_mh_refuses_it(own_noise):
    posterior = pp.infer(partial(noisy, own_noise), {"y": 1.5}, method="lw", num_samples=150, seed=0)
    assert_moments(posterior, "mu", 0.5, (2 / 3) ** 0.5)
    with pytest.raises(pp.InferenceError, match=r"hidden randomness.*pp.seed\(\)"):
        pp.infer(partial(noisy, own_noise), {"y": 1.5}, method="mh", chains=2, budget=400, seed=0)


def test_a_replay_with_no_proposal_has_fresh_noise(own_noise):
    target = pp.Target(partial(noisy, own_noise), {"y": 1.5})
    traces = target.generate(5, seed=0)
    assert (target.replay(traces, check=False).log_likelihood != traces.log_likelihood).all()


@unreliable
def test_an_audit_still_finds_state_in_a_programs_input():
    shared = {}

    def model():
        shared["mu"] = pp.sample(Normal(0, 1), name="mu")
        pp.sample(Normal(0, 1), name="pause")
        pp.observe(Normal(echo(shared["mu"]), 1), name="y")

    with pytest.warns(pp.InferenceWarning, match="shares state.*in the input of 'sh'"):
        posterior = pp.infer(model, {"y": 1}, method="lw", num_samples=150, seed=0)
    assert_moments(posterior, "mu", 0.5, 0.5**0.5)
    assert_evidence(posterior, Normal(0, 2**0.5).log_prob(1))


@pytest.mark.parametrize(
    ("command", "words"), [(["cat", "SCRATCH"], "share the file"), (["sh", "-c", "cat SCRATCH"], "disturb each other")]
)
def test_a_scratch_file_outside_the_folder(tmp_path, command, words):
    scratch = tmp_path / "scratch"

    def model():
        scratch.write_text(str(pp.sample(Normal(0, 1), name="x")))
        printed = pp.run([word.replace("SCRATCH", str(scratch)) for word in command]).stdout
        pp.observe(Exact(float(printed or 0)), name="y")

    with pytest.warns(pp.InferenceWarning, match=words):
        traces = pp.simulate(model, 20, seed=0)
    assert np.array_equal(traces["x"], traces["y"])


def test_a_vectorized_model_gives_a_program_the_whole_batch():
    def model():
        x = pp.sample(Normal(0, 1), name="x")
        return np.array(pp.run(["cat"], stdin=" ".join(map(str, x))).stdout.split(), dtype=float)

    traces = pp.simulate(pp.Model(model, vectorized=True), 100, seed=0)
    assert np.array_equal(traces.results, traces["x"])


@pytest.mark.parametrize("vectorized", [False, True])
def test_the_standard_error_of_a_plain_subprocess_is_shown(vectorized):
    def model():
        try:
            subprocess.run(["sh", "-c", "printf 'mesh %s' broken >&2; exit 2"], check=True, capture_output=True)
        except subprocess.CalledProcessError as error:
            raise RuntimeError("the solver failed") from error

    with pytest.raises(pp.SimulatorError, match=r"(?s)the solver failed.*\| mesh broken"):
        pp.simulate(pp.Model(model, vectorized=vectorized), 2)


def test_a_subclass_gives_its_name_as_in_pyprob():
    class Gaussian(pp.Model):
        def __init__(self):
            super().__init__("Gaussian with unknown mean")
            self.timeout = "an attribute of the user's own"

        def forward(self):
            return pp.sample(Normal(0, 1), name="mu")

    assert pp.simulate(Gaussian(), 5).model == "Gaussian with unknown mean"
