"""Three tasks of the simulation-based inference benchmark (Lueckmann et al., 2021)."""

import math

import numpy as np

import pyprob_like as pp
from pyprob_like.distributions import Exact, MultivariateNormal, Normal, Uniform


def two_moons() -> None:
    """A black box: its output is a function of its draws, and has no likelihood."""
    first, second = pp.sample(Uniform([-1, -1], 1), name="theta")
    angle = pp.sample(Uniform(-math.pi / 2, math.pi / 2), name="angle", control=False)
    radius = pp.sample(Normal(0.1, 0.01), name="radius", control=False)
    across = radius * math.cos(angle) + 0.25 - abs(first + second) / math.sqrt(2)
    up = radius * math.sin(angle) + (second - first) / math.sqrt(2)
    pp.observe(Exact([across, up]), name="x")


def slcp() -> None:
    """A simple likelihood and a complex posterior, with four modes. The data are four points in a plane."""
    theta = pp.sample(Uniform(np.full(5, -3.0), 3), name="theta")
    wide, high = theta[2] ** 2, theta[3] ** 2
    shared = math.tanh(theta[4]) * wide * high
    covariance = [[wide**2 + 1e-6, shared], [shared, high**2 + 1e-6]]
    pp.observe(MultivariateNormal(np.tile(theta[:2], (4, 1)), covariance), name="x")


def gaussian_linear() -> None:
    theta = pp.sample(Normal(np.zeros(10), math.sqrt(0.1)), name="theta")
    pp.observe(Normal(theta, math.sqrt(0.1)), name="x")
