"""Calibration passes right posteriors and names what is wrong with others. So do the other checks."""

import json
import random

import numpy as np
import pytest

import pyprob_like as pp
from pyprob_like.diagnostics.inspection import inspect
from pyprob_like.distributions import Bernoulli, Exact, Normal, Poisson
from simulators.influenza import influenza
from tests.models import g, g_with_global, scrambled, unreliable
from tests.monte_carlo import SIGMAS
from tests.test_reference_models import COUNTS


@pytest.mark.parametrize(
    ("width", "shift", "verdict"),
    [(1, 0, "calibrated"), (0.5, 0, "too narrow"), (2, 0, "too wide"), (1, 0.5, "too high")],
)
def test_the_true_posterior_of_g_and_broken_ones(width, shift, verdict):
    def guide(data):
        pp.sample(Normal(data["y"] / 2 + shift, width * 0.5**0.5), name="mu")

    found = pp.calibrate(g, guide=guide, num_observations=150, num_samples=100, seed=0)
    assert found.proposal["mu"].verdict == verdict
    assert verdict in str(found)
    if width >= 1:
        assert found.passed
        assert found.weighted["mu"].coverage[0.8] == pytest.approx(0.8, abs=SIGMAS * (0.16 / 150) ** 0.5)
        assert found.weighted["mu"].contraction == pytest.approx(0.5, abs=0.2)


@pytest.mark.filterwarnings("ignore:These traces are drawn as if")
def test_ties_branches_loops_and_factors():
    def model():
        n = pp.sample(Poisson(1), name="n")
        total = sum(pp.sample(Bernoulli(0.5), name="coin") for _ in range(n))
        pp.factor(-0.7 * total)
        pp.tag(total, "total")
        for _ in range(min(n, 2)):
            pp.observe(Normal(total, 1), name="y")

    found = pp.calibrate(model, scrambled(model, 0.05), num_observations=150, num_samples=300, seed=0)
    assert {name: check.verdict for name, check in found.weighted.items()} == dict.fromkeys(
        ("n", "coin", "total"), "calibrated"
    )
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["passed"]
    assert len(found.sheet().png()) > 10_000


def test_weights_that_have_collapsed_do_not_pass():
    def model():
        pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1e-5), name="y")

    found = pp.calibrate(model, num_observations=40, num_samples=50, seed=0)
    assert (found.passed, found.collapsed, found.weighted["mu"].verdict) == (False, 40, "too few effective samples")


def test_with_no_likelihood_only_the_network_is_judged():
    def model():
        pp.observe(Exact(pp.sample(Normal(0, 1), name="x")), name="y")

    found = pp.calibrate(model, scrambled(model, 0), num_observations=40, num_samples=50, seed=0)
    assert (found.weighted, found.passed) == ({}, True)
    assert found.proposal["x"].contraction < 0.4
    with pytest.raises(pp.InferenceError, match="Nothing could be ranked"):
        pp.calibrate(model, num_observations=20, num_samples=2)


@unreliable
def test_unusual_data_get_a_warning_and_ordinary_ones_do_not(tmp_path):
    pp.train(influenza.model, 600, seed=0).save(tmp_path / "network.h5")
    network, simulated = pp.load(tmp_path / "network.h5"), pp.simulate(influenza.model, 200, seed=1)["in_bed"]
    ordinary = [COUNTS, [None, *COUNTS[1:]], *simulated]
    assert sum(network.finds_unusual(pp.traces.Observations({"in_bed": own})) for own in ordinary) <= 1
    assert not network.finds_unusual(pp.traces.Observations({"in_bed": COUNTS}))
    for odd in (100 * COUNTS, np.where(np.arange(14) == 0, 1e5, COUNTS)):
        with pytest.warns(pp.InferenceWarning, match="unlike any that the network learned from"):
            posterior = pp.infer(influenza.model, {"in_bed": odd}, network=network, method="is", num_samples=20, seed=0)
        assert "unlike any" in str(posterior.summary())


@pytest.mark.filterwarnings("ignore:Refining took")
def test_data_that_a_network_was_refined_on_are_not_unusual(g_network):
    refined = pp.refine(g, g_network, [{"y": 12}], steps=1, wake=pp.Wake(1, 2, 2), seed=0)
    near, far = (pp.traces.Observations({"y": y}) for y in (12.3, -12))
    assert [own.finds_unusual(data) for own in (g_network, refined) for data in (near, far)] == [
        True,
        True,
        False,
        True,
    ]


def test_inspect_tells_shared_state_from_hidden_randomness():
    def hidden():
        pp.observe(Exact(pp.sample(Normal(0, 1)) + random.random()))

    clean, shared, noisy = (inspect(pp.Model(own), 50, 0) for own in (g, g_with_global, hidden))
    assert clean[3:] == ("no", "no", [])
    assert (*shared[3:5], len(shared.advice)) == ("yes", "no", 1)
    assert noisy[3:5] == ("cannot be checked", "yes")
    assert all(words in " ".join(noisy.advice) for words in ("unnamed output", "no noise model", "pp.intercept()"))
