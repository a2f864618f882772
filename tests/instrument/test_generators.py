"""Our generators draw what Python's and NumPy's do, as statements."""

import copy
import pickle
import random
from functools import partial
from random import gauss

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pyprob_like as pp
from pyprob_like import distributions as d
from pyprob_like.instrument.numpy_generator import METHODS
from simulators.counter import counter
from simulators.counter.bank import waiting_times
from tests.models import G_LOG_EVIDENCE, unreliable
from tests.monte_carlo import assert_evidence, assert_moments


def shuffled(rng, items, **options):
    rng.shuffle(items, **options)
    return items


GRID = np.arange(6).reshape(2, 3)
OF_GENERATOR = """
beta(2, [1, 5]); binomial(9, 0.3); bytes(1)[0]; chisquare(3); choice(5); choice(100, 2)
choice([2.5, 4], (1, 2), p=[0.2, 0.8]); choice(GRID, 2, replace=False, axis=1)
choice(4, 3, False, [0.1, 0.2, 0.3, 0.4]); choice(3, 0); dirichlet([1, 2, 3], 2); exponential(3); exponential([0, 2])
f(4, 9); gamma(2, 3); gamma([0, 1], 2); geometric(0.3); gumbel(1, 2); hypergeometric(5, 7, 4); integers(5)
integers(-2, [0, 3], endpoint=True); integers(3, size=2, dtype=np.int8); laplace(1, 2); logistic(1, 2)
lognormal(1, 0.5); logseries(0.7); multinomial(5, [0.2, 0.3, 0]); multivariate_normal([0, 1], [[2, 1], [1, 1]], 2)
multivariate_normal([0, 1], [[1, 1], [1, 1]]); negative_binomial(3, 0.4); noncentral_chisquare(3, 2)
noncentral_f(4, 9, 2); normal(); normal(1, 0); normal([0, 5], [[1], [0]]); normal(size=(2, 0)); pareto(3)
permutation(3); permutation(GRID, 1); permuted(GRID, axis=1); permuted(GRID); poisson(4, 2); power(3); random()
random(2, np.float32); random(out=np.zeros(2)); rayleigh(2); shuffle; standard_cauchy(); standard_exponential(2)
standard_gamma(2); standard_normal((1, 2)); standard_t(3); triangular(0, 1, 4); uniform(1, [1, 3]); vonmises(3, 2)
wald(2, 3); weibull(2); zipf(3)
binomial(10.5, 0.5); choice(200, 60, p=np.arange(200) / 19900)[:2]; exponential([np.inf, 2]).clip(max=99)
hypergeometric(0, 0, 0); normal(size=()).reshape(1); dirichlet([0, 1, 1]); dirichlet([0, 2], 2); integers(2**63) / 2**63
integers(2**64 - 3, 2**64, 2, np.uint64) % 4; integers([-(2**62), 0], 2**62) % 3
multivariate_normal([0, 1], [[1, 2], [2, 1]], check_valid="ignore")
"""
OF_RANDOM_STATE = "rand(); rand(1, 2); randn(2); randint(4.5); randint(2, 5, 2); random_sample(2); uniform(3, 1)"
OF_RANDOM = """
betavariate(2, 5); choice([3, 5, 9]); choices([1, 2, 4], [1, 0, 2], k=2); choices([1, 2], cum_weights=[1, 4])
expovariate(-2); gammavariate(2, 3); gauss(1, -2); gauss(1, 0); getrandbits(3); getrandbits(100) / 2**100
lognormvariate(1, 0.5); normalvariate(); paretovariate(3); randbytes(1)[0]; randint(-1, 2); random()
randrange(9, 0, -3); randrange(10**20) / 1e20; sample(range(9), 3); sample([1, 2], 2, counts=[2, 3]); shuffle
triangular(4, 0, 1); uniform(3, 1); vonmisesvariate(6, 2); weibullvariate(2, 3)
"""


def calls(text):
    return [call.strip() for line in text.strip().splitlines() for call in line.split(";")]


CASES = [
    *((pp.Generator, np.random.default_rng, call) for call in calls(OF_GENERATOR)),
    *((pp.Generator, np.random.RandomState, call) for call in calls(OF_RANDOM_STATE)),
    *((pp.Random, random.Random, call) for call in calls(OF_RANDOM)),
]


@pytest.mark.parametrize(("ours", "theirs", "call"), CASES, ids=[f"{own.__name__}.{call}" for _, own, call in CASES])
def test_each_method_has_the_distribution_of_the_original(ours, theirs, call):
    draw = eval("lambda rng: " + ("shuffled(rng, [1, 2, 3])" if call == "shuffle" else f"rng.{call}"))
    original, n = theirs(0), 1000
    expected = np.array([draw(original) for _ in range(n)], dtype=float).reshape(n, -1)
    traces = pp.simulate(pp.Model(partial(draw, ours()), reentrant=True), n, seed=0)
    one, other = draw(ours()), draw(original)
    assert (np.shape(one), np.asarray(one).dtype) == (np.shape(other), np.asarray(other).dtype)
    found, mixing = traces.results.reshape(n, -1).astype(float), np.sqrt(np.arange(2, 2 + expected.shape[1]))
    for a, b in zip([*found.T, found @ mixing], [*expected.T, expected @ mixing], strict=True):
        assert stats.ks_2samp(a.round(6), b.round(6), method="asymp").pvalue > 2e-5


def test_every_method_is_tested_or_refuses():
    tested = {call.partition("(")[0] for call in calls(OF_GENERATOR) + calls(OF_RANDOM_STATE)}
    for name in set(METHODS) - tested - {"seed", "spawn", "random_integers", "bit_generator"}:
        with pytest.raises(pp.ArgumentError, match=f"{name} cannot be expressed"):
            getattr(pp.Generator(), name)()
    with pytest.raises(pp.SimulatorError, match="getstate cannot be expressed"):
        pp.simulate(lambda: pp.Random().getstate(), 1)


def test_it_refuses_what_numpy_refuses():
    for rng in (pp.Generator(), np.random.default_rng(0)):
        with pytest.warns(RuntimeWarning, match="positive-semidefinite"):
            rng.multivariate_normal([0, 0], [[1, 2], [2, 1]])
        with pytest.raises(ValueError, match="positive-semidefinite"):
            rng.multivariate_normal([0, 0], [[1, 2], [2, 1]], check_valid="raise")
        with pytest.raises(ValueError, match="bounds"):
            rng.integers(2**63 + 1)


def test_its_state_can_be_noted_but_not_restored():
    bits = pp.Generator().bit_generator
    state = copy.deepcopy(bits.state)
    with pytest.raises(pp.ArgumentError, match="state cannot be expressed"):
        bits.state = state
    with pytest.raises(pp.ArgumentError, match="cannot be expressed"):
        np.random.Generator(bits)


@given(st.lists(st.integers()), st.data())
def test_a_sample_or_a_shuffle_repeats_and_loses_nothing(items, data):
    k = data.draw(st.integers(0, len(items)))
    assert len(set(pp.Random().sample(range(len(items)), k))) == k
    assert sorted(shuffled(pp.Generator(), list(items))) == sorted(items)


def legacy(rng):
    rng = np.random.default_rng(rng)
    rate = rng.gamma(2, 1.5)
    return rate, rng.poisson(rate, size=2).sum() + rng.choice([0, 10], p=[0.9, 0.1])


@unreliable
@pytest.mark.parametrize("method", ["lw", "mh"])
def test_the_posterior_is_that_of_the_twin_that_was_instrumented_by_hand(method):
    def model():
        rate, total = legacy(pp.Generator())
        pp.observe(d.Normal(total, 2), name="y")
        return rate

    def twin():
        rate = pp.sample(d.Gamma(2, 1 / 1.5))
        total = pp.sample(d.Poisson([rate, rate])).sum() + [0, 10][pp.sample(d.Categorical([0.9, 0.1]))]
        pp.observe(d.Normal(total, 2), name="y")
        return rate

    ours, theirs = (
        pp.infer(own, {"y": 12}, method=method, num_samples=600, budget=2000, seed=0) for own in (model, twin)
    )
    assert ours.names == ["legacy/gamma#1", "legacy/poisson#1", "legacy/choice#1"]
    assert ours.results == pytest.approx(theirs.results)
    assert np.array_equal(ours.weights, theirs.weights)


def test_scipy_can_draw_from_it():
    traces = pp.simulate(partial(stats.geom.rvs, 0.3, random_state=pp.Generator()), 20, seed=0)
    assert np.array_equal(traces[traces.names[0]], traces.results)


def test_they_can_be_copied_and_say_that_a_seed_is_ignored():
    for make in (pp.Random, pp.Generator):
        rng = copy.deepcopy(pickle.loads(pickle.dumps(make(control=False))))
        assert [site.control for site in pp.simulate(lambda: rng.random(), 1).columns] == [False]  # noqa: B023
    with pytest.warns(pp.InferenceWarning, match="is ignored"):
        pp.Random().seed(1)


def old_code():
    """The sum is N(0, 1)."""
    parts = random.gauss(0, 0.5), gauss(0, 0.5), np.random.randn() / 2, np.random.default_rng().normal(0, 0.5)
    return sum(parts) + 0 * np.random.default_rng(0).random()


@unreliable
@pytest.mark.parametrize(("method", "control"), [("lw", True), ("mh", False)])
def test_intercept(method, control):
    def model():
        with pp.intercept(control=control):
            mu = old_code()
        pp.observe(d.Normal(mu, 1), name="y")
        return mu

    before = random.gauss, gauss, np.random.randn, np.random.default_rng
    posterior = pp.infer(model, {"y": 2}, method=method, num_samples=2000, budget=6000, seed=0)
    assert_moments(posterior, None, 1, 0.5**0.5)
    assert_evidence(posterior, G_LOG_EVIDENCE)
    assert posterior.names == [f"old_code/{call}" for call in ("gauss#1", "gauss#2", "randn#1", "normal#1")]
    assert before == (random.gauss, gauss, np.random.randn, np.random.default_rng)


def test_only_the_block_is_intercepted_while_other_executions_are_in_theirs():
    def model():
        with pp.intercept():
            slow = random.random() < 0.5
            for _ in range(3 * slow):
                random.random()
        return np.random.normal()

    traces = pp.simulate(pp.Model(model, reentrant=True), 50, seed=0)
    assert {site.family for site in traces.columns} == {"Uniform"}
    with pp.intercept():
        assert pp.simulate(random.random, 5).results.tolist() != pp.simulate(random.random, 5).results.tolist()


@unreliable
def test_the_rates_of_a_simpy_queue():
    """Each wait is the last, plus a service, minus an arrival, or else zero. That gives the exact posterior."""
    waits, z = np.array(waiting_times(random.Random(3), 0.9, 1.1, counter.CUSTOMERS)), np.linspace(-5, 5, 200)
    arrival, service = counter.RATE.from_z(z)[:, None], counter.RATE.from_z(z)[None]
    joint = np.outer(stats.norm.pdf(z), stats.norm.pdf(z))
    for last, step in zip(waits, np.diff(waits), strict=False):
        tail = service / (arrival + service) * np.exp(-np.where(step > 0, service, arrival) * abs(step))
        joint = joint * tail * (arrival if last + step > 0 else 1)
    network = pp.train(pp.simulate(counter.model, 15_000, seed=0), passes=3, seed=0)
    posterior = pp.infer(counter.model, {"wait": waits}, network=network, num_samples=1000, seed=0)
    assert posterior.approximate
    for name, values in (("arrival_rate", arrival), ("service_rate", service)):
        mean = (joint * values).sum() / joint.sum()
        std = np.sqrt((joint * (values - mean) ** 2).sum() / joint.sum())
        assert abs(posterior.mean(name) - mean) < 0.7 * std + 3 * posterior.std(name) / posterior.ess**0.5
        assert 0.7 * std < posterior.std(name) < 1.6 * std
