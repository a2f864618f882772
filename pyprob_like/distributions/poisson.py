"""The Poisson family."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pyprob_like.arrays import Array
from pyprob_like.distributions.constraints import NON_NEGATIVE
from pyprob_like.distributions.kinds import Count
from pyprob_like.distributions.special import gamma_z, log_poisson


class Poisson(Count):
    """The Poisson distribution of a number of independent events.

    Args:
        rate: The mean, which is also the variance. It may be 0, and then every draw is 0.

    Example:
        >>> np.exp(Poisson(2).log_prob([0, 1, 2])).round(3).tolist()
        [0.135, 0.271, 0.271]
    """

    names = ("rate",)
    constraints: ClassVar = {"rate": NON_NEGATIVE}

    def __init__(self, rate: ArrayLike) -> None:
        self.params = (rate,)

    @staticmethod
    def _moments(rate: Array) -> tuple[Array, Array]:
        return rate, rate

    @staticmethod
    def _log_prob(k: Array, rate: Array) -> Array:
        return log_poisson(k, rate, np.log(rate))

    @classmethod
    def _draw(cls, rng: np.random.Generator, rate: Array) -> Array:
        # NumPy's rejection test loses its precision at huge rates, where the normal limit is as good as exact.
        huge = rate > 1e10
        counts = rng.poisson(np.where(huge, 0.0, rate))
        if not huge.any():
            return counts
        normal_limit = cls._from_z(rng.standard_normal(rate.shape), np.minimum(rate, 1e30))
        return np.where(huge, np.rint(normal_limit), counts)

    @staticmethod
    def _to_z(k: Array, rate: Array) -> Array:
        return -gamma_z(np.asarray(k + 1), rate)

    @staticmethod
    def _from_z(z: Array, rate: Array) -> Array:
        return rate + np.sqrt(rate) * z + (z * z - 1) / 6
