import random
from functools import partial

import numpy as np
import pytest

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Normal, Poisson
from simulators.gaussian import gaussian
from simulators.random_walk import random_walk
from tests import exact
from tests.inference.test_every_method import WALK, short_walk
from tests.models import G_LOG_EVIDENCE, g, unreliable, walk_in_a_loop
from tests.monte_carlo import assert_evidence, assert_moments


def methods(posterior):
    return [attempt.method for attempt in posterior.attempts]


def test_data_eight_deviations_out_get_the_right_posterior(trained):
    """Some networks reach that far by themselves."""
    data = [1 + 8 * 7**0.5] * 2
    posterior = pp.infer(gaussian.model, {"y": data}, network=trained(gaussian.model), seed=0)
    assert posterior.reliable
    assert_moments(posterior, "mu", *exact.gaussian(data)[:2], rescued=posterior.method == "mh")


def test_data_beyond_the_network_s_reach_are_rescued_with_an_account(trained, tmp_path):
    data = [1 + 16 * 7**0.5] * 2
    posterior = pp.infer(gaussian.model, {"y": data}, network=trained(gaussian.model), seed=0)
    assert (methods(posterior), posterior.method, posterior.reliable) == (["is", "mh"], "mh", True)
    assert_moments(posterior, "mu", *exact.gaussian(data)[:2], rescued=True)
    assert_evidence(posterior, exact.gaussian(data)[2])
    assert "1. importance sampling, 10,000 executions: its " in str(posterior.summary())
    posterior.save(tmp_path / "posterior.h5")
    assert pp.load(tmp_path / "posterior.h5").attempts == posterior.attempts


def test_importance_sampling_that_passes_is_all_that_runs(g_network):
    auto, named = (pp.infer(g, {"y": 2}, network=g_network, method=method, seed=0) for method in ("auto", "is"))
    assert methods(auto) == ["is"]
    assert np.array_equal(auto.log_weights, named.log_weights)


def test_smc_is_next_where_draws_and_data_interleave():
    posterior = pp.infer(partial(random_walk.model, 8), {"y": WALK[:8]}, num_samples=4000, seed=0)
    means, stds, log_evidence = exact.kalman(WALK[:8])
    assert (methods(posterior), posterior.reliable) == (["lw", "smc"], True)
    assert_moments(posterior, "x", means, stds, rescued=True)
    assert_evidence(posterior, log_evidence)


def test_mh_goes_on_from_an_smc_whose_ancestors_have_collapsed():
    def model():
        mu = pp.sample(Normal(0, 1), name="mu")
        for _ in range(2):
            pp.observe(Normal(pp.sample(Normal(mu, 0.02)), 0.02), name="y")

    posterior = pp.infer(model, {"y": [2, 2]}, num_samples=2000, seed=0)
    assert (methods(posterior), posterior.reliable) == (["lw", "smc", "mh"], True)
    assert_moments(posterior, "mu", 2 / 1.0004, (1 + 2500) ** -0.5, rescued=True)


@unreliable
def test_smc_that_drops_a_branch_at_an_early_outlier_is_not_believed():
    def model():
        branch = pp.sample(Bernoulli(0.5), name="branch")
        for _ in range(9):
            pp.observe(Normal(2 * branch, 1), name="y")
            pp.observe(Normal(pp.sample(Normal(0, 1)), 0.3), name="u")

    posterior = pp.infer(model, {"y": [-13, *[3] * 8], "u": [0] * 9}, num_samples=4000, budget=45_000, seed=0)
    assert "lost particles" in posterior.attempts[1].concerns[-1]
    assert posterior.mean("branch") > 0.9


@unreliable
@pytest.mark.parametrize("method", ["smc", "mh", "adaptive"])
def test_a_named_method_keeps_to_a_small_budget(method):
    posterior = pp.infer(partial(walk_in_a_loop, 3), {"y": WALK[:3]}, method=method, budget=100, chains=64, seed=0)
    assert posterior.attempts[0].executions <= 100


@pytest.mark.parametrize("budget", [300, 2500, 3000])
def test_the_budget_bounds_the_work(budget):
    starts = []

    def model():
        starts.append(None)
        walk_in_a_loop(10)

    with pytest.warns(pp.InferenceWarning, match="not reliable"):
        posterior = pp.infer(pp.Model(model, reentrant=True), {"y": WALK[:10]}, num_samples=500, budget=budget, seed=0)
    assert budget / 2 < len(starts) == sum(attempt.executions for attempt in posterior.attempts) <= budget
    assert not posterior.reliable


@pytest.mark.parametrize("method", ["auto", "smc", "mh", "adaptive", "pmmh"])
def test_a_budget_of_seconds_ends_a_run_that_would_never_end(method):
    with pytest.warns(pp.InferenceWarning, match="not reliable"):
        posterior = pp.infer(g, {"y": 2}, method=method, target_ess=1e9, budget=pp.Budget(seconds=0.3), seed=0)
    assert not posterior.reliable


@pytest.mark.parametrize("method", ["auto", "lw", "smc", "mh", "adaptive", "pmmh"])
def test_sampling_goes_on_until_the_target_is_reached(method):
    posterior = pp.infer(g, {"y": 2}, method=method, num_samples=200, target_ess=1500, seed=0)
    assert 1500 <= posterior.ess < 3000
    assert_moments(posterior, "mu", 1, 0.5**0.5)
    assert_evidence(posterior, G_LOG_EVIDENCE)


def test_a_target_that_the_budget_does_not_reach_is_a_concern():
    with pytest.warns(pp.InferenceWarning, match="of 2,000, and 5,000 are needed"):
        pp.infer(g, {"y": 2}, method="lw", target_ess=5000, budget=2000, seed=0)


def test_hidden_randomness_gets_pseudo_marginal_chains():
    def model():
        pp.observe(Normal(pp.sample(Normal(0, 1), name="mu") + random.gauss(0, 0.1), 1), name="y")

    posterior = pp.infer(pp.Model(model, reentrant=True), {"y": 12}, chains=8, seed=0)
    assert (methods(posterior), posterior.reliable) == (["lw", "mh"], True)
    assert_moments(posterior, "mu", 12 / 2.01, (1.01 / 2.01) ** 0.5, rescued=True)
    assert_evidence(posterior, Normal(0, 2.01**0.5).log_prob(12))


def test_hidden_randomness_among_many_discrete_draws_is_weighted_by_its_parameters():
    def model():
        mu = pp.sample(Normal(0, 1), name="mu")
        for _ in range(pp.sample(Poisson(3))):
            pp.sample(Bernoulli(0.5))
        pp.observe(Normal(mu + random.gauss(0, 0.1), 1), name="y")

    posterior = pp.infer(pp.Model(model, reentrant=True), {"y": 12}, num_samples=2000, seed=0)
    assert (methods(posterior), posterior.reliable) == (["lw", "mh", "pmmh"], True)
    assert "hidden randomness" in posterior.attempts[1].concerns[0]
    assert_moments(posterior, "mu", 12 / 2.01, (1.01 / 2.01) ** 0.5, rescued=True)


@unreliable
def test_one_seed_gives_one_result_whatever_the_workers(trained):
    model = pp.Model(short_walk, limits=pp.Limits(batch=32))
    options = {"network": trained(short_walk, 5000), "num_samples": 200, "chains": 40, "budget": 2200, "seed": 0}
    alone, shared = (pp.infer(model, {"y": [9, -9, 9, -9]}, workers=n, **options) for n in (1, 2))
    assert methods(alone) == ["is", "smc", "mh"]
    assert alone.attempts == shared.attempts
    assert np.array_equal(alone["x"], shared["x"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 0}, "budget of executions"),
        ({"budget": "long"}, "budget of executions"),
        ({"target_ess": 0.5}, "not a share"),
        ({"target_ess": float("nan")}, "target_ess"),
        ({"chains": 1}, "chains"),
        ({"method": "mcmc"}, "'smc', 'mh'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(pp.ArgumentError, match=message):
        pp.infer(g, {"y": 2}, **options)
