import math
import subprocess
import sys

import numpy as np
import pytest

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Normal, Uniform
from pyprob_like.execution import batch
from tests.models import broken_above_half, g, train_small
from tests.monte_carlo import assert_evidence, assert_moments


@pytest.mark.parametrize("workers", [1, 2])
def test_an_invalid_parameter_shows_the_draws_that_led_there(workers):
    with pytest.raises(pp.SimulatorError, match=r"(?s)observe 'y' with Normal\(loc=nan.*t = 0\.[5-9]"):
        pp.infer(broken_above_half, {"y": 0}, seed=0, workers=workers)


@pytest.mark.parametrize("reentrant", [None, False])
@pytest.mark.parametrize("with_network", [False, True])
def test_discarded_traces_count_in_the_evidence(with_network, reentrant):
    model, network = pp.Model(broken_above_half, on_failure="discard", reentrant=reentrant), None
    if with_network:
        with pytest.warns(pp.InferenceWarning, match="executions failed"):
            network = train_small(model, 3000)
    with pytest.warns(pp.InferenceWarning, match="of 3,000 executions failed") as caught:
        posterior = pp.infer(model, {"y": 0}, network=network, num_samples=3000, seed=0)
    assert posterior.failures == (posterior["t"] >= 0.5).sum() == (posterior.weights == 0).sum() > 0
    assert str(caught[0].message).startswith(f"{posterior.failures:,} of")
    assert_moments(posterior, "t", 0.25, 0.5 / 12**0.5)
    assert_evidence(posterior, math.log(0.1995), slack=2e-4)
    assert posterior.mean() == posterior.mean("t")


def test_an_exception_keeps_its_cause_and_its_line():
    def model():
        return 1 / pp.sample(Bernoulli(0.5), name="divisor")

    with pytest.raises(pp.SimulatorError, match=r"(?s)ZeroDivisionError.*test_failures.py line.*divisor = 0") as error:
        pp.simulate(model, 100, seed=0)
    assert isinstance(error.value.__cause__, ZeroDivisionError)


def test_exiting_is_a_failure():
    with pytest.raises(pp.SimulatorError, match="SystemExit: 3"):
        pp.simulate(lambda: sys.exit(3), 5)


@pytest.mark.parametrize("reentrant", [None, False])
@pytest.mark.parametrize("run", [lambda model: pp.infer(model, {"y": 0}, num_samples=50), lambda m: pp.train(m, 50)])
@pytest.mark.parametrize("simulator", [lambda: 1 / 0, lambda: pp.sample(Normal(0, -1))])
def test_discarding_everything_is_an_error(simulator, run, reentrant):
    with pytest.raises(pp.SimulatorError, match=r"All \d+ executions failed"):
        run(pp.Model(simulator, on_failure="discard", reentrant=reentrant))


@pytest.mark.parametrize(
    "statement", [lambda: pp.sample(Normal(0, 1)), lambda: pp.tag(0, "t"), lambda: pp.observe(Normal(0, 1), name="y")]
)
@pytest.mark.parametrize("on_failure", ["raise", "discard"])
def test_a_loop_that_never_ends(statement, on_failure):
    def model():
        while True:
            statement()

    with pytest.raises(pp.SimulatorError, match=r"(?s)limit of 300 events.*Limits\(events="):
        pp.infer(pp.Model(model, on_failure=on_failure, limits=pp.Limits(events=300)), {"y": 0})


def test_a_batch_of_endless_loops_meets_the_default_limit_only_once():
    turns = [0]

    def model():
        while True:
            turns[0] += 1
            pp.sample(Uniform(0, 1))

    with pytest.raises(pp.SimulatorError, match="limit of 50,000 events"):
        pp.infer(pp.Model(model, reentrant=True), {})
    assert turns[0] < 350_000


def test_long_traces_that_do_end_are_whole(monkeypatch):
    def model():
        return sum(pp.sample(Normal(0, 1), name="x") for _ in range(40))

    monkeypatch.setattr(batch, "_EVENTS_BEFORE_RUNNING_ONE_ALONE", 500)
    traces = pp.simulate(pp.Model(model, limits=pp.Limits(events=40)), 500, seed=0)
    assert np.allclose(traces["x"].sum(axis=1), traces.results)


def test_executions_are_unwound_after_an_error_or_ctrl_c():
    def model(problem):
        try:
            open_now.append(1)
            if pp.sample(Uniform(0, 1)) < 0.05:
                raise problem
            pp.sample(Uniform(0, 1))
        finally:
            open_now.pop()

    for problem, seen in ((ValueError, pp.SimulatorError), (KeyboardInterrupt, KeyboardInterrupt)):
        open_now = []
        with pytest.raises(seen):
            pp.simulate(lambda problem=problem: model(problem), 500, seed=0)
        assert open_now == []
        assert isinstance(g(), float)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pp.Model(3), "A model is a function"),
        (lambda: pp.Model(lambda x: x), "functools.partial"),
        (lambda: pp.Model(lambda: (yield)), "does not run its body"),
        (lambda: pp.Model(g, on_failure="ignore"), "on_failure must be"),
        (lambda: pp.Limits(events=0), "Limits.events"),
        (lambda: pp.simulate(pp.Model, 1), "Pass an instance"),
        (lambda: pp.simulate(g, 0), "num_traces"),
        (lambda: pp.simulate(g, 1, seed=-1), "seed"),
        (lambda: pp.simulate(g, 1, workers=0), "workers"),
        (lambda: pp.infer(g, {"y": 0}, num_samples=2.5), "num_samples"),
        (lambda: pp.infer(g, {"y": 0}, method="nuts"), "method must be"),
        (lambda: pp.infer(g, {"y": 0}, method="is"), "needs a network"),
        (lambda: pp.infer(g, {"y": 0}, network="net.h5"), "from train or load"),
        (lambda: pp.train(g, device="abacus"), "device 'abacus'"),
        (lambda: pp.Architecture(defensive=0), "defensive"),
        (lambda: pp.Optimizer(learning_rate=-1), "learning_rate"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(pp.ArgumentError, match=message):
        call()


def test_an_error_in_torch_does_not_crash_the_process_from_any_depth_of_the_stack():
    """Torch takes a backtrace of the C stack for each error, which must end inside the execution's greenlet."""
    script = """
import torch
import pyprob_like as pp

def mismatched():
    try:
        torch.ones(2) @ torch.ones(3)
    except RuntimeError:
        pp.sample(pp.distributions.Normal(0, 1))

def simulate_at(depth):
    return next(map(simulate_at, [depth - 1])) if depth else pp.simulate(pp.Model(mismatched, reentrant=True), 4)

print(sum(len(simulate_at(depth)) for depth in [10, *range(24)]))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "100\n"
