"""The Gaussian model, with its mean made by Marsaglia's polar method: the number of draws has no bound."""

import math

import pyprob_like as pp
from pyprob_like.distributions import Normal, Uniform


def polar_normal(mean: float, sd: float) -> float:
    while True:
        x = pp.sample(Uniform(-1, 1))
        y = pp.sample(Uniform(-1, 1))
        s = x * x + y * y
        if 0 < s < 1:
            return mean + sd * x * math.sqrt(-2 * math.log(s) / s)


def model() -> float:
    mu = polar_normal(1, 5**0.5)
    pp.tag(mu, "mu")
    for _ in range(2):
        pp.observe(Normal(mu, 2**0.5), name="y")
    return mu
