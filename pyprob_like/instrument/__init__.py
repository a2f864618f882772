"""Stand-ins for the usual random generators, which instrument a simulator as it is."""

from pyprob_like.instrument.interception import intercept
from pyprob_like.instrument.numpy_generator import Generator
from pyprob_like.instrument.python_generator import Random

__all__ = ["Generator", "Random", "intercept"]
