import random
import warnings
from collections import deque, namedtuple

import numpy as np
import pytest
import torch

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Normal
from tests.models import G_LOG_EVIDENCE, g, g_with_global, train_small, unreliable
from tests.monte_carlo import assert_evidence, assert_moments

NOISE = Normal(0, 1)


def one_notice(run, words="shares state"):
    with pytest.warns(pp.InferenceWarning, match=words) as caught:
        result = run()
    assert len(caught) == 1
    return result


@pytest.mark.parametrize("workers", [1, 2])
def test_a_global_gives_the_right_posterior_and_one_notice(workers):
    model = pp.Model(g_with_global)
    posterior = one_notice(lambda: pp.infer(model, {"y": 2}, num_samples=3000, seed=0, workers=workers))
    assert_moments(posterior, "mu", 1, 0.5**0.5)
    assert_evidence(posterior, G_LOG_EVIDENCE)
    again = pp.infer(model, {"y": 2}, num_samples=3000, seed=0)
    assert np.array_equal(again.log_weights, posterior.log_weights)


def test_training_starts_over_too():
    model = pp.Model(g_with_global)
    network = one_notice(lambda: train_small(model, 3000))
    posterior = pp.infer(model, {"y": 2}, network=network, num_samples=1000, seed=0)
    assert_moments(posterior, "mu", 1, 0.5**0.5)
    assert posterior.ess > 600


class Leaky(pp.Model):
    """Keeps a draw on itself across a pause, and lets it out in one way."""

    def __init__(self, leak):
        self.leak = leak

    def forward(self):
        self.x = pp.sample(NOISE, name="x")
        pp.sample(NOISE, name="pause")
        return self.leak(self.x)


class Box:
    def __init__(self, content):
        self.content = content


@pytest.mark.parametrize(
    "leak",
    [
        lambda x: x,
        lambda x: {"deep": [np.array([x])]},
        Box,
        lambda x: pp.tag(x, "t"),
        lambda x: pp.tag(str(x), "t"),
        lambda x: pp.factor(x),
        lambda x: pp.sample(Normal([0, x], 1), name="z") is None,
        lambda x: pp.observe(NOISE, x, name="y") is None,
        lambda x: pp.tag(0, "positive" if x > 0 else "negative"),
    ],
)
def test_state_is_found_in_any_part_of_any_event(leak):
    model = Leaky(leak)

    def simulate():
        warnings.filterwarnings("ignore", "These traces are drawn as if")
        pp.simulate(model, 100, seed=0)

    one_notice(simulate)
    assert model.reentrant is False


@pytest.mark.parametrize("buffer", [np.zeros(1), [0], deque([0]), torch.zeros(1, dtype=torch.float64)])
@pytest.mark.parametrize("wrap", [lambda x: (x,), namedtuple("Result", "x")])
def test_a_buffer_that_is_reused_for_the_result(buffer, wrap):

    def model():
        buffer[0] = pp.sample(NOISE, name="x")
        return wrap(buffer)

    traces = pp.simulate(model, 50, seed=0)
    assert np.array_equal(traces.results[:, 0, 0], traces["x"])


@pytest.mark.parametrize("workers", [1, 2])
def test_state_on_a_rare_branch(workers):
    shared = {}

    def model():
        x = pp.sample(NOISE, name="x")
        if pp.sample(Bernoulli(0.004), name="rare"):
            shared["x"] = x
            pp.sample(NOISE, name="pause")
            return shared["x"]
        return x

    traces = one_notice(lambda: pp.simulate(model, 8192, seed=0, workers=workers))
    assert np.array_equal(traces.results, traces["x"])


@unreliable
@unreliable
def test_state_that_only_the_heaviest_traces_touch():
    shared = {}

    def model():
        x = pp.sample(NOISE, name="x")
        if x > 2.7:
            shared["x"] = x
        pp.observe(Normal(x, 0.2), name="y")
        return shared["x"] if x > 2.7 else x

    with pytest.warns(pp.InferenceWarning, match="shares state"):
        posterior = pp.infer(model, {"y": 3.5}, method="lw", num_samples=8192, seed=0)
    assert np.array_equal(posterior.results, posterior["x"])


@pytest.mark.parametrize("on_failure", ["raise", "discard"])
def test_a_crash_that_interleaving_caused_is_no_failure(on_failure):
    stack = []

    def model():
        stack[:] = [1]
        pp.sample(NOISE, name="x")
        return stack.pop()

    traces = one_notice(lambda: pp.simulate(pp.Model(model, on_failure=on_failure), 50, seed=0))
    assert traces.results.tolist() == [1] * 50


def test_an_endless_loop_that_interleaving_caused_is_no_failure():
    clock = [0]

    def model():
        clock[0] = 0
        while clock[0] != 10:
            clock[0] += 1
            pp.sample(NOISE, name="x")

    traces = one_notice(lambda: pp.simulate(pp.Model(model, limits=pp.Limits(events=500)), 50, seed=0))
    assert traces["x"].shape == (50, 10)


def g_with_hidden_noise():
    mu = pp.sample(NOISE, name="mu")
    pp.observe(Normal(mu + random.gauss(0, 0.5) + np.random.normal(0, 0.5), 0.5**0.5), name="y")


def test_hidden_randomness_is_valid_for_weighting():
    posterior = one_notice(lambda: pp.infer(g_with_hidden_noise, {"y": 2}, num_samples=3000, seed=0), "bypasses sample")
    assert_moments(posterior, "mu", 1, 0.5**0.5)
    assert_evidence(posterior, G_LOG_EVIDENCE)


@pytest.mark.parametrize("reentrant", [True, False])
def test_reentrant_skips_the_check(reentrant):
    calls = []

    def model():
        calls.append(1)
        return g_with_hidden_noise()

    posterior = pp.infer(pp.Model(model, reentrant=reentrant), {"y": 2}, num_samples=2000, seed=0)
    assert len(calls) == 2000
    assert_moments(posterior, "mu", 1, 0.5**0.5)


def test_the_check_replays_about_one_percent():
    calls = []
    pp.simulate(lambda: (calls.append(1), g())[1], 20_000, seed=0)
    assert 200 <= len(calls) - 20_000 <= 300


def test_no_false_alarm_from_a_gap_in_written_data_or_a_tensor_result():
    weight = torch.ones(1, requires_grad=True)

    def model():
        mu = pp.sample(NOISE, name="mu")
        if mu > 0:
            pp.sample(NOISE, name="out of step")
        for y in (1.0, None, 2.0):
            pp.observe(Normal(mu, 1), y, name="y")
        return weight * mu

    assert_moments(pp.infer(model, {}, seed=0), "mu", 1, (1 / 3) ** 0.5)


def test_a_model_that_returns_itself():
    class Stateful(pp.Model):
        def forward(self):
            self.x = pp.sample(NOISE, name="x")
            return self

    traces = pp.simulate(Stateful(reentrant=False), 50, seed=0)
    assert [result.x for result in traces.results] == traces["x"].tolist()


def test_statements_inside_no_grad_leave_gradients_on():
    def model():
        with torch.no_grad():
            pp.sample(Normal(0, 1))

    pp.simulate(model, 20, seed=0)
    assert torch.is_grad_enabled()
