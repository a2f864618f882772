"""Adaptive importance sampling, the SMC sampler and particle marginal sampling, against exact answers."""

import math
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pyprob_like as pp
from pyprob_like.distributions import (
    Bernoulli,
    Beta,
    Binomial,
    Categorical,
    Dirichlet,
    Exact,
    Multinomial,
    Normal,
    Poisson,
    Uniform,
)
from pyprob_like.inference.methods.adaptive.likelihood import resample_within
from pyprob_like.inference.methods.adaptive.mixture import NormalMixture, log_prior
from pyprob_like.inference.weights import Weights
from simulators.collinear import collinear
from simulators.influenza import influenza
from simulators.random_models import random_models
from simulators.state_space import state_space
from tests.models import unreliable
from tests.monte_carlo import SIGMAS, assert_evidence, assert_expectation, assert_moments
from tests.test_reference_models import COUNTS


def methods(posterior):
    return [attempt.method for attempt in posterior.attempts]


def test_influenza_is_reliable_with_its_evidence_in_25000_executions():
    posterior = pp.infer(influenza.vectorized, {"in_bed": COUNTS}, seed=0)
    assert posterior.reliable
    assert posterior.runs <= 25_000
    assert_moments(posterior, "beta", 1.735, 0.053, slack=0.001, rescued=True)
    assert_evidence(posterior, -67.24, slack=0.005)
    assert special.logsumexp(posterior.log_weights, b=1 / len(posterior)) == pytest.approx(posterior.log_evidence)


@pytest.mark.parametrize(("size", "executions"), [(8, 40_000), (30, 150_000)])
def test_a_collinear_regression_is_right_within_its_executions(size, executions):
    data = collinear.data(size)
    mean, covariance, log_evidence = collinear.exact(size, data["y"])
    posterior = pp.infer(pp.Model(partial(collinear.model, size), vectorized=True), data, seed=0)
    assert posterior.reliable
    assert posterior.runs <= executions
    assert_moments(posterior, "coefficients", mean, np.diag(covariance) ** 0.5, rescued=True)
    assert_evidence(posterior, log_evidence)


@pytest.mark.parametrize("method", ["auto", "adaptive"])
@pytest.mark.parametrize("family", random_models.FAMILIES)
def test_random_models_get_their_exact_answers(family, method):
    problem = random_models.FAMILIES[family](np.random.default_rng(2))
    posterior = pp.infer(problem.model, problem.data, method=method, num_samples=4000, seed=0)
    assert (posterior.reliable, len(posterior)) == (True, 4000)
    assert max(random_models.errors(problem, posterior)) < SIGMAS


# Modes.


def narrow_branch():
    m = pp.sample(Bernoulli(0.5), name="m")
    pp.observe(Normal(pp.sample(Normal(np.zeros(3), 1), name="v"), np.where(m, 0.03, 0.3)[:, None]), name="y")


@unreliable
def test_a_narrow_branch_is_judged_by_its_own_effective_samples():
    model, passes_as_a_whole = pp.Model(narrow_branch, vectorized=True), 0
    for seed in range(12):
        weighted = pp.infer(model, {"y": [0, 0, 0]}, method="lw", seed=seed)
        assert not weighted.reliable
        passes_as_a_whole += "in which 'm' is 1" in weighted.diagnostics.concerns[0]
        posterior = pp.infer(model, {"y": [0, 0, 0]}, seed=seed)
        assert posterior.reliable
        assert_expectation(posterior, posterior["m"], 1 / (1 + (1.0009 / 1.09) ** 1.5))
    assert passes_as_a_whole


def test_a_branch_that_the_data_rule_out_is_no_concern():
    def model():
        m = pp.sample(Bernoulli(0.5), name="m")
        pp.observe(Normal(pp.sample(Normal(6 * m, 1)), 0.3), name="y")

    assert pp.infer(pp.Model(model, vectorized=True), {"y": 0}, method="lw", seed=0).reliable


@pytest.mark.parametrize("seed", range(4))
def test_a_narrow_mode_on_one_side_of_a_continuous_draw_is_found(seed):
    def model():
        u, v = pp.sample(Normal(0, 1), name="u"), pp.sample(Normal(np.zeros(3), 1), name="v")
        noise = np.where(u > 0, 0.03, 0.3)
        pp.observe(Normal(u**2, noise), name="square")
        pp.observe(Normal(v, noise[:, None]), name="y")

    y, u = np.array([0.3, -0.5, 0.8]), np.linspace(0, 3, 30_001)
    narrow, wide = (
        np.sum(stats.norm.pdf(u) * stats.norm.pdf(1, u**2, s)) * stats.norm.pdf(y, 0, math.hypot(1, s)).prod()
        for s in (0.03, 0.3)
    )
    posterior = pp.infer(pp.Model(model, vectorized=True), {"square": 1, "y": y}, seed=seed)
    assert posterior.reliable
    assert_expectation(posterior, posterior["u"] > 0, narrow / (narrow + wide))
    assert_evidence(posterior, math.log((narrow + wide) * (u[1] - u[0])))


def test_weights_that_pass_but_have_missed_a_narrow_mode_are_not_believed():
    problem = random_models.hidden_modes(np.random.default_rng([5, 36]))
    weighted = pp.infer(problem.model, method="lw", seed=36)
    assert weighted.reliable
    assert random_models.errors(problem, weighted)[0] > 2 * SIGMAS
    posterior = pp.infer(problem.model, seed=36)
    assert "narrow mode" in posterior.attempts[0].concerns[0]
    assert max(random_models.errors(problem, posterior)) < SIGMAS


def squares(size):
    def model():
        pp.observe(Normal(pp.sample(Normal(np.full(size, 0.3), 1), name="x") ** 2, 0.05), name="y")

    return pp.Model(model, vectorized=True)


def test_the_search_goes_on_until_it_has_all_of_32_modes():
    x = np.linspace(-2, 2, 40_001)
    joint = stats.norm.pdf(x, 0.3) * stats.norm.pdf(1, x**2, 0.05)
    posterior = pp.infer(squares(5), {"y": np.ones(5)}, method="adaptive", num_samples=3000, seed=0)
    assert_expectation(posterior, posterior["x"], x @ joint / joint.sum())
    assert_evidence(posterior, 5 * math.log(joint.sum() * (x[1] - x[0])))


def test_more_modes_than_the_budget_can_find_are_a_concern():
    with pytest.warns(pp.InferenceWarning, match="not reliable"):
        pp.infer(squares(8), {"y": np.ones(8)}, method="adaptive", num_samples=2000, budget=40_000, seed=0)


@pytest.mark.parametrize(("is_discrete", "chance", "y"), [(True, 0.002, 4), (True, 1e-7, 6), (False, 0.002, 4)])
def test_a_rare_branch_with_an_address_of_its_own_is_found(is_discrete, chance, y):
    def model():
        is_rare = pp.sample(Bernoulli(chance)) if is_discrete else pp.sample(Uniform(0, 1)) < chance
        mu = pp.sample(Normal(0, 10), name="wide") if is_rare else pp.sample(Normal(0, 1), name="usual")
        pp.observe(Normal(mu, 0.01), name="y")
        return is_rare

    rare, usual = np.array([chance, 1 - chance]) * stats.norm.pdf(y, 0, np.hypot([10, 1], 0.01))
    posterior = pp.infer(model, {"y": y}, num_samples=4000, seed=4)
    assert_expectation(posterior, posterior.results, rare / (rare + usual))
    assert_evidence(posterior, math.log(rare + usual))


@pytest.mark.parametrize("method", ["adaptive", "pmmh"])
@pytest.mark.parametrize("options", [{"budget": 40}, {"num_samples": 20}])
def test_too_few_samples_are_a_concern(method, options):
    with pytest.warns(pp.InferenceWarning, match="100 are needed|too short"):
        posterior = pp.infer(squares(1), {"y": [1]}, method=method, seed=0, **options)
    assert len(posterior) <= 40


def test_independent_ladders_find_both_modes_of_a_noisy_likelihood():
    rng = np.random.default_rng(0)

    def model():
        x = pp.sample(Normal(0.3, 1), name="x")
        pp.observe(Normal(x**2 + rng.normal(0, 0.03, np.shape(x)), 0.04), name="y")

    x = np.linspace(-4, 4, 80_001)
    joint = stats.norm.pdf(x, 0.3) * stats.norm.pdf(4, x**2, 0.05)
    posterior = pp.infer(pp.Model(model, vectorized=True, reentrant=True), {"y": 4}, method="adaptive", seed=0)
    assert_expectation(posterior, posterior["x"] > 0, joint[x > 0].sum() / joint.sum())
    assert_evidence(posterior, math.log(joint.sum() * (x[1] - x[0])))


@unreliable
def test_the_error_of_a_mean_allows_for_a_heavy_tail():
    """The posterior is wider than the prior, so Pareto k is near 0.6. The plain error is a third of the true one."""

    def model():
        x = pp.sample(Normal(0, 1), name="x")
        pp.tag(x**2, "square")
        pp.factor(0.35 * x**2)

    posteriors = [pp.infer(pp.Model(model, vectorized=True), method="lw", seed=seed) for seed in range(60)]
    rows = [posterior.summary()["square"] for posterior in posteriors if posterior.reliable]
    errors = np.array([(row["mean"] - 1 / 0.3) / row["mcse"] for row in rows])
    assert len(errors) > 20
    assert 0.5 < np.sqrt(np.mean(errors**2)) < 1.8


# Other kinds of draws.


def test_vectors_counts_and_categories_have_coordinates():
    def model():
        shares = pp.sample(Dirichlet([1, 2, 3]), name="shares")
        pp.observe(Multinomial(1000, shares), name="counts")
        pp.observe(Normal(pp.sample(Categorical([0.9, 0.09, 0.01]), name="kind"), 0.4), name="y")
        pp.observe(Binomial(pp.sample(Poisson(3), name="n") + 4, 0.5), name="k")

    data = {"counts": [700, 200, 100], "y": 2, "k": 4}
    posterior = pp.infer(model, data, method="adaptive", num_samples=3000, seed=0)
    kinds, n = np.array([0.9, 0.09, 0.01]) * stats.norm.pdf(2, np.arange(3), 0.4), np.arange(40)
    totals = stats.poisson.pmf(n, 3) * stats.binom.pmf(4, n + 4, 0.5)
    assert_expectation(posterior, posterior["shares"], np.array([701, 202, 103]) / 1006)
    assert_expectation(posterior, posterior["kind"], kinds @ np.arange(3) / kinds.sum())
    assert_expectation(posterior, posterior["n"], totals @ n / totals.sum())
    of_counts = stats.dirichlet_multinomial.logpmf(data["counts"], [1, 2, 3], 1000)
    assert_evidence(posterior, of_counts + math.log(kinds.sum() * totals.sum()))


def test_the_ladder_shrinks_a_tolerance_that_the_prior_never_meets():
    def model():
        x = pp.sample(Uniform(np.zeros(3), 1), name="x")
        pp.observe(Exact(x, tolerance=0.001), name="y")

    posterior = pp.infer(pp.Model(model, vectorized=True), {"y": [0.2, 0.5, 0.9]}, seed=0)
    assert posterior.reliable
    assert "no execution" in posterior.attempts[0].concerns[0]
    assert_moments(posterior, "x", np.array([0.2, 0.5, 0.9]), 0.001 / 3**0.5, rescued=True)
    assert_evidence(posterior, 0)


def test_a_softened_count_never_leads_to_a_state_that_cannot_be_reached():
    def model():
        p = pp.sample(Beta(1, 1), name="p")
        first = pp.sample(Binomial(60, p), control=False)
        seen = pp.observe(Exact(first), name="first")
        assert np.all(seen == first)
        pp.observe(Exact(pp.sample(Binomial(60 - seen, p), control=False)), name="second")

    posterior = pp.infer(model, {"first": 20, "second": 14}, method="adaptive", num_samples=2000, seed=0)
    assert_moments(posterior, "p", stats.beta.mean(35, 67), stats.beta.std(35, 67))


def test_draws_of_varying_number_go_through_the_smc_sampler_and_get_an_evidence():
    def model():
        n = pp.sample(Poisson(2), name="n")
        pp.observe(Normal(sum(pp.sample(Normal(1, 1), name="x") for _ in range(n)), 0.3), name="y")

    n = np.arange(40)
    joint = stats.poisson.pmf(n, 2) * stats.norm.pdf(9, n, np.sqrt(n + 0.09))
    with pytest.warns(pp.InferenceWarning, match="R-hat"):
        posterior = pp.infer(model, {"y": 9}, method="adaptive", budget=50_000, seed=0)
    assert posterior.diagnostics.chains
    assert_expectation(posterior, posterior["n"], joint @ n / joint.sum())
    assert posterior.log_evidence_error < 0.3
    assert_evidence(posterior, math.log(joint.sum()))


@unreliable
def test_the_smc_sampler_meets_an_exact_count():
    def model():
        p = pp.sample(Beta(1, 1), name="p")
        pp.observe(Exact(pp.sample(Bernoulli(np.full(12, 1.0) * p[:, None]), name="flips").sum(axis=1)), name="heads")

    posterior = pp.infer(pp.Model(model, vectorized=True), {"heads": 10}, method="adaptive", budget=60_000, seed=0)
    assert (posterior["flips"].sum(axis=1) == 10).all()
    assert_moments(posterior, "p", stats.beta.mean(11, 3), stats.beta.std(11, 3))
    assert_evidence(posterior, -math.log(13))


def test_a_crash_is_an_error_near_the_posterior_and_not_where_a_search_overshoots():
    crashes = []

    def model():
        if (x := pp.sample(Normal(0, 1), name="x")) > 10:
            crashes.append(x)
            raise OverflowError
        pp.observe(Normal(x, 0.1), name="y")

    posterior = pp.infer(model, {"y": 8}, method="adaptive", num_samples=500, seed=0)
    assert crashes
    assert_moments(posterior, "x", 8 / 1.01, (0.01 / 1.01) ** 0.5)
    with pytest.raises(pp.SimulatorError, match="OverflowError"):
        pp.infer(model, {"y": 10}, method="adaptive", num_samples=500, seed=0)


@pytest.mark.parametrize("method", ["adaptive", "pmmh"])
def test_a_misspelt_observation_is_named(method):
    with pytest.raises(pp.ObservationError, match="in_bed"):
        pp.infer(influenza.vectorized, {"inbed": COUNTS}, method=method, seed=0)


# Parameters before a hidden process.


def test_parameters_before_a_series_get_the_kalman_answer():
    data = state_space.data(30)
    moments, log_evidence = state_space.exact(data["y"])
    model = pp.Model(partial(state_space.model, 30), vectorized=True)
    posterior = pp.infer(model, data, method="pmmh", seed=0)
    assert (posterior.reliable, len(posterior), posterior["x"].shape) == (True, 10_000, (10_000, 30))
    for name, (mean, std) in moments.items():
        assert_moments(posterior, name, mean, std)
    assert_evidence(posterior, log_evidence)


def test_auto_goes_from_a_collapsed_smc_to_particle_filters():
    def step(level, state, t):
        state = pp.sample(Bernoulli(np.where(state, 0.9, 0.1)), name="state")
        pp.observe(Normal(level + state, 0.7), name="y")
        return state

    def model():
        level = pp.sample(Normal(0, 300), name="level")
        pp.scan(partial(step, level), np.zeros_like(level), 12)

    y, grid = [3.1, 2.6, 4.3, 3.9, 4.4, 3.0, 4.1, 4.6, 3.7, 2.9, 3.2, 2.4], np.linspace(-2, 8, 2001)
    forward = np.array([1.0, 0.0]) * stats.norm.pdf(grid, 0, 300)[:, None]
    for reading in y:
        forward = forward @ [[0.9, 0.1], [0.1, 0.9]] * stats.norm.pdf(reading, grid[:, None] + [0, 1], 0.7)
    posterior = pp.infer(pp.Model(model, vectorized=True), {"y": y}, num_samples=1500, seed=0)
    assert (methods(posterior), posterior.reliable) == (["lw", "smc", "pmmh"], True)
    assert_expectation(posterior, posterior["level"], grid @ forward.sum(axis=1) / forward.sum())
    assert_evidence(posterior, math.log(forward.sum() * (grid[1] - grid[0])))


@unreliable
@pytest.mark.parametrize("reentrant", [True, False])
def test_filters_keep_their_parameters_however_they_fork(reentrant):
    def model():
        mu = pp.sample(Normal(0, 1), name="mu")
        for _ in range(2):
            pp.observe(Normal(pp.sample(Normal(mu, 1), name="x"), 0.5), name="y")

    options = {"method": "pmmh", "num_samples": 3000, "budget": 12_000 if reentrant else 7000, "seed": 0}
    posterior = pp.infer(pp.Model(model, reentrant=reentrant), {"y": [2, 3]}, **options)
    assert posterior.diagnostics.resamplings
    assert_moments(posterior, "mu", 5 / 3.25, (1.25 / 3.25) ** 0.5)
    assert_evidence(posterior, stats.multivariate_normal.logpdf([2, 3], cov=1 + 1.25 * np.eye(2)))


@pytest.mark.parametrize("method", ["adaptive", "pmmh"])
def test_one_seed_gives_one_result_whatever_the_workers(method):
    model, data = pp.Model(partial(state_space.model, 4), vectorized=True), state_space.data(4)
    alone, shared = (pp.infer(model, data, method=method, num_samples=3000, seed=0, workers=n) for n in (1, 2))
    assert np.array_equal(alone["x"], shared["x"])
    assert np.array_equal(alone.log_weights, shared.log_weights)


# The parts.


@given(st.integers(0, 2**32), st.integers(1, 5))
def test_a_mixture_draws_from_its_own_density(seed, dimensions):
    rng = np.random.default_rng(seed)
    roots = rng.standard_normal((2, dimensions, dimensions))
    covariances = roots @ roots.swapaxes(1, 2) + 0.1 * np.eye(dimensions)
    mixture = NormalMixture(np.array([0.3, 0.7]), rng.standard_normal((2, dimensions)), covariances)
    z = mixture.defensive().sample(4000, rng)
    densities = [stats.multivariate_normal(*pair).pdf(z) for pair in zip(mixture.means, covariances, strict=True)]
    assert np.exp(mixture.log_prob(z)) == pytest.approx(mixture.shares @ densities)
    weights = np.exp(log_prior(z) - mixture.defensive().log_prob(z))
    assert weights.max() <= 100 + 1e-9
    assert abs(weights.mean() - 1) < SIGMAS * math.sqrt(100 / len(z))


@given(st.integers(0, 2**32), st.integers(1, 40))
def test_resampling_stays_within_each_population(seed, n):
    rng = np.random.default_rng(seed)
    weights = rng.exponential(size=(3, 7)) * np.array([1, 0, 1, 1, 0, 1, 0])
    counts = np.bincount(resample_within(weights, n, rng), minlength=21).reshape(3, 7)
    assert (counts.sum(axis=1) == n).all()
    assert (np.abs(counts - n * weights / weights.sum(axis=1, keepdims=True)) < 1).all()


@pytest.mark.parametrize("n", [1, 4, 8, 10])
def test_thinning_keeps_every_expected_weight(n):
    rng, weights = np.random.default_rng(0), np.array([9, 0.1, 3, 0, 1, 0.5, 0.2, 0, 2, 1, 0])
    with np.errstate(divide="ignore"):
        whole, totals = Weights(np.log(weights)), np.zeros((2000, len(weights)))
    for total in totals:
        rows, log_weights = whole.thin(n, rng)
        assert len(set(rows)) == n
        total[rows] = np.exp(log_weights) * len(weights) / n
    assert totals.sum(axis=1) == pytest.approx(weights.sum())
    assert (np.abs(totals.mean(axis=0) - weights) <= SIGMAS * totals.std(axis=0) / len(totals) ** 0.5 + 1e-9).all()
