"""The Uniform family."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions.constraints import REAL
from pyprob_like.distributions.kinds import Continuous
from pyprob_like.distributions.special import z_from_tails


class Uniform(Continuous):
    """The distribution of real numbers whose density is flat between `low` and `high`.

    Args:
        low: The lower end of the support.
        high: The upper end of the support, above `low`.

    Example:
        >>> np.exp(Uniform(0, 4).log_prob([1, 5])).round(3).tolist()
        [0.25, 0.0]
    """

    names = ("low", "high")
    constraints: ClassVar = {"low": REAL, "high": REAL}

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.params = (low, high)

    @staticmethod
    def _relations(low: Array, high: Array) -> Iterator[tuple[Array, str]]:
        yield low < high, "low must be below high"

    @staticmethod
    def _support(low: Array, high: Array) -> tuple[Array, Array]:
        return low, high

    @staticmethod
    def _moments(low: Array, high: Array) -> tuple[Array, Array]:
        return (low + high) / 2, (high - low) ** 2 / 12

    @staticmethod
    def _log_prob(x: Array, low: Array, high: Array) -> Array:
        return -np.log(high - low)

    @staticmethod
    def _to_z(x: Array, low: Array, high: Array) -> Array:
        return z_from_tails(np.log((x - low) / (high - low)), np.log((high - x) / (high - low)))

    @staticmethod
    def _from_z(z: Array, low: Array, high: Array) -> Array:
        inset = (high - low) * special.ndtr(-np.abs(z))
        return np.where(z < 0, low + inset, high - inset)
