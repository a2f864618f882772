"""The Cauchy family."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions.constraints import POSITIVE, REAL
from pyprob_like.distributions.kinds import Continuous


class Cauchy(Continuous):
    """The Cauchy distribution, whose tails are so heavy that it has no mean.

    Args:
        loc: The median.
        scale: The positive distance from the median to either quartile.

    Example:
        >>> np.exp(Cauchy(0, 2).log_cdf([-2, 0, 2])).round(3).tolist()
        [0.25, 0.5, 0.75]
    """

    names = ("loc", "scale")
    constraints: ClassVar = {"loc": REAL, "scale": POSITIVE}

    def __init__(self, loc: ArrayLike, scale: ArrayLike) -> None:
        self.params = (loc, scale)

    @staticmethod
    def _moments(loc: Array, scale: Array) -> tuple[Array, Array]:
        return np.full_like(loc, np.nan), np.full_like(loc, np.nan)

    @staticmethod
    def _log_prob(x: Array, loc: Array, scale: Array) -> Array:
        return -np.log(np.pi * scale) - 2 * np.log(np.hypot(1, (x - loc) / scale))

    @staticmethod
    def _to_z(x: Array, loc: Array, scale: Array) -> Array:
        return np.copysign(special.ndtri(np.arctan2(scale, np.abs(x - loc)) / np.pi), x - loc)

    @staticmethod
    def _from_z(z: Array, loc: Array, scale: Array) -> Array:
        return loc + np.sign(z) * scale / np.tan(np.pi * special.ndtr(-np.abs(z)))
