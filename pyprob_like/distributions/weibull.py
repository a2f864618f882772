"""The Weibull family."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions.constraints import POSITIVE
from pyprob_like.distributions.kinds import Positive
from pyprob_like.distributions.special import z_from_hazard


class Weibull(Positive):
    """The Weibull distribution, with P(X > x) = exp(-(x / scale)^concentration).

    Args:
        scale: The positive scale.
        concentration: The positive shape. With 1 the distribution is exponential.

    Example:
        >>> np.exp(Weibull(2, 3).log_cdf([1, 2])).round(3).tolist()
        [0.118, 0.632]
    """

    names = ("scale", "concentration")
    constraints: ClassVar = {"scale": POSITIVE, "concentration": POSITIVE}

    def __init__(self, scale: ArrayLike, concentration: ArrayLike) -> None:
        self.params = (scale, concentration)

    @staticmethod
    def _moments(scale: Array, k: Array) -> tuple[Array, Array]:
        first, second = special.gammaln(1 + 1 / k), special.gammaln(1 + 2 / k)
        mean = scale * np.exp(first)
        return mean, mean**2 * np.expm1(second - 2 * first)

    @staticmethod
    def _log_prob(x: Array, scale: Array, k: Array) -> Array:
        return np.log(k / scale) + special.xlogy(k - 1, x / scale) - (x / scale) ** k

    @staticmethod
    def _to_z(x: Array, scale: Array, k: Array) -> Array:
        log_hazard = k * np.log(x / scale)
        # A hazard too small for a float equals the CDF.
        return np.where(log_hazard < -700, special.ndtri_exp(log_hazard), z_from_hazard(np.exp(log_hazard)))

    @staticmethod
    def _from_z(z: Array, scale: Array, k: Array) -> Array:
        return scale * np.exp(np.where(z < -30, special.log_ndtr(z), np.log(-special.log_ndtr(-z))) / k)
