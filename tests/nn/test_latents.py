"""Arrays, vectors, categoricals of many sizes, and draws far apart."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import pyprob_like as pp
from pyprob_like import distributions as d
from tests.distributions.cases import name_of
from tests.models import scrambled, unreliable, vectorized
from tests.monte_carlo import SIGMAS, assert_evidence, assert_expectation, assert_moments

NEW = [
    d.MultivariateNormal([[0, 1], [2, 3]], [[2, 1], [1, 1]]),
    d.Dirichlet([0.5, 2, 4]),
    d.Dirichlet([0.001, 0.002, 1]),
    d.Multinomial([5, 9], [1, 0, 2, 3]),
    d.VonMises(3, 2),
    d.Mixture([d.Normal(-3, 0.3), d.Gamma(2, 1)]),
    d.Mixture([d.Poisson(1), d.Poisson([20, 40])]),
    d.Categorical([[1, 2, 3], [3, 0, 1]]),
]


def share(model, data, traces=10_000):
    posterior = pp.infer(model, data, network=pp.train(model, traces, seed=0), method="is", num_samples=4000, seed=0)
    return posterior, posterior.ess / 4000


@unreliable
@pytest.mark.parametrize("dist", NEW, ids=name_of)
@pytest.mark.parametrize("method", ["is", "mh"])
def test_any_proposal_leaves_the_prior_as_it_is(dist, method):
    @vectorized
    def model():
        x = pp.sample(dist, name="x")
        pp.observe(d.Normal(x.reshape(len(x), -1)[:, 0], 1), name="y")

    network, prior = scrambled(model, 0.1, defensive=0.3), pp.simulate(model, 4000, seed=1)["x"]
    posterior = pp.infer(model, {"y": None}, network=network, method=method, budget=4000, chains=64, seed=0)
    assert_evidence(posterior, 0.0)
    below = [(x <= np.quantile(prior, 0.6, axis=0)).reshape(len(x), -1) for x in (posterior["x"], prior)]
    assert_expectation(posterior, below[0], below[1].mean(axis=0), slack=SIGMAS * 0.5 / 4000**0.5)


def test_an_array_with_a_correlated_posterior_of_two_modes():
    @vectorized
    def model():
        a, b = pp.sample(d.Normal([0, 0], 1), name="x").T
        pp.observe(d.Normal(np.stack([a - b, abs(a + b)], axis=1), 0.1), name="y")

    posterior, effective = share(model, {"y": [0, 2]}, 20_000)
    assert effective > 0.5
    assert_expectation(posterior, posterior["x"][:, 0] > 0, 0.5)
    assert_expectation(posterior, np.abs(posterior["x"].sum(axis=1)), 2 / 1.005)


def test_each_element_of_a_long_array_reads_its_own_datum():
    def model():
        pp.observe(d.Normal(pp.sample(d.Normal(np.zeros(40), 1), name="x"), 0.5), name="y")

    posterior, effective = share(model, {"y": (data := np.sin(np.arange(40)))})
    assert effective > 0.4
    assert_moments(posterior, "x", 0.8 * data, 0.2**0.5)


def test_an_array_too_long_for_a_chain_stays_exact():
    def model():
        pp.observe(d.Normal(pp.sample(d.Multinomial(300, np.ones(300)), name="x")[0], 1), name="y")

    posterior = pp.infer(model, {"y": 3}, network=scrambled(model, 0.005), method="is", num_samples=600, seed=0)
    assert_evidence(posterior, np.log(stats.binom.pmf(np.arange(20), 300, 1 / 300) @ stats.norm.pdf(3, np.arange(20))))


def test_shares_given_their_counts():
    def model():
        pp.observe(d.Multinomial(60, pp.sample(d.Dirichlet([1, 2, 1]), name="shares")), name="counts")

    posterior, effective = share(model, {"counts": [10, 45, 5]})
    assert effective > 0.6
    assert_moments(posterior, "shares", stats.dirichlet.mean([11, 47, 6]), stats.dirichlet.var([11, 47, 6]) ** 0.5)


def test_a_categorical_has_a_proposal_for_a_size_that_training_never_saw():
    def model(sizes):
        size = sizes[pp.sample(d.Categorical(np.ones(len(sizes))), control=False)]
        pp.observe(d.Normal(pp.sample(d.Categorical(np.ones(size)), name="index"), 0.2), name="y")

    network = pp.train(partial(model, [2, 5, 8]), 8000, seed=0)
    posterior = pp.infer(partial(model, [7]), {"y": 3}, network=network, num_samples=2000, seed=0)
    assert posterior.ess > 1400
    assert_evidence(posterior, np.log(stats.norm.pdf(3, np.arange(7), 0.2).mean()))


def test_a_draw_is_remembered_behind_dozens_that_do_not_matter():
    @vectorized
    def model():
        first = pp.sample(d.Normal(0, 1), name="first")
        for _ in range(30):
            pp.sample(d.Normal(0, 1), name="irrelevant")
        pp.observe(d.Normal(first + pp.sample(d.Normal(0, 1), name="second"), 0.1), name="sum")

    posterior, effective = share(model, {"sum": 1})
    assert effective > 0.45  # A network that forgets stays below 0.2.
    assert_moments(posterior, "first", 1 / 2.01, (1 - 1 / 2.01) ** 0.5)
