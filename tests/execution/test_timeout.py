"""`Model(timeout=...)`, whose executions run in a fork of this process."""

import ctypes
import os
import signal
import subprocess
from functools import partial

import numpy as np
import pytest

import pyprob_like as pp
from pyprob_like.distributions import Normal
from tests.execution.processes import assert_all_end, hanging, is_gone
from tests.models import unreliable

pytestmark = pytest.mark.usefixtures("folders")


def in_python(log):
    while True:
        try:
            signal.pause()
        except Exception:
            continue


def in_a_library(log):
    """Lock a mutex twice, with the interpreter's lock held. No signal ends that."""
    mutex, library = ctypes.create_string_buffer(128), ctypes.PyDLL(None)
    library.pthread_mutex_lock(mutex)
    library.pthread_mutex_lock(mutex)


def in_a_child(log):
    subprocess.run(hanging(log), capture_output=True)


def in_a_program(log):
    pp.run(hanging(log))


def by_a_crash(log):
    os.kill(os.getpid(), signal.SIGKILL)


def fails_at_zero(fail, log, noise=float):
    x = pp.sample(Normal(0, 1), name="x")
    with log.open("a") as file:
        print(os.getpid(), file=file)
    if x == 0:
        fail(log)
    return x + pp.sample(Normal(0, 1), name="z") + noise()


@pytest.mark.parametrize(
    ("fail", "words"),
    [
        (in_python, r"timeout of 0.5 seconds \(in in_python"),
        (in_a_library, "timeout of 0.5 seconds, in code that cannot be interrupted"),
        (in_a_child, r"timeout of 0.5 seconds \(in in_a_child"),
        (in_a_program, r"(?s)timeout of 0.5 seconds, in 'sh'.*\| stuck"),
        (by_a_crash, "ended its process, which was killed by signal 9"),
    ],
)
def test_a_hang_is_a_failed_trace_and_leaves_no_orphan(tmp_path, fail, words):
    log = tmp_path / "pids"
    model = pp.Model(partial(fails_at_zero, fail, log), timeout=0.5, on_failure="discard", reentrant=True)
    with pytest.warns(pp.InferenceWarning, match=words):
        traces = pp.Target(model).generate(4, given={"x": [1, 2, 0, 3]}, seed=0)
    assert traces.finished.tolist() == [True, True, False, True]
    assert np.allclose(traces.returned, (traces["x"] + traces["z"])[traces.finished])
    model.drop_copy()
    assert_all_end(log)


def test_a_hang_is_an_error_by_default():
    with pytest.raises(pp.SimulatorError, match=r"(?s)timeout of 0.1 seconds.*discard"):
        pp.simulate(pp.Model(partial(in_python, None), timeout=0.1), 100)


@unreliable
@pytest.mark.parametrize("method", ["lw", "smc"])
def test_a_timeout_changes_no_result(method):
    def model():
        x = pp.covariate(lambda rng: rng.normal(), "start")
        for _ in range(3):
            x = pp.sample(Normal(x, 1), name="x")
            pp.observe(Normal(x, 0.3), name="y")
        pp.tag(x + pp.rejection(lambda: pp.sample(Normal(0, 1)), lambda z: z > 0), "above")

    data, limits = {"start": 0.5, "y": [1, 2, 1]}, pp.Limits(batch=60)
    plain, watched = (
        pp.infer(pp.Model(model, timeout=timeout, limits=limits), data, method=method, num_samples=60, seed=0)
        for timeout in (None, 60)
    )
    assert np.array_equal(plain.log_weights, watched.log_weights)
    assert np.array_equal(plain["above"], watched["above"])


def test_each_call_sees_the_simulator_as_it_is_and_leaves_no_process():
    settings = {"shift": 0}
    model = pp.Model(lambda: (settings["shift"], os.getpid(), np.random.random()), timeout=60, reentrant=True)
    for settings["shift"] in (1, 2):
        shifts, pids, noise = pp.simulate(model, 5).results.T
        assert (shifts == settings["shift"]).all()
        assert len(set(noise)) == 5
        assert all(map(is_gone, pids))


def test_a_generator_that_would_start_over_is_not_let_pass(tmp_path):
    def model():
        simulator = partial(fails_at_zero, by_a_crash, tmp_path / "pids", np.random.default_rng().normal)
        return pp.Model(simulator, timeout=60, on_failure="discard", reentrant=False)

    with pytest.raises(pp.SimulatorError, match="noise would be repeated"):
        pp.Target(model()).generate(3, given={"x": [1, 0, 2]})
    target = pp.Target(model())
    target.generate(1)
    with pytest.warns(pp.InferenceWarning, match="repeats its noise"):
        target.generate(1)


def test_an_exception_comes_back_with_its_line():
    with pytest.raises(pp.SimulatorError, match=r"ZeroDivisionError.*test_timeout.py line") as caught:
        pp.simulate(pp.Model(lambda: 1 / 0, timeout=60), 1)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize("options", [{"timeout": -1}, {"timeout": "5"}, {"timeout": 5, "vectorized": True}])
def test_a_bad_timeout(options):
    with pytest.raises(pp.ArgumentError, match="timeout"):
        pp.Model(lambda: None, **options)


def test_the_audit_takes_a_hang_for_no_shared_state():
    def model():
        if pp.sample(Normal(0, 1), name="x") > 1.5:
            in_python(None)

    with pytest.warns(pp.InferenceWarning, match="executions failed") as caught:
        traces = pp.simulate(pp.Model(model, timeout=0.25, on_failure="discard"), 20, seed=0)
    assert len(caught) == 1
    assert np.array_equal(traces.finished, np.ma.getdata(traces["x"]) <= 1.5)
