"""The Beta family."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions.constraints import POSITIVE, REAL
from pyprob_like.distributions.kinds import Inverted
from pyprob_like.distributions.special import log_beta_tails, z_from_tails


class Beta(Inverted):
    """The beta distribution, stretched from [0, 1] to [low, high].

    On [0, 1] its density is proportional to x^(concentration1 - 1) (1 - x)^(concentration0 - 1).

    Args:
        concentration1: The positive shape α. A larger one favours `high`.
        concentration0: The positive shape β. A larger one favours `low`.
        low: The lower end of the support.
        high: The upper end of the support, above `low`.

    Example:
        >>> np.exp(Beta(2, 1).log_prob([0.25, 0.5])).round(3).tolist()
        [0.5, 1.0]
    """

    names = ("concentration1", "concentration0", "low", "high")
    constraints: ClassVar = {"concentration1": POSITIVE, "concentration0": POSITIVE, "low": REAL, "high": REAL}

    def __init__(
        self, concentration1: ArrayLike, concentration0: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = 1.0
    ) -> None:
        self.params = (concentration1, concentration0, low, high)

    @staticmethod
    def _relations(low: Array, high: Array, **others: Array) -> Iterator[tuple[Array, str]]:
        yield low < high, "low must be below high"

    @staticmethod
    def _support(a: Array, b: Array, low: Array, high: Array) -> tuple[Array, Array]:
        return low, high

    @staticmethod
    def _moments(a: Array, b: Array, low: Array, high: Array) -> tuple[Array, Array]:
        width, total = high - low, a + b
        return low + width * a / total, width**2 * (a / total) * (b / total) / (total + 1)

    @staticmethod
    def _log_prob(x: Array, a: Array, b: Array, low: Array, high: Array) -> Array:
        width = high - low
        powers = special.xlogy(a - 1, (x - low) / width) + special.xlogy(b - 1, (high - x) / width)
        return powers - special.betaln(a, b) - np.log(width)

    @classmethod
    def _draw(cls, rng: np.random.Generator, a: Array, b: Array, low: Array, high: Array) -> Array:
        return low + (high - low) * rng.beta(a, b)

    @staticmethod
    def _to_z(x: Array, a: Array, b: Array, low: Array, high: Array) -> Array:
        return z_from_tails(*log_beta_tails(a, b, np.log(x - low) - np.log(high - x)))

    @staticmethod
    def _from_z(z: Array, a: Array, b: Array, low: Array, high: Array) -> Array:
        tail = special.ndtr(-np.abs(z))
        return low + (high - low) * np.where(z < 0, special.betaincinv(a, b, tail), special.betainccinv(a, b, tail))
