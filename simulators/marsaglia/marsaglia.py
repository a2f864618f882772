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


def marked_polar_normal(mean: float, sd: float) -> float:
    """The polar method with its rejection loop marked, so that the network learns from the accepted point alone."""

    def point() -> tuple[float, float]:
        x, y = pp.sample(Uniform(-1, 1)), pp.sample(Uniform(-1, 1))
        return x, x * x + y * y

    x, s = pp.rejection(point, lambda drawn: 0 < drawn[1] < 1)
    return mean + sd * x * math.sqrt(-2 * math.log(s) / s)


def model() -> float:
    return readings(polar_normal(1, 5**0.5))


def marked() -> float:
    return readings(marked_polar_normal(1, 5**0.5))


def readings(mu: float) -> float:
    pp.tag(mu, "mu")
    for _ in range(2):
        pp.observe(Normal(mu, 2**0.5), name="y")
    return mu
