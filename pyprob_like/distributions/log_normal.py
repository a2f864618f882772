"""The LogNormal family."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pyprob_like.arrays import Array
from pyprob_like.distributions.constraints import POSITIVE, REAL
from pyprob_like.distributions.kinds import Positive
from pyprob_like.distributions.normal import Normal


class LogNormal(Positive):
    """The distribution of exp(X), where X is Normal(loc, scale).

    Args:
        loc: The mean of the logarithm. The median is exp(loc).
        scale: The positive standard deviation of the logarithm.

    Example:
        >>> np.exp(LogNormal(np.log(10), 1).log_cdf([10, 100])).round(3).tolist()
        [0.5, 0.989]
    """

    names = ("loc", "scale")
    constraints: ClassVar = {"loc": REAL, "scale": POSITIVE}

    def __init__(self, loc: ArrayLike, scale: ArrayLike) -> None:
        self.params = (loc, scale)

    @staticmethod
    def _moments(loc: Array, scale: Array) -> tuple[Array, Array]:
        mean = np.exp(loc + scale**2 / 2)
        return mean, mean**2 * np.expm1(scale**2)

    @staticmethod
    def _log_prob(x: Array, loc: Array, scale: Array) -> Array:
        return np.where(x > 0, Normal._log_prob(np.log(x), loc, scale) - np.log(x), -np.inf)

    @staticmethod
    def _to_z(x: Array, loc: Array, scale: Array) -> Array:
        return (np.log(x) - loc) / scale

    @staticmethod
    def _from_z(z: Array, loc: Array, scale: Array) -> Array:
        return np.exp(loc + scale * z)
