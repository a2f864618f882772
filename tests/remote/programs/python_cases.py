"""Python simulators to serve."""

import sys
import time

import numpy as np

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Categorical, Dirichlet, Mixture, NegativeBinomial, Normal, Uniform

state = 0.0


def g():
    mu = pp.sample(Normal(0, 1), name="mu")
    pp.observe(Normal(mu, 1), name="y")
    return [mu]


def with_global():
    global state
    state = pp.sample(Normal(0, 1), name="mu")
    pp.sample(Normal(0, 1), name="pause")
    pp.observe(Normal(state, 1), name="y")


def varied():
    k = pp.sample(Categorical(logits=[0, 1, 2]), name="k")
    x = pp.sample(Normal(np.zeros((k + 1, 2)), 1), name="x")
    pp.tag(k, "whole")
    pp.tag(f"k is {k}", "text")
    pp.factor(-k)
    pp.observe(NegativeBinomial(2, mean=3), 4, name="written")
    if pp.sample(Bernoulli(0.1), name="fails"):
        raise ValueError("no good")
    return {"sum": x.sum(), "torch": "torch" in sys.modules}


def positive():
    x = pp.rejection(lambda: pp.sample(Normal(0, 1), name="x"), lambda x: x > 0)
    pp.sample(Dirichlet([1, 2, 3]), name="shares")
    pp.observe(Mixture([Normal(x, 1), Normal(x, 1)]), name="y")


def walk():
    path = []
    for _ in range(3):
        path.append(pp.sample(Normal(path[-1] if path else 0, 1), name="x"))
        pp.observe(Normal(path[-1], 1), name="y")
    return path


def draw_inputs(rng):
    return rng.uniform(-1, 1, rng.integers(2, 6))


def line():
    x = pp.covariate(draw_inputs, "x")
    intercept, slope = pp.sample(Normal(0, 2), name="intercept"), pp.sample(Normal(0, 1), name="slope")
    for value in x:
        pp.observe(Normal(intercept + slope * value, 0.5), name="y")


def late_input():
    path = [0]
    for _ in range(3):
        path.append(pp.sample(Normal(path[-1] + pp.covariate(draw_inputs, "pushes").sum(), 1), name="x"))
        pp.observe(Normal(path[-1], 1), name="y")
    return path[1:]


def designs():
    dose, age = pp.covariate([1, 2.5], "dose"), pp.covariate(Uniform(20, 60), "age")
    arm = pp.covariate(["placebo", "high dose"], "arm")
    times, volumes = pp.covariate([[], [1], [1, 2]], "times"), pp.covariate([[], [10], [10, 20]], "volumes")
    grid = pp.covariate(Normal(np.zeros((1, 2)), 1), "grid")
    pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
    return [dose, age, len(arm), len(times), len(volumes), len(grid), grid[0, 1]]


def typed():
    sites = pp.covariate(lambda rng: rng.choice(["north", "south"], rng.integers(1, 4)), "sites")
    is_open, count = pp.covariate([[True, False]], "open"), pp.covariate([2, 3], "count")
    return f"{'+'.join(sites)} {is_open.dtype} {list(range(count))}"


def labelled():
    import pandas as pd

    pp.observe(Normal(pd.Series({"prey": 1.0, "predator": -1.0}), 1), name="y")


def slow():
    time.sleep(0.03)
    return g()


walk_on_arrays = pp.Model(walk, vectorized=True)
