"""The example programs and the graph methods, against exact answers. remote/test_matrix.py has every other method."""

import json
import re
from itertools import product

import numpy as np
import pytest
from scipy import special, stats

import pyprob_like as pp
from pyprob_like import lang
from pyprob_like.lang import ep
from pyprob_like.lang.factor_graph import FactorGraph
from tests import exact
from tests.lang.programs import WALK, example
from tests.models import ROOT, unreliable
from tests.monte_carlo import SIGMAS, assert_expectation, assert_moments

pytestmark = unreliable


def gibbs(program, data=None):
    """One round of short chains. A wrong kernel shows in that as well as it does in longer ones."""
    program = lang.Program(program) if isinstance(program, str) else program
    return pp.infer(program, data, method="gibbs", chains=16, num_samples=3200, budget=8000, seed=0)


@pytest.mark.parametrize("method", ["gibbs", "ep"])
def test_a_random_walk_with_a_missing_output(method):
    data = [2.5, None, 2.0]
    means, stds, _ = exact.kalman(data, persistence=1, noise=1)
    posterior = pp.infer(WALK, {"y": data}, method=method, num_samples=3200, budget=8000, seed=0)
    assert_moments(posterior, "x", means, stds)
    assert np.array_equal(posterior.results, posterior["x"])
    assert_expectation(posterior, (posterior["y"][:, 1] - means[1]) ** 2, stds[1] ** 2 + 1)


@pytest.mark.parametrize("method", ["smc", "gibbs"])
def test_the_hmm(method):
    data = json.loads((ROOT / "simulators/hmm/observations.json").read_text())
    marginals, _ = exact.forward_backward(data["y"])
    posterior = pp.infer(example("hmm"), data, method=method, num_samples=1500, budget=8000, seed=0)
    assert_expectation(posterior, posterior["state"], marginals @ np.arange(3))


@pytest.mark.parametrize("method", ["lw", "gibbs"])
def test_the_bayesian_network(method):
    flat = 0.3 * 0.2 + 0.7 * 0.05
    evidence = flat * 0.8 + (1 - flat) * 0.1 * 0.1
    posterior = pp.infer(example("network"), method=method, num_samples=4000, seed=0)
    assert_expectation(posterior, posterior.results, 0.1 * (flat * 0.8 + (1 - flat) * 0.1) / evidence)


@pytest.mark.parametrize("method", ["gibbs", "hmc", "ep"])
def test_the_regression(method):
    design = np.column_stack([np.ones(6), np.arange(1, 7) / 2])
    covariance = np.linalg.inv(design.T @ design / 0.4**2 + np.eye(2) / 9)
    mean = covariance @ (design.T @ [11.2, 11.9, 13.4, 14.1, 15.3, 16.0] / 0.4**2 + [10 / 9, 0])
    at_four = np.array([1, 4])
    posterior = pp.infer(example("regression"), method=method, num_samples=1000, budget=8000, seed=0)
    assert_moments(posterior, None, at_four @ mean, (at_four @ covariance @ at_four) ** 0.5)


def test_the_mixture():
    lengths, years = np.array([9.1, 10.4, 11.0, 13.2, 15.6, 16.3]), np.array(list(product([0, 1], repeat=6)))
    weights = [
        special.beta(2 + year.sum(), 8 - year.sum())
        * stats.multivariate_normal(10 + 6 * year, (year[:, None] == year) + 1.5**2 * np.eye(6)).pdf(lengths)
        for year in years
    ]
    posterior = gibbs(example("mixture"))
    assert_expectation(posterior, posterior["year"].sum(axis=1), np.average(years.sum(axis=1), weights=weights))
    assert_expectation(posterior, posterior["shares"][:, 1], np.average((2 + years.sum(axis=1)) / 10, weights=weights))


@pytest.mark.parametrize("method", ["lw", "mh"])
def test_the_recursive_geometric(method):
    failures = np.arange(60)
    weights = special.beta(4, 3 + failures) * stats.norm.pdf(4, failures)
    posterior = pp.infer(example("geometric"), method=method, num_samples=2000, budget=5000, seed=0)
    assert_expectation(posterior, posterior.results, np.average(failures, weights=weights))


def test_the_open_universe():
    blips, counts = np.array([-2.1, -1.8, 0.2, 1.9]), np.arange(1, 20)
    weights = np.zeros(len(counts))
    # Sum over the partitions of the blips, each written as labels in the order of their first use.
    for labels in map(np.array, product(range(4), repeat=4)):
        if list(dict.fromkeys(labels)) == list(range(groups := labels.max() + 1)):
            likelihood = stats.multivariate_normal(cov=16 * (labels[:, None] == labels) + np.eye(4)).pdf(blips)
            weights += likelihood * special.perm(counts, groups) / counts**4 * stats.poisson.pmf(counts - 1, 1.5)
    posterior = pp.infer(example("open_universe"), {"blip": blips}, method="smc", num_samples=4000, seed=0)
    assert_expectation(posterior, posterior.results, np.average(counts, weights=weights))


def test_the_synthesis_finds_a_formula_that_fits():
    posterior = pp.infer(example("synthesis"), {"y": [1, 4, 9]}, method="lw", num_samples=500, seed=0)
    best = posterior.results[posterior.weights.argmax()]
    assert best["at-four"] == 16
    assert lang.Program(f"(map (fn [x] {best['formula']}) [1 2 3])")() == [1, 4, 9]


def test_the_neural_network_has_the_density_that_numpy_gives():
    program = example("neural_network")
    traces = pp.Target(program).generate(5, seed=0)
    hidden = np.tanh(traces["hidden-weights"][..., None] * np.arange(-2, 3) + traces["hidden-biases"][..., None])
    fitted = np.einsum("nh,nhx->nx", traces["output-weights"], hidden) + traces["output-bias"][:, None]
    assert traces.log_weights == pytest.approx(stats.norm(fitted, 0.5).logpdf([-0.9, -0.8, 0.1, 0.7, 1]).sum(axis=1))
    assert len(program.graph().latents) == 10


def test_gibbs_moves_variables_that_are_tied_together():
    dice = "(let [a (sample (discrete [1 2 3 4 5 6])) b (sample (uniform-discrete 0 8))] (observe (dirac (+ a b)) 4) a)"
    posterior = gibbs(dice)
    assert posterior.reliable
    assert_expectation(posterior, posterior.results, np.average(range(5), weights=range(1, 6)))
    sum_of_two = "(let [a (sample (normal 0 1)) b (sample (normal 1 2))] (observe (normal (+ a b) 0.02) 3) a)"
    assert_moments(gibbs(sum_of_two), None, 2 / 5.0004, (1 - 1 / 5.0004) ** 0.5)


def test_gibbs_with_draws_and_outputs_in_branches():
    source = """
    (let [wide (sample (flip 0.4))]
      (if wide
        (observe (normal (sample (normal 0 2)) 1) 1.5)
        (do (factor -2) (observe (poisson (sample (gamma 2 1))) 1)))
      wide)"""
    wide, other = 0.4 * stats.norm.pdf(1.5, 0, 5**0.5), 0.6 * np.exp(-2) * stats.nbinom.pmf(1, 2, 0.5)
    posterior = gibbs(source)
    assert_expectation(posterior, posterior.results, wide / (wide + other))


def test_gibbs_with_counts_and_supports_that_depend_on_draws():
    source = "(let [n (sample (poisson 4)) u (sample (uniform 0 (+ n 1)))] (observe (normal u 0.5) 1) n)"
    n = np.arange(40)
    weights = stats.poisson.pmf(n, 4) * (stats.norm.cdf(n + 1, 1, 0.5) - stats.norm.cdf(0, 1, 0.5)) / (n + 1)
    posterior = gibbs(source)
    assert_expectation(posterior, posterior.results, np.average(n, weights=weights))


def test_gibbs_follows_the_failure_policy():
    source = "(let [k (sample (discrete [1 1 0.001]))] (observe (normal (get [0 1] k) 1) 1) k)"
    with pytest.raises(pp.SimulatorError, match="there is no element 2"):
        gibbs(source)
    with pytest.warns(pp.InferenceWarning, match="failed"):
        posterior = gibbs(lang.Program(source, on_failure="discard"))
    assert_expectation(posterior, posterior.results, special.expit(0.5))


def test_gibbs_does_not_vouch_for_chains_that_cannot_meet():
    posterior = gibbs("(let [x (sample (normal 0.3 1))] (observe (normal (abs x) 0.0001) 2) x)")
    assert not posterior.reliable


def test_ep_is_exact_on_a_gaussian_tree():
    source = """
    (let [root (sample (normal 1 2))
          left (sample (normal (- (* 0.5 root) 1) 1))
          right (sample (normal (/ root -2) 0.5))]
      (observe (normal left 0.3) 2)
      (observe (normal (+ right 1) 1.5) -1))"""
    noise_to_latents = np.array([[2, 0, 0], [1, 1, 0], [-1, 0, 0.5]])
    prior_mean, prior = np.array([1, -0.5, -0.5]), noise_to_latents @ noise_to_latents.T
    gain = prior[:, 1:] @ np.linalg.inv(prior[1:, 1:] + np.diag([0.3**2, 1.5**2]))
    mean, covariance = prior_mean + gain @ ([2, -2] - prior_mean[1:]), prior - gain @ prior[1:]
    q = ep.fit(FactorGraph(lang.Program(source).graph()))
    assert q.mean == pytest.approx(mean, abs=1e-12)
    assert np.linalg.inv(q.cholesky @ q.cholesky.T) == pytest.approx(covariance, abs=1e-12)
    posterior = pp.infer(lang.Program(source), method="ep", num_samples=2000, seed=0)
    assert_moments(posterior, "root", mean[0], covariance[0, 0] ** 0.5)


@pytest.mark.parametrize(
    ("test", "outcome", "low", "high"),
    [
        ("(> lead 0.2)", "true", 0.2, np.inf),
        ("(not (< lead -3))", "false", -np.inf, -3),
        ("(< (abs lead) 0.5)", "true", -0.5, 0.5),
    ],
)
def test_ep_matches_quadrature_on_one_match(test, outcome, low, high):
    source = f"""
    (let [a (sample (normal 0.5 1)) b (sample (normal 0 2)) lead (sample (normal (- a b) 0.7))]
      (observe (dirac {test}) {outcome}))"""
    a, b = np.meshgrid(np.linspace(-8, 9, 401), np.linspace(-16, 16, 401))
    density = stats.norm.pdf(a, 0.5) * stats.norm.pdf(b, 0, 2)
    density *= stats.norm.cdf(high, a - b, 0.7) - stats.norm.cdf(low, a - b, 0.7)
    q = ep.fit(FactorGraph(lang.Program(source).graph()))
    stds = np.linalg.inv(q.cholesky @ q.cholesky.T).diagonal() ** 0.5
    for skill, fitted_mean, fitted_std in zip((a, b), q.mean, stds, strict=False):
        mean = np.average(skill, weights=density)
        std = np.average((skill - mean) ** 2, weights=density) ** 0.5
        assert (fitted_mean, fitted_std) == pytest.approx((mean, std), abs=1e-4 * std)


def test_ep_on_a_tournament_is_near_and_is_marked_approximate(tmp_path):
    rng, n = np.random.default_rng(0), 400_000
    skill = rng.normal(size=(n, 4))
    leads = skill[:, [0, 1, 0, 2, 1]] - skill[:, [1, 2, 2, 3, 3]] + rng.normal(0, 0.5**0.5, (n, 5))
    skill = skill[(leads > 0).all(axis=1)]
    with pytest.warns(pp.InferenceWarning, match="approximate"):
        pp.infer(example("skill_rating"), method="ep", num_samples=2000, seed=0).save(tmp_path / "ep.h5")
    posterior = pp.load(tmp_path / "ep.h5")
    assert posterior.approximate
    assert not posterior.reliable
    assert "gibbs" in posterior.diagnostics.verdict
    tolerance = (0.03 + SIGMAS / 2000**0.5) * skill.std(axis=0).max()
    assert posterior.mean("skill") == pytest.approx(skill.mean(axis=0), abs=tolerance)
    assert posterior.std("skill") == pytest.approx(skill.std(axis=0), abs=tolerance)


@pytest.mark.parametrize(
    ("statement", "reason"),
    [
        ("(observe :y (poisson (exp x)) 2)", "(poisson (exp x)) is neither a normal nor a threshold"),
        ("(observe :y (normal (* x x) 1) 2)", "(* x x) is not linear in the draws"),
        ("(observe :y (normal 0 (exp x)) 2)", "its standard deviation, (exp x), is no positive constant"),
        ("(observe :y (dirac (> (abs x) 1)) true)", "(abs x) is not linear in the draws"),
    ],
)
def test_ep_names_a_factor_that_it_cannot_handle(statement, reason):
    message = f"line 2, column 1: expectation propagation cannot handle the factor of 'y', since {reason}"
    with pytest.raises(lang.LanguageError, match=re.escape(message)):
        pp.infer(lang.Program(f"(let [x (sample (normal 0 1))]\n{statement})"), method="ep")


@pytest.mark.parametrize("method", ["gibbs", "ep"])
def test_data_that_contradict_each_other_are_an_error(method):
    source = "(let [x (sample (normal 0 1))] (observe (dirac (> x 1)) true) (observe (dirac (< x 0)) true))"
    with pytest.raises(pp.InferenceError):
        pp.infer(lang.Program(source), method=method, num_samples=100, budget=5000, seed=0)


def test_only_programs_have_graph_methods():
    with pytest.raises(pp.ArgumentError, match=r"needs the graph of a \.clj program"):
        pp.infer(lambda: None, method="gibbs")
