"""Inline proposals and guides change the efficiency, and never the answer."""

import math
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pyprob_like as pp
from pyprob_like import distributions as d
from tests import exact
from tests.models import G_LOG_EVIDENCE, g, train_small, unreliable
from tests.monte_carlo import assert_evidence, assert_expectation, assert_moments


def g_with(proposal, prior=None):
    mu = pp.sample(prior or d.Normal(0, 1), name="mu", proposal=proposal)
    pp.observe(d.Normal(mu, 1), name="y")


def exact_posterior(data):
    return d.Normal(data["y"] / 2, 0.5**0.5)


def guide_from(proposal):
    return lambda data: pp.sample(proposal(data) if callable(proposal) else proposal, name="mu")


def query(way, proposal, y=2, prior=None, **options):
    model, guide = partial(g_with, proposal if way == "inline" else None, prior), guide_from(proposal)
    options = {"method": "is", "num_samples": 3000, "seed": 0, "guide": None if way == "inline" else guide} | options
    return pp.infer(model, {"y": y}, **options)


either_way = pytest.mark.parametrize("way", ["inline", "guide"])


@either_way
@given(y=st.floats(-20, 20))
def test_the_exact_posterior_as_a_proposal_makes_every_weight_the_evidence(way, y):
    posterior = query(way, exact_posterior, y, num_samples=100, method="auto")
    assert posterior.method == "is"
    assert posterior.log_weights == pytest.approx(stats.norm(0, 2**0.5).logpdf(y))


@either_way
@pytest.mark.parametrize(
    "proposal",
    [d.StudentT(3, 1), stats.logistic(1), d.Uniform(0, 1.5), d.Exponential(1), d.VonMises(1, 1)],
    ids=["wide", "scipy", "too short", "one-sided", "angle"],
)
@unreliable
def test_any_proposal_gives_the_posterior_even_if_it_lacks_part_of_the_support(way, proposal):
    posterior = query(way, proposal, num_samples=8000)
    assert_moments(posterior, "mu", 1, 0.5**0.5)
    assert_evidence(posterior, G_LOG_EVIDENCE)


@pytest.mark.parametrize(
    ("prior", "proposal"),
    [
        (d.Uniform(0, 1), d.Normal(0.7, 0.5)),
        (d.VonMises(0, 0.5), d.Normal(2, 3)),
        (d.Gamma(0.001, 1), d.Gamma(0.002, 1)),
        (d.Uniform(0, 6), d.Mixture([d.VonMises(3, 4), d.Uniform(0, 6)], [9, 1])),
        (d.Poisson(2), d.Poisson(0)),
        (d.Poisson(2), d.Categorical([1, 2, 2])),
        (d.Categorical([1, 1, 1]), d.Categorical([1, 0, 1])),
        (d.Bernoulli(0.3), d.DiscreteUniform(-1, 2)),
        (d.Uniform(0, 3), d.Mixture([d.Uniform(0, 1), d.Uniform(2, 3)])),
    ],
    ids=repr,
)
@unreliable
def test_supports_that_differ(prior, proposal):
    posterior = query("inline", proposal, prior=prior, num_samples=10_000)
    x = type(prior).stack(prior.names, [prior.params] * 20_000).draw(np.random.default_rng(1))
    likelihood = stats.norm.pdf(2 - x)
    assert_expectation(posterior, posterior["mu"], likelihood @ x / likelihood.sum(), slack=0.03)
    assert_evidence(posterior, np.log(likelihood.mean()), slack=0.03)


def branching():
    """Only one branch has `extra`, and only the simulator has `nuisance`."""
    z = pp.sample(d.Bernoulli(0.3), name="z")
    v = pp.sample(d.Normal(2 * z, 1), name="v") + pp.sample(d.Normal(0, 0.5), name="nuisance")
    pp.observe(d.Normal(v, 0.5), name="first")
    extra = pp.sample(d.Normal(0, 1), name="extra") if z else 0
    pp.observe(d.Normal(v + extra + pp.sample(d.Normal(0, 0.3), name="last"), 0.4), name="second")


def backwards(data):
    """In another order, with an auxiliary draw, one that is auxiliary on a branch, and one with too short a reach."""
    u = pp.sample(d.Normal(data["first"], 0.4), name="u")
    pp.sample(d.Uniform(-0.5, 0.6), name="last")
    extra = pp.sample(d.Normal(data["second"] - u, 1), name="extra")
    v = pp.sample(d.Normal(u - 0.1 * extra, 0.9), name="v")
    pp.sample(d.Bernoulli(logits=v - 1), name="z")


def check_branching(posterior):
    covariances = [1.25 + np.diag([0.25, 0.25 + z]) for z in (0, 1)]
    joint = [p * stats.multivariate_normal([2 * z] * 2, covariances[z]).pdf([1, 2]) for z, p in enumerate([0.7, 0.3])]
    means = [2 * z + np.linalg.solve(covariances[z], np.array([1, 2]) - 2 * z).sum() for z in (0, 1)]
    assert_expectation(posterior, posterior["z"], joint[1] / sum(joint))
    assert_expectation(posterior, posterior["v"], np.dot(joint, means) / sum(joint))
    assert_evidence(posterior, math.log(sum(joint)))
    assert "u" not in posterior.traces


@unreliable
@pytest.mark.parametrize(("method", "num_samples"), [("is", 20_000), ("smc", 20_000), ("mh", 3000)])
def test_a_guide_with_missing_and_auxiliary_draws(method, num_samples):
    options = {
        "method": method,
        "num_samples": num_samples,
        "budget": 20_000 if method == "mh" else 60_000,
        "chains": 48,
        "seed": 0,
    }
    posterior = pp.infer(branching, {"first": 1, "second": 2}, guide=backwards, **options)
    check_branching(posterior)
    assert posterior.diagnostics.resamplings == (method == "smc")


@unreliable
@either_way
def test_a_network_proposes_the_rest_and_is_told_the_values(way):
    def model(proposal=None):
        first = pp.sample(d.Normal(0, 1), name="mu", proposal=proposal)
        pp.observe(d.Normal(first + pp.sample(d.Normal(0, 1), name="second"), 0.1), name="y")

    network, proposal = train_small(model, 4000), d.Normal(1, 0.75)
    own = {"model": partial(model, proposal)} if way == "inline" else {"model": model, "guide": guide_from(proposal)}
    posterior = pp.infer(**own, observations={"y": 2}, network=network, method="is", num_samples=2000, seed=0)
    assert_moments(posterior, "mu", 2 / 2.01, (1.01 / 2.01) ** 0.5)
    assert stats.kstest(posterior["mu"], stats.norm(1, 0.75).cdf).pvalue > 1e-4
    assert posterior.ess > 800


def walk(data):
    x = 0.0
    for y in data:
        x = pp.sample(d.Normal(0.9 * x, 1), name="x", proposal=d.Normal(y, 0.7))
        pp.observe(d.Normal(x, 0.3), name="y")


@unreliable
@pytest.mark.parametrize(("method", "reentrant"), [("smc", None), ("smc", False), ("mh", None)])
def test_inline_proposals_in_smc_and_mh(method, reentrant):
    data = [3, 2.5, 3.2]
    model, size = pp.Model(partial(walk, data), reentrant=reentrant), 600 if reentrant is False else 2000
    posterior = pp.infer(model, {"y": data}, method=method, num_samples=size, budget=30_000, seed=0)
    means, stds, log_evidence = exact.kalman(data)
    assert_moments(posterior, "x", means, stds)
    assert_evidence(posterior, log_evidence)


@unreliable
@either_way
def test_a_marked_rejection_loop(way):
    def model():
        draw = partial(pp.sample, d.Normal(0, 1), name="mu", proposal=d.Normal(0.5, 1) if way == "inline" else None)
        pp.observe(d.Normal(pp.rejection(draw, lambda x: x > 0), 1), name="y")

    guide = guide_from(d.Normal(0.5, 1)) if way == "guide" else None
    posterior = pp.infer(model, {"y": 0}, guide=guide, method="is", seed=0)
    assert_expectation(posterior, posterior["mu"], math.pi**-0.5)
    assert_evidence(posterior, stats.norm(0, 2**0.5).logpdf(0))


@either_way
def test_likelihood_weighting_ignores_them_and_workers_change_nothing(way):
    plain = pp.infer(g, {"y": 2}, method="lw", num_samples=3000, seed=0)
    assert np.array_equal(query(way, exact_posterior, method="lw").log_weights, plain.log_weights)
    wide = d.Normal(1, 1)
    assert np.array_equal(query(way, wide).log_weights, query(way, wide, workers=2).log_weights)


@either_way
@pytest.mark.parametrize(
    ("proposal", "message"),
    [
        (d.Normal(0, -1), "scale must be"),
        (d.Exact(1.5), "has no density"),
        (lambda data: data["z"], "raised KeyError: 'z'"),
        (3, "A distribution comes from"),
    ],
)
def test_a_proposal_that_cannot_be_used(way, proposal, message):
    with pytest.raises(pp.SimulatorError, match=message):
        query(way, proposal)


@pytest.mark.parametrize(
    ("proposal", "message"),
    [(d.Normal([0, 0], 1), r"draws shape \(2,\), and the prior shape \(\)"), (d.Poisson(1), "must be continuous")],
)
def test_a_proposal_of_another_kind(proposal, message):
    with pytest.raises(pp.SimulatorError, match=message):
        query("inline", proposal)
    with pytest.warns(pp.InferenceWarning, match="draws of 'mu' were of no use"):
        query("guide", proposal)


@unreliable
def test_a_guide_whose_array_has_another_length_and_a_prior_that_is_a_point():
    def model():
        k = pp.sample(d.Binomial(2, 0.5), name="k")
        x = pp.sample(d.Normal(np.zeros(k), 1) if k else d.Exact([0.0]), name="x")
        pp.observe(d.Normal(x.sum(), 1), name="y")

    def guide(data):
        pp.sample(d.Normal(np.full(1 + (pp.sample(d.Categorical([1, 0, 1]), name="k") > 1), 0.4), 1), name="x")

    joint = [0.25, 0.5, 0.25] * stats.norm(0, np.sqrt([1, 2, 3])).pdf(1)
    posterior = pp.infer(model, {"y": 1}, guide=guide, method="is", seed=0)
    assert_expectation(posterior, posterior["k"][:, None] == np.arange(3), joint / joint.sum())
    assert_evidence(posterior, np.log(joint.sum()))


@unreliable
def test_a_sparse_dirichlet_in_a_mixture():
    prior = d.Dirichlet([0.002] * 3)
    proposal = d.Mixture([d.Dirichlet([1, 1, 1]), prior], [9, 1])
    assert_evidence(pp.infer(lambda: pp.sample(prior, proposal=proposal), method="is", seed=0), 0)


@either_way
def test_data_that_are_written_into_the_simulator_reach_the_proposal(way):
    def model():
        pp.factor(0 if pp.sample(d.Bernoulli(0.5), control=False) else -np.inf)
        mu = pp.sample(d.Normal(0, 1), name="mu", proposal=exact_posterior if way == "inline" else None)
        pp.observe(d.Normal(mu, 1), 2.0, name="y")

    for seed in range(4):
        found = pp.infer(
            model, guide=guide_from(exact_posterior) if way == "guide" else None, num_samples=300, seed=seed
        )
        assert found.log_weights[found.weights > 0] == pytest.approx(G_LOG_EVIDENCE)


def test_densities_over_different_spaces_are_refused():
    with pytest.raises(pp.SimulatorError, match="must be a Dirichlet if the prior is one"):
        pp.infer(lambda: pp.sample(d.Uniform([0, 0], 1), proposal=d.Dirichlet([1, 1])))


def test_a_guide_that_is_misused():
    with pytest.warns(pp.InferenceWarning, match=r"was of no use: it draws 'Mu'.*Did you mean 'mu'"):
        pp.infer(g, {"y": 0}, guide=lambda data: pp.sample(d.Normal(0, 1), name="Mu"), num_samples=500)
    with pytest.raises(pp.SimulatorError, match="may only draw and tag"):
        pp.infer(g, {"y": 0}, guide=lambda data: pp.observe(d.Normal(0, 1), 0))
    with pytest.raises(pp.ArgumentError, match="one argument, the observations"):
        pp.infer(g, {"y": 0}, guide=g)
    with pytest.raises(pp.SimulatorError, match="takes no proposal"):
        pp.infer(lambda: pp.sample(d.Normal(0, 1), control=False, proposal=d.Normal(0, 1)))
