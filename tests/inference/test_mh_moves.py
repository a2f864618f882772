"""Each move on its own leaves the posterior as it is. Chains start at exact draws, made by rejection."""

from functools import cache

import numpy as np
import pytest

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Categorical, Gamma, Normal, Poisson, Uniform
from pyprob_like.inference.methods.mh import Segment, Start
from pyprob_like.inference.methods.tuning import Tuning
from tests.models import small_network
from tests.monte_carlo import SIGMAS

DATA = {"y": 1, "gap": None}
CHAINS, STEPS = 3000, 8


def tangled():
    """Addresses come and go, and priors, supports and numbers of categories depend on earlier draws."""
    scale = pp.sample(Gamma(3, 3), name="scale")
    objects = 1 + pp.sample(Poisson(0.8), name="extra")
    places = [pp.sample(Normal(0, scale), name="place") for _ in range(objects)]
    chosen = pp.sample(Categorical(np.arange(1.0, objects + 1)), name="chosen")
    gap = pp.observe(Bernoulli(0.5), name="gap")
    if gap:
        pp.sample(Normal(np.zeros(6), 1), name="padding")
    pair = pp.sample(Bernoulli([0.2 + 0.7 * gap, scale / (1 + scale)]), name="pair", control=False)
    tries = 1
    while (u := pp.sample(Uniform(0, 1 + pair[0]), name="u")) > 0.7:
        tries += 1
    pp.observe(Bernoulli(logits=2 * places[chosen] + 2 * pair[1] + 2 * u + objects - 4), name="y")
    return [scale, objects, chosen, places[chosen], places[0], places[-1] ** 2, *pair, u, min(tries, 4), gap]


@cache
def exact_states():
    traces = pp.simulate(tangled, 3 * CHAINS, seed=0)
    traces = traces.take(np.flatnonzero(traces["y"] == 1)[:CHAINS])
    model = pp.Model(tangled, reentrant=True, limits=pp.Limits(batch=CHAINS))
    target, rng = pp.Target(model, DATA), np.random.default_rng(0)
    states = Start(traces)(target, CHAINS, rng).traces
    tuning = Tuning(target.observations)
    tuning.refit([states.take(np.arange(60))], rng)
    return target, states, tuning


@pytest.mark.parametrize(
    "name", ["single site", "single site, carrying", "block", "jump", "fitted", "shift", "whole trace", "network"]
)
def test_the_move_leaves_the_posterior_invariant(name):
    target, states, tuning = exact_states()
    proposal, move = (small_network(tangled, 2000), "whole trace") if name == "network" else (None, name)
    steps = 2 if move == "whole trace" else STEPS
    segment = Segment(states, tuning.moves(proposal), [move] * steps, [False] * steps, check=False)
    after = segment(target, CHAINS, np.random.default_rng(1))
    changes = after.traces.results - states.results
    assert changes.any(axis=1).mean() > 0.3
    assert (np.abs(changes.mean(axis=0)) <= SIGMAS * changes.std(axis=0) / CHAINS**0.5).all()
