"""Python simulators to serve."""

import sys
import time

import numpy as np

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Categorical, Dirichlet, Mixture, NegativeBinomial, Normal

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


def slow():
    time.sleep(0.03)
    return g()


walk_on_arrays = pp.Model(walk, vectorized=True)
