"""Models on which a plausible shortcut gives a wrong posterior that looks reliable."""

from functools import partial

import numpy as np
import pytest
from scipy import special, stats

import pyprob_like as pp
from pyprob_like import distributions as d
from pyprob_like.inference.methods.mh import Segment, Start
from pyprob_like.inference.methods.moves import SingleSite
from tests.models import scrambled, unreliable
from tests.monte_carlo import SIGMAS, assert_evidence, assert_expectation

pytestmark = unreliable


def test_carrying_keeps_a_branch_that_follows_a_rounded_draw():
    def model():
        if pp.sample(d.Bernoulli(pp.sample(d.Beta(20, 20))), name="long"):
            pp.sample(d.Normal(np.zeros(30), 1))
        pp.sample(d.Normal(np.zeros(10), 1))

    target, rng, size = pp.Target(model), np.random.default_rng(0), 1000
    states = Start(None)(target, size, rng).traces
    segment = Segment(states, {"carry": SingleSite({}, carry=True)}, ["carry"] * 12, [False] * 12, False)
    share = segment(target, size, rng).traces["long"].mean()
    assert share == pytest.approx(0.5, abs=SIGMAS * 0.5 / size**0.5)


def test_smc_with_a_guide_that_draws_the_future_first():
    def model():
        pp.observe(d.Exact(pp.sample(d.Bernoulli(0.25), name="first")), name="y")
        pp.sample(d.Bernoulli(0.5), name="second")

    def guide(data):
        pp.sample(d.Bernoulli(0.4 if pp.sample(d.Bernoulli(0.5), name="second") else 0.1), name="first")

    posterior = pp.infer(model, {"y": 1}, guide=guide, method="smc", num_samples=50_000, seed=0)
    assert posterior.diagnostics.resamplings
    assert_expectation(posterior, posterior["second"], 0.5)
    assert_evidence(posterior, np.log(0.25))


def test_every_try_gets_one_proposal_when_noise_shares_its_prefix():
    def model(address):
        def accept(x):
            return pp.sample(d.Uniform(0, 1), address=address, control=False) < special.expit(3 * x)

        pp.rejection(lambda: pp.sample(d.Normal(0, 1), "x", "shared"), accept)

    options = {"network": scrambled(partial(model, "shared"), 0.05), "method": "is", "num_samples": 1000, "seed": 0}
    shared, apart = (pp.infer(partial(model, address), **options) for address in ("shared", "apart"))
    assert np.array_equal(shared.log_weights, apart.log_weights)
    assert_evidence(shared, 0)
    assert_expectation(shared, shared["x"], stats.norm.expect(lambda x: 2 * x * special.expit(3 * x)))


class Idle(pp.Proposal):
    def distribution(self, draw):
        return draw.prior


def test_the_network_alone_says_when_many_draws_were_dropped():
    def model():
        for _ in range(1 + pp.sample(d.Poisson(pp.sample(d.Gamma(2, 1))), control=False)):
            pp.observe(d.Exact(pp.sample(d.Normal(0, 1), control=False)), name="y")

    query = partial(pp.infer, model, {"y": [0.1, 0.2]}, network=scrambled(model, 0), num_samples=500, seed=0)
    assert not query().log_weights.any()
    # With a guide, executions run to their ends.
    assert "were dropped" in query(guide=Idle()).diagnostics.verdict
