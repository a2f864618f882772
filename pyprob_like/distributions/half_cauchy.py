"""The HalfCauchy family."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions.cauchy import Cauchy
from pyprob_like.distributions.constraints import POSITIVE
from pyprob_like.distributions.kinds import Positive
from pyprob_like.distributions.special import LOG_TWO, z_from_tails


class HalfCauchy(Positive):
    """The distribution of |X|, where X is Cauchy(0, scale).

    Args:
        scale: The positive scale, which is also the median.

    Example:
        >>> np.exp(HalfCauchy(5).log_cdf([0, 5])).round(3).tolist()
        [0.0, 0.5]
    """

    names = ("scale",)
    constraints: ClassVar = {"scale": POSITIVE}

    def __init__(self, scale: ArrayLike) -> None:
        self.params = (scale,)

    @staticmethod
    def _moments(scale: Array) -> tuple[Array, Array]:
        return np.full_like(scale, np.inf), np.full_like(scale, np.inf)

    @staticmethod
    def _log_prob(x: Array, scale: Array) -> Array:
        return LOG_TWO + Cauchy._log_prob(x, np.zeros(()), scale)

    @staticmethod
    def _to_z(x: Array, scale: Array) -> Array:
        return z_from_tails(np.log(np.arctan2(x, scale) * 2 / np.pi), np.log(np.arctan2(scale, x) * 2 / np.pi))

    @staticmethod
    def _from_z(z: Array, scale: Array) -> Array:
        tangent = np.tan(np.pi / 2 * special.ndtr(-np.abs(z)))
        return np.where(z < 0, scale * tangent, scale / tangent)
