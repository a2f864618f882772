"""The Exponential family."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions.constraints import POSITIVE
from pyprob_like.distributions.kinds import Positive
from pyprob_like.distributions.special import z_from_hazard


class Exponential(Positive):
    """The exponential distribution, with P(X > x) = exp(-rate x).

    Args:
        rate: The positive rate. The mean is 1 / rate.

    Example:
        >>> np.exp(Exponential(2).log_prob([0, 1])).round(3).tolist()
        [2.0, 0.271]
    """

    names = ("rate",)
    constraints: ClassVar = {"rate": POSITIVE}

    def __init__(self, rate: ArrayLike) -> None:
        self.params = (rate,)

    @staticmethod
    def _moments(rate: Array) -> tuple[Array, Array]:
        return 1 / rate, 1 / rate**2

    @staticmethod
    def _log_prob(x: Array, rate: Array) -> Array:
        return np.log(rate) - rate * x

    @staticmethod
    def _to_z(x: Array, rate: Array) -> Array:
        return z_from_hazard(rate * x)

    @staticmethod
    def _from_z(z: Array, rate: Array) -> Array:
        return -special.log_ndtr(-z) / rate
