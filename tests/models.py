"""Small simulators that many tests share.

Worker processes import this file, so libraries that are slow to load are imported where they are used.
"""

import itertools
import math
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Categorical, Normal, Poisson, Uniform

ROOT = Path(__file__).resolve().parents[1]

#: For tests of something else, whose runs are too small or too hard to be reliable.
unreliable = pytest.mark.filterwarnings("ignore:.*The posterior is (not reliable|approximate)")

#: For tests of something else, whose simulators also work on arrays and so need only one call for a batch.
vectorized = partial(pp.Model, vectorized=True)

G_LOG_EVIDENCE = -0.5 * math.log(4 * math.pi) - 1


def g():
    """Given y = 2, mu has mean 1 and variance 1/2, and the log evidence is G_LOG_EVIDENCE."""
    mu = pp.sample(Normal(0, 1), name="mu")
    pp.observe(Normal(mu, 1), name="y")
    return mu


def broken_above_half():
    t = pp.sample(Uniform(0, 1), name="t")
    pp.observe(Normal(0 if t < 0.5 else math.nan, 1), name="y")
    return t


state = 0.0


def g_with_global():
    global state
    state = pp.sample(Normal(0, 1), name="mu")
    pp.sample(Normal(0, 1), name="nuisance")
    pp.observe(Normal(state, 1), name="y")
    return state


def coins():
    """One to three coins, then more until one shows tails. Each head adds a reading on some branches only."""
    heads = sum(pp.sample(Bernoulli(0.4), name="coin") for _ in range(1 + pp.sample(Categorical([3, 2, 1]), name="n")))
    pp.observe(Normal(heads, 0.8), name="first")
    extra = 0
    while extra < 3 and pp.sample(Bernoulli(0.5), name="again", control=False):
        extra += 1
        pp.observe(Normal(heads, 1), 1.5)
    if heads == 2:
        pp.factor(-0.5)
    pp.observe(Poisson(0.5 + extra + pp.sample(Bernoulli(0.3), name="last")), name="second")
    return 4 * heads + extra


COINS_DATA = {"first": 2.4, "second": 3}


def enumerate_coins():
    """The probability of each return value of `coins` given its data, and the log evidence."""
    from scipy import stats

    joint = np.zeros(16)
    for n, extra, last in itertools.product(range(3), range(4), range(2)):
        for heads in range(n + 2):
            prior = (3 - n) / 6 * stats.binom.pmf(heads, n + 1, 0.4) * 0.5 ** min(extra + 1, 3) * (0.7, 0.3)[last]
            readings = stats.norm.pdf(2.4, heads, 0.8) * stats.norm.pdf(1.5, heads) ** extra
            counted = stats.poisson.pmf(3, 0.5 + extra + last)
            joint[4 * heads + extra] += prior * readings * counted * math.exp(-0.5 * (heads == 2))
    return joint / joint.sum(), math.log(joint.sum())


def walk_in_a_loop(steps):
    """The random walk of simulators/, with its state in a local variable."""
    x = 0.0
    for _ in range(steps):
        x = pp.sample(Normal(0.9 * x, 1), name="x")
        pp.observe(Normal(x, 0.3), name="y")
    return x


def bounded_readings():
    """No state gives a reading of 40."""
    for _ in range(4):
        state = pp.sample(Uniform(0, 1), name="state")
        pp.observe(Uniform(state - 0.1, state + 0.1), name="reading")


def scrambled(simulator, spread, **options):
    """A network whose proposals are arbitrary."""
    import torch

    rng = np.random.default_rng(0)
    network = pp.Network.for_traces(pp.simulate(simulator, 500, seed=0), pp.Architecture(**options), rng)
    with torch.no_grad():
        for parameter in network.parameters():
            parameter.add_(torch.from_numpy(spread * rng.standard_normal(parameter.shape)))
    return network


def narrow():
    """An architecture for tests of something else, whose steps take about two thirds of the default's time."""
    return pp.Architecture(hidden=32, summary=32)


def train_small(source, num_traces, **options):
    """Train a narrow network in 50 steps, which takes a fraction of the time that the defaults do.

    It is for tests that need some good proposal for a simple model. Those of how well the defaults learn call
    `pp.train`, and so do those of longer models, for which this would give half the effective samples.
    """
    defaults = {"seed": 0, "architecture": narrow(), "optimizer": pp.Optimizer(math.ceil(num_traces / 50))}
    return pp.train(source, num_traces, **defaults | options)


@cache
def small_network(simulator, num_traces=10_000):
    """The result of `train_small` on fresh traces, made once in each process."""
    return train_small(simulator, num_traces, passes=1)
