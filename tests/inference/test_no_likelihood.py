"""Outputs with no noise model, and the method "proposal"."""

import json
from functools import partial

import numpy as np
import pytest
from scipy import stats

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Dirichlet, Exact, Normal, Uniform
from tests.models import g, unreliable
from tests.monte_carlo import SIGMAS, assert_evidence, assert_moments


def black_box(tolerance=None):
    """G, with its noise inside."""
    mu = pp.sample(Normal(0, 1), name="mu")
    pp.observe(Exact(mu + pp.sample(Normal(0, 1), name="noise", control=False), tolerance), name="y")


def heads():
    chance = pp.sample(Uniform(0, 1), name="chance")
    pp.observe(Exact(sum(pp.sample(Bernoulli(chance), name="toss") for _ in range(4))), name="heads")


@unreliable
@pytest.mark.parametrize("method", ["lw", "is", "smc", "mh"])
def test_a_discrete_output_is_matched_exactly(method, trained):
    options = {"network": trained(heads, 5000), "num_samples": 4000, "budget": 12_000}
    posterior = pp.infer(heads, {"heads": 3}, method=method, seed=0, **options)
    assert (posterior["toss"][posterior.weights > 0].sum(axis=1) == 3).all()
    assert_moments(posterior, "chance", stats.beta.mean(4, 2), stats.beta.std(4, 2))
    assert_evidence(posterior, np.log(1 / 5))
    assert method != "is" or posterior.ess > 2400


def test_a_tolerance_is_the_kernel_of_abc():
    near = stats.truncnorm(1.5 / 2**0.5, 2.5 / 2**0.5, scale=2**0.5)
    posterior = pp.infer(partial(black_box, 0.5), {"y": 2}, seed=0)
    assert_moments(posterior, "mu", near.mean() / 2, (0.5 + near.var() / 4) ** 0.5)
    assert_evidence(posterior, np.log(np.diff(stats.norm.cdf([1.5, 2.5], scale=2**0.5))[0]))


def test_a_tolerance_means_the_same_where_an_output_happens_to_be_an_int():
    def clipped():
        pp.observe(Exact(max(0, pp.sample(Normal(0, 1))), tolerance=0.1), name="y")

    assert_evidence(pp.infer(clipped, {"y": 0.01}, num_samples=2000, seed=0), np.log(stats.norm.cdf(0.11) / 0.2))


@pytest.mark.parametrize(("data", "chance"), [([], 0.7), ([[1, 2]], 0.3)])
def test_an_output_may_be_empty(data, chance):
    def model():
        rows = pp.sample(Bernoulli(0.3))
        pp.observe(Exact([[1, 2]] * rows), name="list")
        pp.observe(Exact(np.tile([1, 2], (rows, 1))), name="array")

    assert_evidence(pp.infer(model, {"list": data, "array": data}, num_samples=2000, seed=0), np.log(chance))


def test_auto_gives_the_networks_own_draws_and_says_so(trained, tmp_path):
    with pytest.warns(pp.InferenceWarning, match="is approximate.*'noise' came from the prior"):
        pp.infer(black_box, {"y": 1}, network=trained(black_box, 20_000), seed=0).save(tmp_path / "posterior.h5")
    posterior = pp.load(tmp_path / "posterior.h5")
    assert (posterior.method, posterior.approximate, posterior.reliable) == ("proposal", True, False)
    assert np.isnan(posterior.log_evidence)
    assert not posterior.log_weights.any()
    assert (posterior.mean("mu"), posterior.std("mu")) == pytest.approx((0.5, 0.5**0.5), abs=0.06)
    assert "APPROXIMATE" in repr(posterior)
    assert "Approximate, with no evidence" in repr(posterior.summary())
    assert (
        json.loads(json.dumps(posterior.summary().to_dict())).items()
        >= {"log_evidence": None, "approximate": True}.items()
    )


@pytest.mark.parametrize("method", ["auto", "lw", "smc", "mh"])
def test_no_other_method_pretends_to_have_a_likelihood(method):
    with pytest.raises(pp.InferenceError, match=r"'y' is an Exact real number.*Train a network.*tolerance"):
        pp.infer(black_box, {"y": 1}, method=method)


def test_an_exact_output_without_data_is_just_drawn():
    assert pp.infer(black_box, {"y": None}, seed=0).std("y") == pytest.approx(2**0.5, abs=SIGMAS * 0.01)


def test_when_nothing_matches_the_error_names_the_ways_out():
    with pytest.raises(pp.InferenceError, match=r'\'heads\' ruled out.*wider tolerance.*"proposal"'):
        pp.infer(heads, {"heads": 5}, method="lw", num_samples=200)


@unreliable
def test_the_networks_own_draws_have_no_share_of_the_prior_and_keep_their_factors():
    def model(cut):
        x = pp.sample(Normal(0, 1), name="x")
        pp.observe(Exact(x + pp.sample(Normal(0, 0.1), control=False)), name="y")
        pp.factor(0 if x > cut else -np.inf)

    query = partial(
        pp.infer, observations={"y": 1}, network=pp.train(partial(model, -9), 8000, passes=1, seed=0), seed=0
    )
    assert np.mean(query(partial(model, -9))["x"] < 0.3) < 0.005
    assert query(partial(model, 1)).quantile("x", 0.001) > 1


def test_a_dirichlet_too_sparse_for_a_proposal_is_named():
    def model():
        pp.observe(Exact(pp.sample(Dirichlet([0.02, 1, 1]), name="x")[1]), name="y")

    with pytest.warns(pp.InferenceWarning, match="prior of 'x'"):
        network = pp.train(model, 100, passes=1, seed=0)
    with pytest.warns(pp.InferenceWarning, match="'x' came from the prior"):
        pp.infer(model, {"y": 0.9}, network=network, num_samples=200)


def test_data_that_the_network_does_not_read_are_not_ignored(g_network):
    def with_another_output():
        pp.observe(Normal(g(), 1), name="z")

    with pytest.raises(pp.InferenceError, match="does not read 'z'"):
        pp.infer(with_another_output, {"y": 1, "z": 0}, network=g_network, method="proposal", num_samples=10)
    with pytest.raises(pp.ArgumentError, match='"proposal" needs a network'):
        pp.infer(g, {"y": 1}, method="proposal")


@unreliable
def test_a_recorded_seed_is_no_part_of_the_verdict():
    def model():
        pp.observe(Exact(np.random.default_rng(pp.seed()).normal(pp.sample(Normal(0, 1), name="mu"))), name="y")

    posterior = pp.infer(model, {"y": 1}, network=pp.train(model, 100, passes=1, seed=0), num_samples=100, seed=0)
    assert (posterior.names, "seed" in posterior.diagnostics.verdict) == (["mu"], False)
