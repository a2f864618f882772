"""SMC and MH, from the prior and with a network, against exact answers. Importance sampling has its own files."""

import json
from functools import partial

import numpy as np
import pytest
from scipy import stats

import pyprob_like as pp
from pyprob_like.distributions import Normal
from simulators.gaussian import gaussian
from simulators.hmm import hmm
from simulators.marsaglia import marsaglia
from simulators.mixture import mixture
from simulators.random_walk import random_walk
from tests import exact
from tests.models import COINS_DATA, ROOT, coins, enumerate_coins, unreliable
from tests.monte_carlo import assert_evidence, assert_expectation, assert_moments
from tests.test_reference_models import READINGS, check_gaussian, check_hmm

WALK = json.loads((ROOT / "simulators/random_walk/observations.json").read_text())["y"]
short_walk = partial(random_walk.model, 4)

pytestmark = unreliable


def check_walk(posterior, data=WALK[:4]):
    means, stds, log_evidence = exact.kalman(data)
    assert_moments(posterior, "x", means, stds)
    assert_evidence(posterior, log_evidence)


def check_coins(posterior):
    chances, log_evidence = enumerate_coins()
    assert_expectation(posterior, posterior.results[:, None] == np.arange(16), chances, slack=3 / posterior.ess)
    assert_evidence(posterior, log_evidence)


#: The simulator, its data and the check; and from the prior, the particles for SMC and the budget for MH.
#: MH from the prior meets a plain rejection loop in test_rejection.py.
CASES = {
    "gaussian": (gaussian.model, {"y": [8, 9]}, check_gaussian, 30_000, 20_000),
    "marsaglia": (marsaglia.model, {"y": [8, 9]}, check_gaussian, 30_000, None),
    "hmm": (hmm.model, {"y": READINGS}, check_hmm, 4000, 30_000),
    "walk": (short_walk, {"y": WALK[:4]}, check_walk, 10_000, 25_000),
    "coins": (coins, COINS_DATA, check_coins, 10_000, 25_000),
}


@pytest.mark.parametrize(
    ("method", "name"), [("smc", name) for name in CASES] + [("mh", name) for name in CASES if CASES[name][-1]]
)
def test_from_the_prior(method, name):
    simulator, data, check, particles, budget = CASES[name]
    simulator = hmm.vectorized if (method, name) == ("mh", "hmm") else simulator
    options = {"num_samples": particles} if method == "smc" else {"budget": budget, "chains": 64}
    posterior = pp.infer(simulator, data, method=method, seed=0, **options)
    assert posterior.method == method
    check(posterior)


@pytest.mark.parametrize("name", CASES)
def test_with_a_network(name, trained):
    simulator, data, check, *_ = CASES[name]
    network = trained(simulator, 5000)
    check(pp.infer(simulator, data, network=network, method="smc", num_samples=4000, seed=0))
    check(pp.infer(simulator, data, network=network, method="mh", budget=16_000, chains=64, seed=0))


@pytest.mark.parametrize("name", ["walk", "coins"])
def test_importance_sampling_on_the_models_that_its_own_tests_lack(name, trained):
    simulator, data, check, *_ = CASES[name]
    check(pp.infer(simulator, data, method="lw", num_samples=50_000 if name == "walk" else 10_000, seed=0))
    check(pp.infer(simulator, data, network=trained(simulator, 5000), method="is", seed=0))


@pytest.mark.parametrize("method", ["smc", "mh"])
@pytest.mark.parametrize("reentrant", [True, False])
def test_a_missing_value_that_feeds_back_is_integrated_out(method, reentrant):
    def model():
        y = 0.0
        for _ in range(3):
            y = pp.observe(Normal(pp.sample(Normal(y, 1), name="x"), 0.5), name="y")

    options = {"num_samples": 1000} if method == "smc" else {"budget": 3000, "chains": 8}
    posterior = pp.infer(pp.Model(model, reentrant=reentrant), {"y": [None, 2, 1]}, method=method, seed=0, **options)
    assert_expectation(posterior, posterior["y"][:, 0], 1)
    assert_expectation(posterior, posterior["x"][:, 0], 0.8)


def test_the_open_universe_mixture_agrees_with_its_enumeration():
    data = [1.1, 2.1, -0.4]
    chances, log_evidence = exact.mixture(data)
    counts = np.arange(len(chances))
    mean = chances @ counts
    posterior = pp.infer(partial(mixture.model, 3), {"y": data}, method="smc", seed=0)
    assert_moments(posterior, None, mean, np.sqrt(chances @ counts**2 - mean**2))
    assert_evidence(posterior, log_evidence, slack=1e-3)


def test_the_kalman_smoother_agrees_with_conditioning_a_joint_normal():
    steps = np.tril(0.9 ** np.subtract.outer(np.arange(5.0), np.arange(5.0)))
    states = steps @ steps.T
    readings = states + 0.09 * np.eye(5)
    means, stds, log_evidence = exact.kalman(WALK[:5])
    assert means == pytest.approx(states @ np.linalg.solve(readings, WALK[:5]))
    assert stds**2 == pytest.approx(np.diag(states - states @ np.linalg.solve(readings, states)))
    assert log_evidence == pytest.approx(stats.multivariate_normal(cov=readings).logpdf(WALK[:5]))
