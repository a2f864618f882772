"""Packages that take a generator, or make their own, run under our stand-ins and can be replayed."""

import random
from contextlib import nullcontext

import mesa
import numpy as np
import pytest
from mesa.examples import BoidFlockers, Schelling, VirusOnNetwork

import pyprob_like as pp
from pyprob_like.distributions import Normal
from pyprob_like.inference import hidden_randomness
from tests.models import G_LOG_EVIDENCE, unreliable
from tests.monte_carlo import assert_evidence, assert_moments


@unreliable
@pytest.mark.parametrize("how", ["intercept", "generator", "seed"])
def test_both_of_a_mesa_model_s_generators_give_the_exact_posterior(how):
    def model():
        with pp.intercept() if how == "intercept" else nullcontext():
            world = mesa.Model(rng=pp.seed() if how == "seed" else generator)
            mu = world.random.gauss(0, 0.6) + world.rng.normal(0, 0.8)
        pp.observe(Normal(mu, 1), name="y")
        return mu

    generator = pp.Generator() if how == "generator" else None
    posterior = pp.infer(model, {"y": 2}, method="lw", num_samples=400, seed=0)
    assert_moments(posterior, None, 1, 0.5**0.5)
    assert_evidence(posterior, G_LOG_EVIDENCE)
    assert not hidden_randomness(pp.Target(model), pp.simulate(model, 4, seed=0))


@pytest.mark.parametrize("make", [VirusOnNetwork, Schelling, BoidFlockers])
def test_mesa_s_examples_repeat_themselves_under_intercept(make):
    def model():
        with pp.intercept(control=False):
            world = make()
            world.step()
            return world.random.random()

    traces = pp.simulate(model, 4, seed=0)
    assert len(set(traces.results)) == 4
    assert not hidden_randomness(pp.Target(model), traces)


def test_a_generator_that_outlives_the_block_does_not_keep_the_recorded_seed():
    """Otherwise every process that begins with the same run would make the same noise ever after."""

    def model():
        with pp.intercept():
            kept = random.Random()
            inside = kept.random()
        return inside, kept.random()

    before = random.Random.seed, random._inst
    first, second = (np.ravel(pp.simulate(pp.Model(model, reentrant=True), 1, seed=0).results) for _ in range(2))
    assert (first == second).tolist() == [True, False]
    assert before == (random.Random.seed, random._inst)
