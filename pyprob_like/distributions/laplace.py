"""The Laplace family."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions.constraints import POSITIVE, REAL
from pyprob_like.distributions.kinds import Continuous
from pyprob_like.distributions.special import LOG_TWO, z_from_hazard


class Laplace(Continuous):
    """The double exponential distribution, with density exp(-|x - loc| / scale) / (2 scale).

    Args:
        loc: The mean, which is also the median.
        scale: The positive mean absolute deviation.

    Example:
        >>> np.exp(Laplace(0, 1).log_prob([0, 1])).round(3).tolist()
        [0.5, 0.184]
    """

    names = ("loc", "scale")
    constraints: ClassVar = {"loc": REAL, "scale": POSITIVE}

    def __init__(self, loc: ArrayLike, scale: ArrayLike) -> None:
        self.params = (loc, scale)

    @staticmethod
    def _moments(loc: Array, scale: Array) -> tuple[Array, Array]:
        return loc, 2 * scale**2

    @staticmethod
    def _log_prob(x: Array, loc: Array, scale: Array) -> Array:
        return -np.abs(x - loc) / scale - np.log(2 * scale)

    @staticmethod
    def _to_z(x: Array, loc: Array, scale: Array) -> Array:
        return np.copysign(z_from_hazard(np.abs(x - loc) / scale + LOG_TWO), x - loc)

    @staticmethod
    def _from_z(z: Array, loc: Array, scale: Array) -> Array:
        return loc - np.sign(z) * scale * (special.log_ndtr(-np.abs(z)) + LOG_TWO)
