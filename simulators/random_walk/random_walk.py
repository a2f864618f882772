"""A random walk that is drawn back towards zero, with a noisy reading after each step."""

import pyprob_like as pp
from pyprob_like.distributions import Normal

PERSISTENCE = 0.9
NOISE = 0.3
STEPS = 100


def step(x: float, t: int) -> float:
    x = pp.sample(Normal(PERSISTENCE * x, 1), name="x")
    pp.observe(Normal(x, NOISE), name="y")
    return x


def model(steps: int = STEPS) -> float:
    return pp.scan(step, 0.0, steps)
