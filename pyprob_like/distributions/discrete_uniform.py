"""The DiscreteUniform family."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pyprob_like.arrays import Array
from pyprob_like.distributions.constraints import INTEGER
from pyprob_like.distributions.kinds import Count
from pyprob_like.distributions.uniform import Uniform


class DiscreteUniform(Count):
    """The whole numbers from `low` to `high`, each as likely as the others.

    Args:
        low: The smallest value.
        high: The largest value, which is included.

    Example:
        >>> np.exp(DiscreteUniform(1, 4).log_prob([1, 4, 5])).round(3).tolist()
        [0.25, 0.25, 0.0]
    """

    names = ("low", "high")
    constraints: ClassVar = {"low": INTEGER, "high": INTEGER}

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.params = (low, high)

    @staticmethod
    def _relations(low: Array, high: Array) -> Iterator[tuple[Array, str]]:
        yield low <= high, "low must not be above high"

    @staticmethod
    def _support(low: Array, high: Array) -> tuple[Array, Array]:
        return low, high

    @staticmethod
    def _moments(low: Array, high: Array) -> tuple[Array, Array]:
        return (low + high) / 2, ((high - low + 1) ** 2 - 1) / 12

    @staticmethod
    def _log_prob(k: Array, low: Array, high: Array) -> Array:
        return -np.log(high - low + 1)

    @classmethod
    def _draw(cls, rng: np.random.Generator, low: Array, high: Array) -> Array:
        return rng.integers(low.astype(np.int64), high.astype(np.int64), endpoint=True)

    @staticmethod
    def _to_z(k: Array, low: Array, high: Array) -> Array:
        return Uniform._to_z(k, low - 1, high)

    @staticmethod
    def _from_z(z: Array, low: Array, high: Array) -> Array:
        return np.ceil(Uniform._from_z(z, low - 1, high))
