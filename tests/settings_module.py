"""A simulator with a setting in a global."""

import pyprob_like as pp
from pyprob_like.distributions import Normal

NOISE = 1.0


def model():
    pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), NOISE), name="y")
