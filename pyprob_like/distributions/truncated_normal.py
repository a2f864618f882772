"""The TruncatedNormal family."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyprob_like.arrays import Array, without_repeats
from pyprob_like.distributions.constraints import ABOVE_MINUS_INFINITY, BELOW_INFINITY, POSITIVE, REAL
from pyprob_like.distributions.kinds import Continuous
from pyprob_like.distributions.normal import Normal
from pyprob_like.distributions.special import log_normal_mass, z_from_tails


class TruncatedNormal(Continuous):
    """Normal(loc, scale), given that it lies between `low` and `high`.

    Args:
        loc: The mean before truncation.
        scale: The positive standard deviation before truncation.
        low: The lower bound, in the units of the value. It may be minus infinity.
        high: The upper bound, above `low`. It may be infinity.

    Example:
        >>> np.exp(TruncatedNormal(0, 1, low=0).log_prob([-1, 1])).round(3).tolist()
        [0.0, 0.484]
    """

    names = ("loc", "scale", "low", "high")
    constraints: ClassVar = {"loc": REAL, "scale": POSITIVE, "low": BELOW_INFINITY, "high": ABOVE_MINUS_INFINITY}

    def __init__(self, loc: ArrayLike, scale: ArrayLike, low: ArrayLike = -np.inf, high: ArrayLike = np.inf) -> None:
        self.params = (loc, scale, low, high)

    @staticmethod
    def _relations(low: Array, high: Array, **others: Array) -> Iterator[tuple[Array, str]]:
        yield low < high, "low must be below high"

    @staticmethod
    def _support(loc: Array, scale: Array, low: Array, high: Array) -> tuple[Array, Array]:
        return low, high

    @staticmethod
    def _log_prob(x: Array, loc: Array, scale: Array, low: Array, high: Array) -> Array:
        log_density = Normal._log_prob(x, loc, scale)
        log_mass = log_normal_mass((low - loc) / scale, (high - loc) / scale)
        return np.where(log_density == -np.inf, -np.inf, log_density - log_mass)

    @staticmethod
    def _to_z(x: Array, loc: Array, scale: Array, low: Array, high: Array) -> Array:
        standard_low, standard_high = (low - loc) / scale, (high - loc) / scale
        standard_x = (x - loc) / scale
        log_mass = log_normal_mass(standard_low, standard_high)
        return z_from_tails(
            log_normal_mass(standard_low, standard_x) - log_mass, log_normal_mass(standard_x, standard_high) - log_mass
        )

    @staticmethod
    def _from_z(z: Array, loc: Array, scale: Array, low: Array, high: Array) -> Array:
        loc, scale, low, high = map(without_repeats, (loc, scale, low, high))
        standard_low, standard_high = (low - loc) / scale, (high - loc) / scale
        log_mass = log_normal_mass(standard_low, standard_high)
        below = np.logaddexp(special.log_ndtr(standard_low), special.log_ndtr(z) + log_mass)
        above = np.logaddexp(special.log_ndtr(-standard_high), special.log_ndtr(-z) + log_mass)
        return loc + scale * z_from_tails(below, above)
