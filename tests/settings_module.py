"""A simulator with settings in globals."""

from types import SimpleNamespace

import pyprob_like as pp
from pyprob_like.distributions import Bernoulli, Normal

NOISE = 1.0
OPTIONS = SimpleNamespace(rare_shift=0.0)


def model():
    shift = OPTIONS.rare_shift * pp.sample(Bernoulli(0.05))
    pp.observe(Normal(pp.sample(Normal(0, 1), name="mu") + shift, NOISE), name="y")
