"""The Normal family."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pyprob_like.arrays import Array
from pyprob_like.distributions.constraints import POSITIVE, REAL
from pyprob_like.distributions.kinds import Continuous
from pyprob_like.distributions.special import LOG_ROOT_TWO_PI


class Normal(Continuous):
    """The normal, or Gaussian, distribution.

    Args:
        loc: The mean.
        scale: The positive standard deviation.

    Example:
        >>> np.exp(Normal(0, 1).log_prob([0, 1])).round(3).tolist()
        [0.399, 0.242]
    """

    names = ("loc", "scale")
    constraints: ClassVar = {"loc": REAL, "scale": POSITIVE}

    def __init__(self, loc: ArrayLike, scale: ArrayLike) -> None:
        self.params = (loc, scale)

    @staticmethod
    def _moments(loc: Array, scale: Array) -> tuple[Array, Array]:
        return loc, scale**2

    @staticmethod
    def _log_prob(x: Array, loc: Array, scale: Array) -> Array:
        return -0.5 * ((x - loc) / scale) ** 2 - np.log(scale) - LOG_ROOT_TWO_PI

    @staticmethod
    def _to_z(x: Array, loc: Array, scale: Array) -> Array:
        return (x - loc) / scale

    @staticmethod
    def _from_z(z: Array, loc: Array, scale: Array) -> Array:
        return loc + scale * z
