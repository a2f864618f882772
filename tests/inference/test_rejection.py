"""Rejection loops, plain and marked."""

import itertools
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Categorical, Normal
from pyprob_like.inference.proposals import rejection
from tests.models import scrambled, small_network, unreliable, vectorized
from tests.monte_carlo import assert_evidence, assert_expectation, assert_moments


def plain():
    while (x := pp.sample(Normal(0, 1), name="x")) <= 0:
        pass
    pp.observe(Normal(x, 1), name="y")
    return x


def marked():
    x = pp.rejection(lambda: pp.sample(Normal(0, 1), name="x"), lambda x: x > 0)
    pp.observe(Normal(x, 1), name="y")
    return x


@unreliable
@pytest.mark.parametrize("model", [plain, marked])
@pytest.mark.parametrize(("method", "guided"), [("lw", 0), ("is", 1), ("smc", 0), ("smc", 1), ("mh", 0), ("mh", 1)])
def test_redrawing_until_positive(model, method, guided):
    network = small_network(model, 5000) if guided else None
    posterior = pp.infer(model, {"y": 0}, network=network, method=method, num_samples=3000, budget=8000, seed=0)
    assert_moments(posterior, None, np.pi**-0.5, (0.5 - 1 / np.pi) ** 0.5)
    assert_evidence(posterior, stats.norm.logpdf(0, scale=2**0.5))
    assert model is plain or np.array_equal(posterior["x"], posterior.results)


@pytest.mark.parametrize("model", [plain, marked])
def test_the_share_of_effective_samples_holds_as_they_grow(model):
    query = partial(pp.infer, model, {"y": 0}, network=small_network(model, 5000), method="is", seed=0)
    few, many = (query(num_samples=size).ess / size for size in (1000, 20_000))
    assert many > 0.75
    assert many == pytest.approx(few, abs=0.05)


def nested():
    """How often each loop accepts depends on earlier draws, so no error in its weight can cancel."""
    level = pp.sample(Categorical([1, 1, 1]), name="level")
    pp.observe(Normal(level, 2), name="before")

    def outer():
        coin = pp.sample(Bernoulli(0.4), name="coin")
        die = pp.rejection(
            lambda: pp.sample(Categorical([4, 3, 2, 1]), name="die"), lambda d: d >= coin, extra_tries=2, extra_loops=1
        )
        pp.tag(coin + die, "total")
        return coin + die

    total = pp.rejection(outer, lambda total: total > level, extra_tries=2, extra_loops=2)
    pp.observe(Normal(total + pp.sample(Bernoulli(0.5), name="coin"), 1), name="after")
    return 5 * level + total


def enumerate_nested():
    totals, dice, joint = np.zeros(5), np.array([4, 3, 2, 1]), np.zeros((3, 5))
    for coin, die in itertools.product(range(2), range(4)):
        totals[coin + die] += (0.6, 0.4)[coin] * (die >= coin) * dice[die] / dice[coin:].sum()
    for level, total in itertools.product(range(3), range(5)):
        readings = stats.norm.pdf(4, level, 2) * stats.norm.pdf(3, [total, total + 1]).mean()
        joint[level, total] = (total > level) * totals[total] / totals[level + 1 :].sum() * readings / 3
    return joint.ravel() / joint.sum(), np.log(joint.sum())


@unreliable
@pytest.mark.parametrize(("method", "most_tries"), [("is", 100), ("is", 1), ("smc", 100), ("mh", 100)])
def test_nested_loops_are_exact_under_any_proposal(method, most_tries, monkeypatch):
    monkeypatch.setattr(rejection, "_MOST_TRIES", most_tries)
    options = {"network": scrambled(nested, 0.1), "num_samples": 8000, "budget": 12_000 + 20_000 * (method == "smc")}
    model = vectorized(nested) if method == "mh" else nested
    posterior = pp.infer(model, {"before": 4, "after": 3}, method=method, seed=0, **options)
    chances, log_evidence = enumerate_nested()
    alive = np.ma.filled(posterior.results, -1)
    assert_expectation(posterior, alive[:, None] == np.arange(15), chances, slack=3 / posterior.ess)
    assert_evidence(posterior, log_evidence)


@given(st.integers(0, 1000))
def test_traces_keep_only_the_accepted_tries(seed):
    traces = pp.simulate(pp.Model(nested, reentrant=True), 5, seed=seed)
    assert traces.names == ["level", "before", "coin", "die", "total", "after"]
    assert np.array_equal(5 * traces["level"] + traces["coin"][:, 0] + traces["die"], traces.results)
    places = {site.name: (own.steps.tolist(), own.counts.tolist()) for site, own in traces.columns.items()}
    assert (places["coin"], places["after"]) == (([2, 5] * 5, [0, 1] * 5), ([6] * 5, [0] * 5))


def test_outside_inference_it_is_a_plain_loop():
    assert pp.rejection(itertools.count().__next__, lambda n: n > 2) == 3
    with pytest.raises(pp.ArgumentError, match="extra_tries"):
        pp.rejection(int, bool, extra_tries=0)


def escapes():
    try:
        pp.rejection(lambda: 1 / 0, bool)
    except ZeroDivisionError:
        return


@pytest.mark.parametrize(
    ("model", "data", "cause"),
    [
        (lambda: pp.rejection(lambda: pp.observe(Normal(0, 1), name="y"), bool), {}, "observe 'y' before a rejection"),
        (lambda: pp.rejection(lambda: pp.factor(1) or 1, bool), {}, "factor.* before a rejection"),
        (marked, {"x": 1}, "sample 'x', which is given data, before a rejection"),
        (escapes, {}, "its end before a rejection"),
        (lambda: pp.rejection(lambda: 1 / 0, bool), {}, "inside rejection cannot be discarded"),
        (lambda: pp.rejection(int, bool), {}, "limit of 100 events"),
    ],
)
def test_what_would_be_weighted_wrongly_is_an_error(model, data, cause):
    with pytest.raises(pp.SimulatorError, match=cause):
        pp.infer(pp.Model(model, on_failure="discard", limits=pp.Limits(events=100)), data, num_samples=10)
