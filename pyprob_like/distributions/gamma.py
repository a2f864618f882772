"""The Gamma family."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions.constraints import POSITIVE
from pyprob_like.distributions.kinds import Inverted, Positive
from pyprob_like.distributions.special import gamma_z, log_poisson


class Gamma(Positive, Inverted):
    """The gamma distribution, with mean concentration / rate and variance concentration / rate².

    Args:
        concentration: The positive shape.
        rate: The positive rate, which is one over the scale of NumPy and SciPy.

    Example:
        >>> np.exp(Gamma(2, 3).log_prob([0.5, 1])).round(3).tolist()
        [1.004, 0.448]
    """

    names = ("concentration", "rate")
    constraints: ClassVar = {"concentration": POSITIVE, "rate": POSITIVE}

    def __init__(self, concentration: ArrayLike, rate: ArrayLike) -> None:
        self.params = (concentration, rate)

    @staticmethod
    def _moments(a: Array, rate: Array) -> tuple[Array, Array]:
        return a / rate, a / rate**2

    @staticmethod
    def _log_prob(x: Array, a: Array, rate: Array) -> Array:
        inside = log_poisson(a, rate * x, np.log(rate) + np.log(x)) + np.log(a) - np.log(x)
        return np.where(x > 0, inside, special.xlogy(a - 1, 0) + np.log(rate))

    @classmethod
    def _draw(cls, rng: np.random.Generator, a: Array, rate: Array) -> Array:
        return rng.standard_gamma(a) / rate

    @staticmethod
    def _to_z(x: Array, a: Array, rate: Array) -> Array:
        return gamma_z(a, np.asarray(rate * x))

    @staticmethod
    def _from_z(z: Array, a: Array, rate: Array) -> Array:
        tail = special.ndtr(-np.abs(z))
        return np.where(z < 0, special.gammaincinv(a, tail), special.gammainccinv(a, tail)) / rate
