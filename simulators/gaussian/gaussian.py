"""An unknown mean, measured twice with known noise."""

import pyprob_like as pp
from pyprob_like.distributions import Normal


def model() -> float:
    mu = pp.sample(Normal(1, 5**0.5), name="mu")
    for _ in range(2):
        pp.observe(Normal(mu, 2**0.5), name="y")
    return mu
