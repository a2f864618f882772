import random
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Normal, Poisson, Uniform
from pyprob_like.inference.methods import smc as filtering
from pyprob_like.inference.methods.smc import ParticleFilter, Twist
from pyprob_like.inference.particles import in_place
from simulators.random_walk import random_walk
from tests import exact
from tests.inference.test_every_method import WALK, short_walk
from tests.models import COINS_DATA, bounded_readings, coins, enumerate_coins, unreliable, walk_in_a_loop
from tests.monte_carlo import SIGMAS, assert_evidence, assert_expectation, assert_moments

smc = partial(pp.infer, method="smc", seed=0)
forking_or_not = pytest.mark.parametrize("reentrant", [True, False])


def assert_unbiased(log_estimates, log_evidence):
    ratios = np.exp(np.array(log_estimates) - log_evidence)
    error = ratios.std() / len(ratios) ** 0.5
    assert error < 0.07
    assert ratios.mean() == pytest.approx(1, abs=SIGMAS * error)


def test_a_walk_with_its_state_in_a_local_variable_matches_the_kalman_filter():
    data = np.sin(np.arange(15) / 2) + np.arange(15) % 2 / 2
    posterior = smc(partial(walk_in_a_loop, 15), {"y": data}, num_samples=6000)
    means, stds, log_evidence = exact.kalman(data)
    assert posterior.diagnostics.resamplings == 14
    assert_moments(posterior, "x", means, stds)
    assert_evidence(posterior, log_evidence)
    assert np.array_equal(posterior["x"][:, -1], posterior.results)


@unreliable
@forking_or_not
def test_the_evidence_is_unbiased_in_tiny_runs(reentrant):
    posteriors = smc(pp.Model(coins, reentrant=reentrant), [COINS_DATA] * 250, num_samples=5)
    assert np.mean([posterior.diagnostics.resamplings > 0 for posterior in posteriors]) > 0.5
    assert_unbiased([posterior.log_evidence for posterior in posteriors], enumerate_coins()[1])


@forking_or_not
def test_a_wrong_twist_leaves_the_evidence_unbiased(reentrant, trained, monkeypatch):
    monkeypatch.setattr(filtering, "_THRESHOLD", 1.0)
    network, data, rng = trained(short_walk, 5000), {"y": WALK[:4]}, np.random.default_rng(0)
    slopes = np.zeros((5, network.architecture.hidden + 3))
    slopes[:, -1] = 1.5
    job = ParticleFilter(network, Twist(slopes, rng.normal(0, 3, 5)))
    targets = [pp.Target(pp.Model(short_walk, reentrant=reentrant), data) for _ in range(100)]
    runs = [job(target, 4, rng) for target in targets]
    assert np.mean([target.statistics.resamplings for target in targets]) > 0.5
    assert_unbiased([np.log(np.exp(run.log_weights).mean()) for run in runs], exact.kalman(WALK[:4])[2])


def early_draw_late_reading():
    theta = pp.sample(Normal(0, 1), name="theta")
    random_walk.model(3)
    pp.observe(Normal(theta, 0.05), name="late")


def test_resampling_keeps_the_particles_that_the_network_placed_for_later_data(trained):
    network, data = trained(early_draw_late_reading), {"y": WALK[:3], "late": 1.2}
    options = {"network": network, "num_samples": 1000, "seed": 0}
    twisted, weighted = (pp.infer(early_draw_late_reading, data, method=m, **options) for m in ("smc", "is"))
    assert twisted.ess > 0.7 * weighted.ess
    assert_moments(twisted, "theta", 1.2 / 1.0025, (1 + 400) ** -0.5)

    plain = ParticleFilter(network, None)(pp.Target(early_draw_late_reading, data), 1000, np.random.default_rng(0))
    families = np.bincount(plain.eve_indices - plain.eve_indices.min(), np.exp(plain.log_weights))
    assert families.sum() ** 2 / (families**2).sum() < 0.4 * weighted.ess


def test_the_collapse_of_early_ancestors_is_seen_although_the_final_weights_look_fine():
    def model():
        pp.sample(Normal(0, 1), name="early")
        random_walk.model(40)
        pp.observe(Normal(pp.sample(Normal(0, 1)), 10), 0.0)

    with pytest.warns(pp.InferenceWarning, match="descend from few early ancestors"):
        posterior = smc(model, {"y": WALK[:40]}, num_samples=500)
    assert 1 / (posterior.weights**2).sum() > 450
    assert posterior.ess <= len(set(posterior["early"])) < 50
    assert not posterior.reliable


@forking_or_not
@pytest.mark.parametrize("method", ["smc", "auto"])
def test_an_impossible_reading_is_named(method, reentrant):
    model, data = pp.Model(bounded_readings, reentrant=reentrant), {"reading": [0.5, 0.2, 40, 0.7]}
    with pytest.raises(pp.InferenceError, match=r"Every particle died.*value 3 of the observation 'reading'.*is 40"):
        pp.infer(model, data, method=method, num_samples=100, seed=0)


@unreliable
def test_a_population_that_dies_counts_as_zero():
    model = pp.Model(bounded_readings, limits=pp.Limits(batch=6))
    posterior = smc(model, {"reading": [0.5, 0.2, 0.3, 0.7]}, num_samples=3000)
    estimates = np.exp(posterior.log_weights).reshape(-1, 6).mean(axis=1)
    assert (estimates == 0).mean() > 0.3
    assert estimates.mean() == pytest.approx(1, abs=SIGMAS * estimates.std() / 500**0.5)


@forking_or_not
def test_failures_are_counted_although_their_particles_are_replaced(reentrant):
    def model():
        for _ in range(3):
            t = pp.sample(Uniform(0, 1), name="t")
            pp.observe(Normal(0 if t < 0.4 else np.nan, 1), 0.0)

    with pytest.warns(pp.InferenceWarning, match=r"executions failed(.|\n)*t(\[\d\])? = 0\.[4-9]"):
        posterior = smc(pp.Model(model, on_failure="discard", reentrant=reentrant), num_samples=1000)
    assert posterior.failures > 1500
    assert_evidence(posterior, 3 * np.log(0.4 / (2 * np.pi) ** 0.5))
    assert_moments(posterior, "t", 0.2, 0.4 / 12**0.5)


@forking_or_not
def test_the_number_of_values_is_data(reentrant):
    def model():
        n = pp.sample(Poisson(3), name="n")
        for _ in range(n):
            pp.observe(Normal(pp.sample(Normal(0, 0.001)), 0.001), name="y")

    posterior = smc(pp.Model(model, reentrant=reentrant), {"y": [0, 0]}, num_samples=1000)
    assert posterior.mean("n") == pytest.approx(2)
    assert_evidence(posterior, np.log(4.5 * np.exp(-3) / (4 * np.pi * 1e-6)))


def test_a_factor_on_one_branch_does_not_put_it_a_datum_behind():
    def model():
        if pp.sample(Bernoulli(0.5), name="branch"):
            pp.factor(0.0)
        for _ in range(4):
            pp.observe(Normal(pp.sample(Normal(0, 1e-6)), 1e-6), name="y")

    posterior = smc(model, {"y": [0, 1e-6, 3e-6, 0]}, num_samples=2000)
    assert_expectation(posterior, posterior["branch"], 0.5)


def test_factors_alone_are_resampled_on():
    def model():
        for _ in range(12):
            pp.factor(0.0 if pp.sample(Bernoulli(0.4)) else -np.inf)

    assert_evidence(smc(model, num_samples=3000), 12 * np.log(0.4))


@unreliable
def test_only_the_extra_offspring_are_replayed():
    starts = []

    def model():
        starts.append(None)
        x = pp.sample(Uniform(0, 1))
        pp.observe(Bernoulli(float(x < 0.25)), 1)
        pp.observe(Normal(pp.sample(Normal(0, 1)), 1), 0.0)
        return x

    for reentrant in (True, False):
        starts.clear()
        posterior = smc(pp.Model(model, reentrant=reentrant), num_samples=200)
        assert len(starts) == 400 - len(set(posterior.results)) == posterior.attempts[0].executions


@forking_or_not
def test_hidden_randomness_is_refused(reentrant):
    def model():
        for _ in range(3):
            pp.observe(Normal(pp.sample(Normal(0, 1), name="x") + random.random(), 0.1), 0.0, name="noisy")

    with pytest.raises(pp.InferenceError, match=r"at observe 'noisy'.*hidden randomness"):
        smc(pp.Model(model, reentrant=reentrant), num_samples=50)


@given(st.lists(st.integers(0, 7), min_size=8, max_size=8))
def test_offspring_are_arranged_so_that_parents_stay(parents):
    ancestors = in_place(np.array(parents))
    assert sorted(ancestors) == sorted(parents)
    assert (ancestors[ancestors] == ancestors).all()
