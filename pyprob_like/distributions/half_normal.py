"""The HalfNormal family."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions.constraints import POSITIVE
from pyprob_like.distributions.kinds import Positive
from pyprob_like.distributions.special import LOG_ROOT_TWO_PI, LOG_TWO, z_from_tails


class HalfNormal(Positive):
    """The distribution of |X|, where X is Normal(0, scale).

    Args:
        scale: The positive standard deviation of X.

    Example:
        >>> np.exp(HalfNormal(1).log_cdf([1, 2])).round(3).tolist()
        [0.683, 0.954]
    """

    names = ("scale",)
    constraints: ClassVar = {"scale": POSITIVE}

    def __init__(self, scale: ArrayLike) -> None:
        self.params = (scale,)

    @staticmethod
    def _moments(scale: Array) -> tuple[Array, Array]:
        return scale * np.sqrt(2 / np.pi), scale**2 * (1 - 2 / np.pi)

    @staticmethod
    def _log_prob(x: Array, scale: Array) -> Array:
        return LOG_TWO - 0.5 * (x / scale) ** 2 - np.log(scale) - LOG_ROOT_TWO_PI

    @staticmethod
    def _to_z(x: Array, scale: Array) -> Array:
        return z_from_tails(np.log(special.erf(x / scale / 2**0.5)), LOG_TWO + special.log_ndtr(-x / scale))

    @staticmethod
    def _from_z(z: Array, scale: Array) -> Array:
        lower = 2**0.5 * special.erfinv(special.ndtr(z))
        return scale * np.where(z < 0, lower, -special.ndtri_exp(special.log_ndtr(-z) - LOG_TWO))
