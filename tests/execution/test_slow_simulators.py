"""Simulators that take long for each run: their timing, batches, audits, datasets, training and progress."""

import json
import os
import pty
import select
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyprob_like as pp
from pyprob_like.datasets import prior_traces
from pyprob_like.diagnostics.inspection import inspect
from pyprob_like.distributions import Exact, Normal, Uniform
from pyprob_like.execution import Batch, simulate_batch
from pyprob_like.execution.timing import RunTimer, TimedExecution
from pyprob_like.parallel import Runner
from pyprob_like.progress import WHEN_SLOW, progress_bar
from tests.models import g, unreliable

SCRIPT = """
import time, numpy as np, pyprob_like as pp
from pyprob_like.distributions import Exact, Uniform
def box():
    a = pp.sample(Uniform(0, 10), name="a")
    time.sleep(SECONDS)
    with open("runs", "a") as file:
        file.write(".")
    pp.observe(Exact(a + np.random.default_rng().normal(0, 0.2)), name="y")
"""


def black_box(runs, seconds=0.0, stop_at=None, stop=KeyboardInterrupt, dose=1):
    """A simulator with its own generator, which appends to `runs`, and raises `stop` in the run numbered `stop_at`."""
    generator = np.random.default_rng(0)

    def box():
        a = pp.sample(Uniform(0, 10), name="a")
        runs.append(a)
        if stop_at and len(runs) == stop_at[0]:
            raise stop
        if seconds:
            time.sleep(seconds)
        pp.observe(Exact(dose * a + generator.normal(0, 0.2)), name="y")

    return box


def timed_at(seconds, fn=g, has_slow_events=True, **options):
    """A model that has been timed already, so that it need not take that long."""
    model = pp.Model(fn, **options)
    model.run_timer.seconds_per_run, model.run_timer.has_slow_events = seconds, has_slow_events
    return model


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_slow_simulator_is_timed_and_a_slow_first_run_does_not_count():
    calls = []

    def slow_at_first():
        calls.append(time.sleep(0 if calls else 0.05))
        g()

    fast, slow = pp.Model(slow_at_first), pp.Model(black_box([], 0.03))
    assert slow.seconds_per_run is None
    for model in (fast, slow):
        Runner(model, 1).time_simulator(simulate_batch)
    assert (fast.is_slow, slow.is_slow) == (False, True)


def test_executions_that_are_killed_early_are_no_timing():
    def stop_at_first_draw(model, size, rng):
        with Batch(model, size, rng) as batch:
            batch.kill(batch.start()[0].ids)

    model = pp.Model(black_box(runs := [], 0.03))
    Runner(model, 1).time_simulator(stop_at_first_draw)
    assert (model.seconds_per_run, runs) == (None, [])


@given(st.lists(st.floats(0, 1e-4), min_size=3, max_size=50), st.floats(0, 10))
def test_stalls_at_different_steps_never_make_a_simulator_slow(steps, stall):
    timer = RunTimer()
    repeats = [TimedExecution([step + stall * (i == k) for i, step in enumerate(steps)]) for k in range(3)]
    timer.estimate_from(repeats, overhead=1e-4)
    assert not timer.is_slow


@pytest.mark.parametrize(("seconds", "size"), [(0.001, 1024), (0.03, 64), (1, 8), (60, 1)])
def test_batches_shrink_unless_the_user_has_set_them(seconds, size):
    assert Runner(timed_at(seconds), 1).batch_size(10_000) == size
    chosen = partial(timed_at, limits=pp.Limits(batch=100))
    assert Runner(chosen(seconds), 1).batch_size(10_000) == 100
    assert (
        pp.simulate(chosen(seconds), 9, seed=0).results.tolist() == pp.simulate(chosen(0), 9, seed=0).results.tolist()
    )


def test_a_slow_simulator_gets_no_trial_and_no_audit_and_its_timed_run_is_used():
    assert len(pp.simulate(black_box(runs := [], 0.02), 10)) == 10
    assert len(runs) <= 13
    traces = pp.simulate(black_box(runs := [], 0.3), 2)
    assert len(runs) == 3
    assert traces["a"].tolist() == runs[1:]


def test_a_slow_simulator_that_is_interleaved_is_audited_sparingly():
    calls, shared = [], {}
    pp.simulate(timed_at(0.1, lambda: (calls.append(1), g())[1], has_slow_events=False), 1000, seed=0)
    assert 1008 < len(calls) <= 1018

    def leaky():
        shared["x"] = pp.sample(Normal(0, 1), name="x")
        pp.sample(Normal(0, 1), name="pause")
        return shared["x"]

    with pytest.warns(pp.InferenceWarning, match="shares state"):
        traces = pp.simulate(timed_at(0.1, leaky, has_slow_events=False), 20, seed=0)
    assert np.array_equal(traces.results, traces["x"])


@unreliable
@pytest.mark.parametrize("method", ["lw", "smc"])
def test_a_slow_simulator_can_be_weighted_and_forked(method):
    posterior = pp.infer(timed_at(0.1), {"y": 2}, method=method, num_samples=300, seed=0)
    assert abs(posterior.mean("mu") - 1) < 5 * (0.5 / posterior.ess) ** 0.5


@pytest.mark.filterwarnings("ignore:A factor ruled out")
def test_an_audit_stops_where_the_execution_was_ruled_out():
    bodies = []

    def model():
        pp.sample(Normal(0, 1), name="x")
        pp.factor(-np.inf)
        bodies.append(1)

    pp.simulate(model, 50, seed=0)
    assert not bodies


def test_a_black_box_with_its_own_generator_runs_one_at_a_time_in_silence(recwarn):
    model = pp.Model(black_box(runs := []))
    pp.simulate(model, 200, seed=0)
    assert (model.reentrant, list(recwarn)) == (False, [])
    assert len(runs) <= 215


def test_ctrl_c_in_memory_returns_the_traces_so_far():
    with pytest.warns(pp.InferenceWarning, match="first 29 of 100"):
        assert len(pp.simulate(timed_at(1, black_box([], stop_at=[30])), 100)) == 29
    with pytest.raises(KeyboardInterrupt):
        prior_traces(timed_at(1, black_box([], stop_at=[30])), 100, seed=0)


@pytest.mark.parametrize(("stop", "raised"), [(KeyboardInterrupt, KeyboardInterrupt), (ValueError, pp.SimulatorError)])
def test_an_interrupted_dataset_keeps_its_runs_and_is_appended_to(tmp_path, stop, raised):
    model = timed_at(1, black_box(runs := [], stop_at=[33], stop=stop))
    with pytest.raises(raised):
        pp.simulate(model, 60, path=tmp_path, shard_size=25)
    kept = pp.load(tmp_path)["a"]
    assert len(kept) == 30
    draws = pp.simulate(model, 60, path=tmp_path)["a"]
    assert np.array_equal(draws[:30], kept)
    assert len(set(draws)) == 60
    assert len(runs) == 60 + 1 + 2 * 2  # The run that was stopped, and two fingerprints.


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_killed_dataset_keeps_its_runs(tmp_path, number):
    script = SCRIPT.replace("SECONDS", "0.03") + "pp.simulate(box, 100_000, path='data')"
    runs = tmp_path / "runs"
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        try:
            if number == signal.SIGKILL:
                wait_for((tmp_path / "data/shard-000000.h5").exists)
            else:
                wait_for(lambda: runs.exists() and runs.stat().st_size > 30)
        finally:
            process.send_signal(number)
        assert "100,000 runs will take about" in process.communicate()[1]
    assert len(dataset := pp.load(tmp_path / "data")) > 0
    if number == signal.SIGTERM:
        assert process.returncode == 143
        assert len(dataset) >= runs.stat().st_size - 5 - 8  # The timing and the fingerprint, and one batch.


@pytest.mark.slow
def test_training_on_few_simulations_is_training_on_stored_ones():
    runs = []

    def repeatable_box():
        runs.append(a := pp.sample(Uniform(0, 10), name="a"))
        pp.observe(Exact(a + pp.sample(Normal(0, 0.2), name="noise", control=False)), name="y")

    options = {"seed": 0, "architecture": pp.Architecture(hidden=8, summary=8), "optimizer": pp.Optimizer(80, 0.1, 1)}
    network = pp.train(repeatable_box, 100, **options)
    assert len(runs) <= 150
    assert network.finished
    assert network.history[-1]["traces"] > 600
    assert network.history == pp.train(pp.simulate(repeatable_box, 100, seed=0), **options).history


def test_passes_says_how_often_a_simulator_s_traces_are_used(tmp_path):
    assert pp.train(g, 100, passes=2, seed=0).history[-1]["traces"] == 160
    assert pp.train(black_box([]), 100, passes=1, seed=0).history[-1]["traces"] == 100
    model = timed_at(1, lambda: (runs.append(1), g())[1])
    runs = []
    pp.train(model, 100, passes=2, seed=0, log_dir=tmp_path)
    assert len(runs) == 101


def test_an_error_leaves_a_network_from_the_simulations_so_far():
    model = timed_at(1, black_box([], stop_at=[42], stop=ValueError))
    with pytest.warns(pp.InferenceWarning, match="after 40 of 100"), pytest.raises(pp.SimulatorError) as caught:
        pp.train(model, 100, passes=2)
    assert not caught.value.network.finished


def test_a_checkpoint_keeps_the_simulations_for_its_own_call_alone(tmp_path):
    runs, checkpoint = [], tmp_path / "run.h5"

    def train(dose=1, num_traces=50):
        model = timed_at(1, black_box(runs, stop_at=[30], dose=dose))
        return pp.train(model, num_traces, passes=2, checkpoint=checkpoint)

    with pytest.raises(KeyboardInterrupt):
        train()
    assert train().finished
    assert len(runs) <= 57
    assert train().finished
    for change in ({"dose": 4}, {"num_traces": 60}):
        with pytest.raises(pp.ArgumentError, match="another run"):
            train(**change)
    checkpoint.unlink()
    with pytest.warns(pp.InferenceWarning, match=r"now in .*run\.h5\.traces-1"):
        train()
    assert set(pp.load(f"{checkpoint}.traces")["a"]).isdisjoint(pp.load(f"{checkpoint}.traces-1")["a"])


def test_a_checkpoint_of_one_pass_is_resumed_as_one(tmp_path):
    pp.train(g, 100, checkpoint=pp.Checkpoint(tmp_path / "run.h5", stop_after=2), seed=0)
    assert pp.train(timed_at(1), 100, checkpoint=tmp_path / "run.h5", seed=0).history[-1]["traces"] == 100


@pytest.mark.slow
def test_the_command_shows_progress_in_a_terminal_and_removes_its_simulations(tmp_path):
    (tmp_path / "box.py").write_text(SCRIPT.replace("SECONDS", "0.035"))
    command = [sys.executable, "-m", "pyprob_like", "train", "box.py:box", "--num-traces=40", "--passes=2", "--json"]
    screen, terminal = pty.openpty()
    environment, shown = os.environ | {"TERM": "xterm"}, b""
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=terminal, env=environment) as process:
        while select.select([screen], [], [], 0.1)[0] or process.poll() is None:
            shown += os.read(screen, 4096) if select.select([screen], [], [], 0)[0] else b""
        assert json.load(process.stdout)["finished"]
    os.close(screen)
    os.close(terminal)
    assert any(b"Simulating" in line and b" left" in line for line in shown.split(b"\r"))
    assert [path.name for path in tmp_path.glob("network*")] == ["network.h5"]


def test_a_notebook_gets_plain_text_while_one_batch_runs(monkeypatch, capsys):
    monkeypatch.setattr("pyprob_like.progress._in_notebook", lambda: True)
    with progress_bar("Working", 10, False):
        assert (repr(WHEN_SLOW), bool(WHEN_SLOW), capsys.readouterr().err) == ("False", False, "")
    with progress_bar("Working", 10, WHEN_SLOW, lambda: 7200):
        wait_for(lambda: "\rWorking 0/10 1:5" in capsys.readouterr().err)


def test_inspect_makes_few_runs_of_a_slow_simulator_and_counts_them():
    inspection = inspect(timed_at(1, black_box(runs := [])), 1000, seed=0)
    assert inspection.runs == len(runs) <= 10
    assert inspection.hidden_randomness == "yes"
