"""The simulators in simulators/, against their exact answers."""

import itertools
import json

import numpy as np
import pytest
from scipy import stats

import pyprob_like as pp
from simulators.captcha import captcha
from simulators.collinear import collinear
from simulators.gaussian import gaussian
from simulators.hmm import hmm
from simulators.influenza import influenza
from simulators.marsaglia import marsaglia
from simulators.sbibm import tasks
from simulators.state_space import state_space
from tests import exact
from tests.models import ROOT, unreliable, vectorized
from tests.monte_carlo import assert_evidence, assert_expectation, assert_moments

COUNTS = np.loadtxt(ROOT / "simulators/influenza/influenza_1978.csv", delimiter=",", skiprows=1, usecols=1)
READINGS = json.loads((ROOT / "simulators/hmm/observations.json").read_text())["y"]


def check_gaussian(posterior):
    mean, std, log_evidence = exact.gaussian([8, 9])
    assert_moments(posterior, "mu", mean, std)
    assert_moments(posterior, None, mean, std)
    assert_evidence(posterior, log_evidence)


def check_hmm(posterior):
    marginals, log_evidence = exact.forward_backward(READINGS)
    mean = marginals @ np.arange(3)
    std = np.sqrt(marginals @ np.arange(3) ** 2 - mean**2)
    # The error of a rare state's share cannot be estimated from the few traces that have it.
    rare = 3 / posterior.ess
    assert_expectation(posterior, posterior["state"], mean, rare)
    assert_expectation(posterior, (posterior["state"] - mean) ** 2, std**2, 4 * rare)
    assert_expectation(posterior, posterior.results[:, None] == np.arange(3), marginals[-1])
    assert_evidence(posterior, log_evidence)


def check_influenza(posterior):
    moments, log_evidence = exact.influenza(COUNTS)
    for name, (mean, std) in moments.items():
        assert_moments(posterior, name, mean, std, slack=0.005 * std)
    assert_evidence(posterior, log_evidence, slack=0.002)


#: The simulator, its data, the check, and the least share of effective samples after default training.
CASES = {
    "gaussian": (gaussian.model, {"y": [8, 9]}, check_gaussian, 0.70),
    "marsaglia": (marsaglia.model, {"y": [8, 9]}, check_gaussian, 0.20),
    "marked": (marsaglia.marked, {"y": [8, 9]}, check_gaussian, 0.30),
    "hmm": (hmm.model, {"y": READINGS}, check_hmm, 0.50),
    "influenza": (influenza.model, {"in_bed": COUNTS}, check_influenza, 0.35),
}
#: The forms that make the same traces as those above, at a fraction of the cost.
VECTORIZED = {"gaussian": vectorized(gaussian.model), "hmm": hmm.vectorized, "influenza": influenza.vectorized}


@unreliable
@pytest.mark.parametrize("name", [name for name in CASES if name != "marked"])
def test_likelihood_weighting_is_exact(name):
    simulator, data, check, _ = CASES[name]
    check(pp.infer(VECTORIZED.get(name, simulator), data, method="lw", num_samples=40_000, seed=0))


@pytest.mark.parametrize("name", CASES)
def test_default_network_is_exact_and_efficient(name):
    simulator, data, check, least_share = CASES[name]
    network = pp.train(VECTORIZED.get(name, simulator), seed=0)
    posterior = pp.infer(simulator, data, network=network, method="is", num_samples=20_000, seed=0)
    check(posterior)
    assert posterior.reliable
    assert posterior.ess / len(posterior) >= least_share


def test_forward_backward_agrees_with_enumeration():
    data, joint = READINGS[:5], np.zeros((6, 3))
    for path in itertools.product(range(3), repeat=6):
        moves = np.prod([hmm.TRANSITIONS[a][b] for a, b in itertools.pairwise(path)])
        joint[range(6), path] += (
            hmm.INITIAL[path[0]] * moves * stats.norm(np.take(hmm.LEVELS, path[1:])).pdf(data).prod()
        )
    marginals, log_evidence = exact.forward_backward(data)
    assert marginals == pytest.approx(joint / joint[0].sum())
    assert log_evidence == pytest.approx(np.log(joint[0].sum()))


def test_exact_answers_are_the_known_figures():
    assert exact.gaussian([8, 9]) == pytest.approx((7.25, 0.9129, -8.2394), abs=1e-4)
    marginals, log_evidence = exact.forward_backward(READINGS)
    assert (*marginals[-1], log_evidence) == pytest.approx((0.2545, 0.0611, 0.6844, -44.4251), abs=1e-4)
    moments, log_evidence = exact.influenza(COUNTS)
    assert (*moments["beta"], *moments["gamma"]) == pytest.approx((1.735, 0.053, 0.542, 0.046), abs=1e-3)
    assert (moments["R0"][0], log_evidence) == pytest.approx((3.22, -67.24), abs=1e-2)


@pytest.mark.parametrize("size", [8, 30])
def test_the_collinear_answer_obeys_bayes_rule(size):
    y = collinear.data(size)["y"]
    mean, covariance, log_evidence = collinear.exact(size, y)
    posterior = stats.multivariate_normal(mean, covariance)
    points = posterior.rvs(5, random_state=0)
    log_prior = stats.norm(0, collinear.PRIOR_SD).logpdf(points).sum(axis=1)
    log_likelihood = stats.norm(points @ collinear.design(size).T, collinear.NOISE).logpdf(y).sum(axis=1)
    assert log_prior + log_likelihood - log_evidence == pytest.approx(posterior.logpdf(points), abs=1e-6)


@unreliable
def test_the_state_space_answer_agrees_with_likelihood_weighting():
    data = state_space.data(3)
    posterior = pp.infer(vectorized(lambda: state_space.model(3)), data, method="lw", num_samples=100_000, seed=0)
    moments, log_evidence = state_space.exact(data["y"])
    for name, (mean, std) in moments.items():
        assert_moments(posterior, name, mean, std)
    assert_evidence(posterior, log_evidence)


@pytest.mark.parametrize("name", CASES)
def test_simulators_run_as_plain_functions(name):
    assert isinstance(CASES[name][0](), float | int | None)


@unreliable
def test_a_short_training_reads_most_characters_of_a_captcha():
    network, fresh = pp.train(captcha.model, 12_000, seed=0), pp.simulate(captcha.model, 10, seed=1)
    images = [{"image": image} for image in fresh["image"]]
    posteriors = pp.infer(captcha.model, images, network=network, method="is", num_samples=200, seed=0)
    texts = zip(map(captcha.most_probable, posteriors), fresh.results, strict=True)
    assert np.mean([ours == true for pair in texts for ours, true in zip(*pair, strict=False)]) > 0.3


@unreliable
def test_two_moons_from_the_network_alone():
    """At the origin, each draw has one radius and angle that would explain it. Those must follow their priors."""
    theta = pp.infer(
        tasks.two_moons, {"x": [0, 0]}, network=pp.train(tasks.two_moons, 40_000, passes=1, seed=0), seed=0
    )["theta"]
    radius = np.hypot(np.abs(theta.sum(axis=1)) / 2**0.5 - 0.25, np.diff(theta)[:, 0] / 2**0.5)
    assert np.mean(np.abs(radius - 0.1) < 0.03) > 0.6
    assert np.mean(theta.sum(axis=1) > 0) == pytest.approx(0.5, abs=0.1)


def test_gaussian_linear_and_the_four_modes_of_slcp(trained):
    x = np.linspace(-0.5, 0.5, 10)
    linear = pp.infer(tasks.gaussian_linear, {"x": x}, network=trained(tasks.gaussian_linear, 4000), seed=0)
    assert_moments(linear, "theta", x / 2, 0.05**0.5)
    points = [[1, 2], [-2, 0], [3, -1], [0, 4]]
    posterior = pp.infer(tasks.slcp, {"x": points}, network=trained(tasks.slcp, 4000), method="is", seed=0)
    assert_expectation(posterior, (posterior["theta"][:, 2:4] > 0) @ [[1], [2]] == np.arange(4), 0.25)
