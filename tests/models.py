"""Small simulators that many tests share."""

import math
from pathlib import Path

import pytest

import pyprob_like as pp
from pyprob_like.distributions import Normal, Uniform

ROOT = Path(__file__).resolve().parents[1]

#: For tests of something else, whose runs are too small or too hard to be reliable.
unreliable = pytest.mark.filterwarnings("ignore:.*The posterior is not reliable")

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
