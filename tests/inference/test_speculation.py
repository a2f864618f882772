"""Executions that take values which were drawn ahead get the weights that they would have had by waiting."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Categorical, Exponential, Normal, Poisson, Uniform
from pyprob_like.execution.backends import sequential
from pyprob_like.inference.weighting import WeightingHandler
from simulators.hmm import hmm
from tests import exact
from tests.models import COINS_DATA, coins, enumerate_coins, scrambled, small_network
from tests.monte_carlo import assert_evidence, assert_expectation, assert_moments

HMM_DATA = [0.9, 0.8, 0.7, 0.0, -0.025, -1.0, -2.0, -0.1, 0.0, 0.13, 0.45, 1.0, 0.2, 0.3, -1.0, -1.0]


def alone(simulator, **options):
    return pp.Model(simulator, reentrant=False, **options)


def assert_weights_are_those_of_a_replay(simulator, data, network, size, keep):
    traces = pp.Target(alone(simulator), data).generate(size, proposal=network, seed=0, keep=keep)
    interleaved = pp.Target(pp.Model(simulator, reentrant=True), data)
    replayed = interleaved.replay(traces, proposal=network.frozen(), check=False)
    assert np.isfinite(traces.log_weights).all()
    np.testing.assert_allclose(traces.log_weights, replayed.log_weights, atol=2e-3)
    return traces


def test_the_hmm_is_exact_in_far_fewer_rounds_than_executions(monkeypatch):
    network, rounds, answer = small_network(hmm.vectorized), [], WeightingHandler.__call__
    monkeypatch.setattr(WeightingHandler, "__call__", lambda self, paused: rounds.append(1) or answer(self, paused))
    posterior = pp.infer(alone(hmm.model), {"y": HMM_DATA}, network=network, method="is", num_samples=2000, seed=0)
    marginals, log_evidence = exact.forward_backward(HMM_DATA)
    assert_expectation(posterior, posterior["state"], marginals @ np.arange(3))
    assert_evidence(posterior, log_evidence)
    assert len(rounds) < 2000


@pytest.mark.parametrize("method", ["lw", "is"])
def test_branches_that_cannot_be_foreseen_are_exact(method):
    network = small_network(coins) if method == "is" else None
    posterior = pp.infer(alone(coins), COINS_DATA, network=network, method=method, num_samples=1000, seed=0)
    probabilities, log_evidence = enumerate_coins()
    assert_expectation(posterior, posterior.results, probabilities @ np.arange(16))
    assert_evidence(posterior, log_evidence)


steps = st.sampled_from(["constant", "copy", "table", "formula", "rare prior", "rare draw", "rare output", "noise"])


@settings(max_examples=8)
@given(st.lists(steps, min_size=1, max_size=6))
def test_weights_do_not_depend_on_what_was_foreseen(program):
    def simulator():
        x, k = pp.sample(Normal(0, 1), name="first"), pp.sample(Categorical([5, 3, 1]), name="k")
        for kind in program:
            is_rare = x > 1.2
            if kind == "rare draw" and is_rare:
                pp.sample(Exponential(1), name="extra")
            if kind == "rare output" and is_rare:
                pp.observe(Normal(x, 1), 0.3, name="written")
            locs = {"copy": x, "table": (-1, 0, 2)[k], "formula": math.sin(x), "rare prior": float(is_rare)}
            x = pp.sample(
                Normal(locs.get(kind, 0.0), 1), name="wind" if kind == "noise" else "x", control=kind != "noise"
            )
            pp.observe(Normal(x, 2), name="y")

    network = scrambled(simulator, 0.1, hidden=16, summary=16)
    assert_weights_are_those_of_a_replay(simulator, {"y": np.linspace(-1, 1, len(program))}, network, 60, "accepted")


@pytest.mark.parametrize("usual_and_rare", [("", "y"), ("y", ""), ("y", "z")], ids=["extra", "lacking", "other"])
def test_an_output_that_was_not_foreseen_ends_the_forecast(usual_and_rare):
    """Otherwise the network would aim each later draw of the rare branch at the wrong datum."""

    def simulator():
        first = usual_and_rare[pp.sample(Uniform(0, 1), name="u") > 0.85]
        if first:
            pp.observe(Normal(0, 1), name=first)
        for name in "yyyzzz".replace(first, "", 1):
            pp.observe(Normal(pp.sample(Normal(0, 1), name="x"), 1), name=name)

    data, network = {"y": [0, -2, 2], "z": [1, 3, -1]}, scrambled(simulator, 0.1, hidden=16, summary=16)
    traces = assert_weights_are_those_of_a_replay(simulator, data, network, 60, "accepted")
    assert traces["u"][:2].max() < 0.85 < traces["u"].max()


def shared_name(threshold):
    def simulator():
        # The forecast knows nothing of noise, and so would have the count of the next draw wrong.
        if pp.sample(Uniform(0, 1), name="u") > threshold:
            pp.sample(Normal(0, 1), name="x", control=False)
        pp.observe(Normal(pp.sample(Normal(0, 1), name="x"), 1), name="y")

    return simulator, scrambled(simulator, 0.1, hidden=16, summary=16)


@pytest.mark.parametrize(("threshold", "keep"), [(0.85, "all"), (0, "accepted")], ids=["for mh", "in every execution"])
def test_noise_that_shares_a_name_leaves_the_proposal_as_it_is(threshold, keep):
    simulator, network = shared_name(threshold)
    assert_weights_are_those_of_a_replay(simulator, {"y": 1}, network, 60, keep)


def test_draws_that_get_no_weights_are_not_drawn_ahead(monkeypatch):
    simulator, network = shared_name(0.85)

    def draws():
        return pp.Target(alone(simulator), {"y": 1}).unscored().generate(20, proposal=network, seed=0, keep="values")

    usual = draws()
    monkeypatch.setattr(sequential.SequentialGreenlets, "has_costly_pauses", False)
    assert np.array_equal(usual["u"], draws()["u"])


@pytest.mark.parametrize(
    "count_items",
    [
        lambda n: len(pp.sample(Normal(np.zeros(n), 1), name="x")),
        lambda n: np.size(pp.sample(Normal(np.zeros(n) if n > 1 else 0, 1), name="x")),
        lambda n: pp.Random().choice([n] * n),
    ],
    ids=["an array of one", "a number", "one category"],
)
def test_a_prior_that_only_broadcasts_to_its_forecast_is_drawn_from(count_items):
    def simulator():
        return count_items(1 if pp.sample(Uniform(0, 1), name="u") > 0.9 else 3)

    traces = pp.Target(alone(simulator)).generate(100, seed=1)
    assert traces["u"][:2].max() < 0.9 < traces["u"].max()
    assert np.array_equal(traces.results, np.where(traces["u"] > 0.9, 1, 3))


def test_a_users_own_distribution_is_not_drawn_ahead():
    state = {}

    class Shifted(Normal):
        def _draw(self, rng, loc, scale):
            return super()._draw(rng, loc + state["shift"], scale)

    def with_subclass():
        state["shift"] = pp.sample(Normal(0, 100), name="shift")
        return pp.sample(Shifted(0, 1), name="x") - state["shift"]

    def with_object():
        return pp.sample(stats.multivariate_t([0, 0], df=100), name="x")

    for simulator in (with_subclass, with_object):
        assert np.abs(pp.Target(alone(simulator)).generate(20, seed=0).results).max() < 5


def test_an_execution_keeps_its_place_when_its_queue_is_full(monkeypatch):
    def simulator():
        return [(pp.sample(Normal(0, 1), name="x"), pp.observe(Normal(0, 1), name="y")) for _ in range(10)]

    monkeypatch.setattr(sequential, "_MOST_QUEUED", 4)
    traces = pp.Target(alone(simulator), {"y": np.arange(10.0)}).generate(10, seed=0)
    assert np.array_equal(traces.results[..., 0], traces["x"])
    assert (traces.results[..., 1] == np.arange(10)).all()


def rare_wide_prior():
    is_wide = pp.sample(Uniform(0, 1), name="u") > 0.9
    pp.observe(Normal(pp.sample(Normal(0, 5 if is_wide else 1), name="x"), 1), name="y")
    return is_wide


def test_a_prior_that_differs_from_its_forecast_is_drawn_from():
    posterior = pp.infer(alone(rare_wide_prior), {"y": 3.0}, method="lw", num_samples=4000, seed=0)
    joint = np.array([0.9, 0.1]) * stats.norm(0, np.sqrt([2, 26])).pdf(3)
    assert_expectation(posterior, posterior.results, joint[1] / joint.sum())
    assert_evidence(posterior, math.log(joint.sum()))


@pytest.mark.parametrize(
    ("output", "datum"),
    [(lambda p: Poisson(3 * p), 2), (Bernoulli, 1), (lambda p: Uniform(0, 1 + p), 1.2)],
    ids=["a rate of zero", "a chance of zero", "a support that varies"],
)
def test_no_execution_goes_on_from_an_impossible_datum(output, datum):
    def simulator():
        is_impossible = pp.sample(Uniform(0, 1), name="u") > 0.9
        pp.observe(output(0.0 if is_impossible else 0.5), name="y")
        assert not is_impossible

    traces = pp.Target(alone(simulator), {"y": datum}).generate(200, seed=0)
    assert np.array_equal(traces.log_weights == -np.inf, traces["u"] > 0.9)
    assert np.isinf(traces.log_weights).any()


def rare_loop():
    """x is N(0, 1), but one time in ten a marked loop keeps it positive."""
    if pp.sample(Uniform(0, 1), name="u") > 0.9:
        x = pp.rejection(lambda: pp.sample(Normal(0, 1), name="x"), lambda x: x > 0)
    else:
        x = pp.sample(Normal(0, 1), name="x")
    pp.observe(Normal(x, 1), name="y")


def test_a_marked_loop_takes_no_foreseen_value():
    grid = np.linspace(-8, 8, 4000)
    joint = stats.norm.pdf(grid) * (0.9 + 0.2 * (grid > 0)) * stats.norm.pdf(-0.5 - grid) * (grid[1] - grid[0])
    mean = joint @ grid / joint.sum()
    network = small_network(rare_loop)
    posterior = pp.infer(alone(rare_loop), {"y": -0.5}, network=network, method="is", num_samples=1000, seed=0)
    assert_moments(posterior, "x", mean, math.sqrt(joint @ (grid - mean) ** 2 / joint.sum()))
    assert_evidence(posterior, math.log(joint.sum()))


def test_a_queued_statement_keeps_the_values_that_it_had():
    def simulator():
        shared = [pp.sample(Normal(0, 1), name="x")]
        pp.tag(shared, "before")
        pp.sample(Normal(loc := np.zeros(2), 1), name="pair")
        shared[0], loc[0] = 99.0, math.nan

    traces = pp.Target(alone(simulator)).generate(50, seed=0)
    assert np.array_equal(traces["before"][:, 0], traces["x"])


def test_a_failure_names_the_draws_that_led_to_it():
    def simulator():
        if pp.sample(Uniform(0, 1), name="rate") > 0.99:
            raise ArithmeticError("the solver diverged")

    with pytest.raises(pp.SimulatorError, match=r"(?s)the solver diverged.*rate.*0\.99"):
        pp.Target(alone(simulator)).generate(1000, seed=0)
