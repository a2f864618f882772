"""The methods "hmc" and "vi" against exact answers, their kernels and estimators, and what they refuse."""

import math
import random
from collections import defaultdict
from functools import partial

import numpy as np
import pytest
import torch
from scipy import special, stats

import pyprob_like as pp
from pyprob_like.distributions import (
    Bernoulli,
    Beta,
    Binomial,
    Categorical,
    Cauchy,
    Dirichlet,
    Gamma,
    Normal,
    Poisson,
    Uniform,
)
from pyprob_like.inference.methods.hmc.dynamics import Metric, State, Transition
from pyprob_like.inference.methods.mh import mh_step
from pyprob_like.inference.methods.moves import SingleSite
from pyprob_like.inference.methods.variational.family import Approximation
from simulators.collinear import collinear
from simulators.differentiable import differentiable
from simulators.dosing import dosing
from simulators.gaussian import gaussian
from simulators.hmm import hmm
from simulators.marsaglia import marsaglia
from tests import exact
from tests.inference.test_every_method import WALK, check_coins, check_walk, short_walk
from tests.models import COINS_DATA, coins, g, unreliable
from tests.monte_carlo import SIGMAS, assert_evidence, assert_expectation, assert_moments
from tests.test_reference_models import READINGS, check_gaussian, check_hmm

on_tensors = partial(pp.Model, tensors=True)
(PATIENT,) = dosing.patients(1)


def conjugate():
    pp.observe(Poisson(pp.sample(Gamma(2, 1), name="rate")), name="count")
    pp.observe(Bernoulli(pp.sample(Uniform(0, 1), name="chance")), name="heads")
    pp.observe(Categorical(pp.sample(Dirichlet([1.0, 2.0, 3.0]), name="shares")), name="kind")


def check_conjugate(posterior):
    shares = stats.dirichlet([2, 2, 3])
    assert_moments(posterior, "rate", 2.5, 5**0.5 / 2)
    assert_moments(posterior, "chance", 2 / 3, 18**-0.5)
    assert_moments(posterior, "shares", shares.mean(), shares.var() ** 0.5)
    assert_evidence(posterior, math.log(1 / 8 * 1 / 2 * 1 / 6))


def check_dosing(posterior):
    moments, log_evidence = exact.dosing(PATIENT["level"])
    for name, (mean, std) in moments.items():
        assert_moments(posterior, name, mean, std)
    assert_evidence(posterior, log_evidence)


def collinear_in_torch():
    coefficients = pp.sample(Normal(np.zeros(8), collinear.PRIOR_SD), name="coefficients")
    pp.observe(Normal(coefficients @ torch.tensor(collinear.design(8).T).float(), collinear.NOISE), name="y")


def check_collinear(posterior):
    mean, covariance, log_evidence = collinear.exact(8, collinear.data()["y"])
    assert_moments(posterior, "coefficients", mean, covariance.diagonal() ** 0.5)
    assert_evidence(posterior, log_evidence, slack=1e-3)


CASES = {
    "gaussian": (gaussian.model, {"y": [8, 9]}, check_gaussian),
    "walk": (short_walk, {"y": WALK[:4]}, check_walk),
    "conjugate": (conjugate, {"count": 3, "heads": 1, "kind": 0}, check_conjugate),
    "dosing": (dosing.model, PATIENT, check_dosing),
    "collinear": (collinear_in_torch, collinear.data(), check_collinear),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", ["hmc", "vi"])
def test_exact_answers_from_gradients(method, name):
    simulator, data, check = CASES[name]
    posterior = pp.infer(on_tensors(simulator, vectorized=True), data, method=method, num_samples=2400, seed=0)
    assert (posterior.method, posterior.reliable) == (method, True)
    check(posterior)


@unreliable
@pytest.mark.parametrize(
    ("model", "data", "check"),
    [
        (pp.Model(gaussian.model, vectorized=True), {"y": [8, 9]}, check_gaussian),
        (coins, COINS_DATA, check_coins),
        (hmm.vectorized, {"y": READINGS}, check_hmm),
        (pp.Model(conjugate, vectorized=True), *CASES["conjugate"][1:]),
    ],
    ids=["gaussian", "coins", "hmm", "conjugate"],
)
def test_exact_answers_from_the_score_function(model, data, check):
    check(pp.infer(model, data, method="vi", num_samples=4000, budget=20_000, seed=0))


def test_vi_does_not_vouch_for_a_loop_of_varying_length():
    """Every length has the same posterior of mu, but the evidence lacks those that no fit has found."""
    with pytest.warns(pp.InferenceWarning, match="each length of the loop at 'polar_normal/sample#1'"):
        posterior = pp.infer(marsaglia.model, {"y": [8, 9]}, method="vi", num_samples=4000, budget=20_000, seed=0)
    assert_moments(posterior, "mu", *exact.gaussian([8, 9])[:2])


def one_or_two_terms():
    total = pp.sample(Normal(0, 1), name="first")
    if pp.sample(Bernoulli(0.3), name="has second"):
        total = total + pp.sample(Normal(1, 1), name="second")
    pp.observe(Normal(total, 1), name="y")


@unreliable
def test_discrete_draws_move_between_trajectories_and_may_change_the_addresses():
    posterior = pp.infer(on_tensors(one_or_two_terms), {"y": 2.5}, method="hmc", num_samples=800, budget=8000, seed=0)
    chances = special.softmax(np.log([0.7, 0.3]) + stats.norm([0, 1], np.sqrt([2, 3])).logpdf(2.5))
    assert_expectation(posterior, posterior["has second"], chances[1])
    assert_expectation(posterior, posterior["first"], chances @ [1.25, 0.5])


def test_moves_among_some_names_keep_their_target():
    target, rng = pp.Target(one_or_two_terms, {"y": None}), np.random.default_rng(0)
    start = traces = target.generate(2000, seed=rng)
    move = SingleSite(defaultdict(lambda: 1.0), carry=False, names=frozenset({"has second", "second"}))
    for _ in range(4):
        traces = mh_step(target, traces, move, rng)[0]
    assert np.array_equal(traces["first"], start["first"])
    assert (traces["has second"] != start["has second"]).mean() > 0.2
    assert traces["has second"].mean() == pytest.approx(0.3, abs=SIGMAS * (0.21 / 2000) ** 0.5)


def test_auto_goes_from_weights_to_hmc_for_many_latents():
    model, data = differentiable.normals(30)
    posterior = pp.infer(model, data, num_samples=2400, seed=0)
    assert ([attempt.method for attempt in posterior.attempts], posterior.reliable) == (["lw", "hmc"], True)
    assert_moments(posterior, "x", 0.8 * data["y"], 0.2**0.5, rescued=True)


def test_a_centred_funnel_reports_its_divergences_and_a_file_keeps_them(tmp_path):
    with pytest.warns(pp.InferenceWarning, match="trajectories diverged, so the chains may have missed"):
        posterior = pp.infer(*differentiable.funnel(size=2), method="hmc", num_samples=800, budget=50_000, seed=0)
    posterior.save(tmp_path / "funnel.h5")
    assert pp.load(tmp_path / "funnel.h5").diagnostics.divergences == posterior.diagnostics.divergences > 0
    assert "diverge" in str(posterior.summary())


def test_vi_has_the_tails_of_the_prior():
    posterior = pp.infer(on_tensors(lambda: pp.sample(Cauchy(0, 1)), vectorized=True), method="vi", seed=0)
    assert_expectation(posterior, np.abs(posterior.results) > 20, 2 * stats.cauchy.sf(20))
    assert_evidence(posterior, 0)


def two_modes():
    pp.observe(Normal(pp.sample(Normal(0.5, 2), name="x").abs(), 0.05), name="y")


def test_modes_are_weighed_by_vi_and_reported_by_hmc():
    model = on_tensors(two_modes, vectorized=True)
    with pytest.warns(pp.InferenceWarning, match="its chains disagree"):
        pp.infer(model, {"y": 2}, method="hmc", num_samples=800, budget=15_000, seed=0)
    posterior = pp.infer(model, {"y": 2}, method="vi", seed=0)
    assert_expectation(posterior, posterior["x"] > 0, special.expit(2 / 4.0025))


def through(link, **options):
    return on_tensors(lambda: pp.observe(Normal(link(pp.sample(Normal(0, 1), name="mu")), 1), name="y"), **options)


def extra_draw(mu):
    return mu + pp.sample(Normal(0, 1), name="extra") if mu > 0 else mu


REFUSED = {
    "not tensors": pp.Model(g),
    "from observe 'y' to the draw 'mu' is cut": through(lambda mu: mu.detach()),
    "observe 'y' to the draw 'mu' is cut": through(lambda mu: 0.3 * mu + math.sin(mu)),
    "leaves torch after sample 'mu'": through(np.sin),
    "'extra'.* changes with a continuous draw": through(extra_draw),
    "rejection loop": on_tensors(marsaglia.marked),
    "hidden randomness": through(lambda mu: mu + random.gauss(0, 1), reentrant=True),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("reason", REFUSED)
def test_hmc_says_why_it_has_no_gradient(reason):
    with pytest.raises(pp.InferenceError, match=reason) as caught:
        pp.infer(REFUSED[reason], {"y": [8, 9] if "loop" in reason else 2}, method="hmc", num_samples=800, seed=0)
    assert str(caught.value).count("because") <= 1


def test_vi_takes_the_score_function_where_the_gradient_is_cut():
    posterior = pp.infer(through(lambda mu: mu.detach()), {"y": 2}, method="vi", num_samples=500, seed=0)
    assert_moments(posterior, "mu", 1, 0.5**0.5)


def test_the_kernel_keeps_its_target_even_with_long_steps():
    """The target is that of the logs of two independent Gamma(2, 1) draws."""
    rng, size = np.random.default_rng(0), 40_000

    def evaluate(u):
        return State(u, (2 * u - np.exp(u)).sum(axis=1), 2 - np.exp(u))

    state, metric = evaluate(np.log(rng.gamma(2, size=(size, 2)))), Metric(np.array([1, 0.7]), np.tri(2))
    for _ in range(5):
        transition = Transition.of(evaluate, state, metric, 0.7, 3, rng)
        state = transition.state
    assert 0.3 < transition.accepted.mean() < 0.9
    assert stats.kstest(np.exp(state.position).ravel(), stats.gamma(2).cdf).pvalue > 1e-5


@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize("estimator", ["score", "reparameterised"])
def test_the_estimators_average_to_the_analytic_gradient(estimator, is_dense):
    """For log p = Σ (2 x - exp x) - x₁ x₂ / 2, all expectations under a normal are known."""
    rng, size, swap = np.random.default_rng(0), 4000, np.array([[0, 0.5], [0.5, 0]])
    root = np.array([[0.5, 0], [0.2 * is_dense, 0.3]])
    q = Approximation(np.array([0.3, -0.4]), root if is_dense else root.diagonal())
    mean_exp = np.exp(q.mean + q.scales**2 / 2)
    curvature = np.eye(2) - root.T @ (np.diag(mean_exp) + swap) @ root
    analytic = np.append((2 - mean_exp - swap @ q.mean) @ root, curvature if is_dense else curvature.diagonal())
    estimates = []
    for noise in rng.standard_normal((30, size, 2)):
        x = q.at(noise)
        if estimator == "score":
            log_weights = (2 * x - np.exp(x)).sum(axis=1) - x.prod(axis=1) / 2 - q.log_prob(x)
            gradient = q.score_gradient(noise, log_weights, np.ones((size, 2)), np.zeros((size, 0)))
        else:
            gradient = q.reparameterised_gradient(noise, 2 - np.exp(x) - x @ swap)
        estimates.append(np.append(gradient.slope, gradient.curvature))
    assert np.all(np.abs(np.mean(estimates, axis=0) - analytic) < SIGMAS * stats.sem(estimates) + 1e-9)


def squares(size):
    pp.observe(Normal(pp.sample(Normal(np.full(size, 0.2), 1), name="x") ** 2, 0.05), name="y")


def test_vi_adds_starts_until_it_has_found_every_mode_twice():
    grid = np.linspace(-2, 2, 4001)
    density = stats.norm.pdf(grid, 0.2) * stats.norm.pdf(1, grid**2, 0.05)
    posterior = pp.infer(on_tensors(partial(squares, 3)), {"y": np.ones(3)}, method="vi", num_samples=4000, seed=2)
    assert_expectation(posterior, posterior["x"][:, 0], density @ grid / density.sum())
    assert_evidence(posterior, 3 * math.log(np.trapezoid(density, grid)))


@unreliable
def test_vi_does_not_vouch_for_more_modes_than_it_has_starts():
    posterior = pp.infer(on_tensors(partial(squares, 7)), {"y": np.ones(7)}, method="vi", num_samples=2000, seed=0)
    assert any("only one of its starts" in concern for concern in posterior.diagnostics.concerns)


def test_vi_keeps_the_draws_that_round_to_a_bound():
    def model():
        pp.observe(Binomial(5, pp.sample(Beta(0.05, 0.05), name="chance")), name="heads")

    posterior = pp.infer(on_tensors(model), {"heads": 5}, method="vi", num_samples=4000, seed=0)
    assert_evidence(posterior, special.betaln(5.05, 0.05) - special.betaln(0.05, 0.05))


def test_vi_survives_a_simulator_that_fails_far_beyond_its_prior():
    def model():
        pp.observe(Bernoulli(pp.sample(Gamma(0.1, 1), name="percent") / 100), name="heads")

    posterior = pp.infer(on_tensors(model), {"heads": 0}, method="vi", num_samples=2000, seed=0)
    assert_evidence(posterior, math.log(1 - 0.1 / 100))
