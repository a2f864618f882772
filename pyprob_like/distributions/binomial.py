"""The Binomial family."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions.constraints import COUNT, EXTENDED_REAL, PROBABILITY
from pyprob_like.distributions.kinds import Count, WithOdds
from pyprob_like.distributions.special import log_beta_tails, log_binomial, z_from_tails


class Binomial(WithOdds, Count):
    """The number of successes in `total_count` independent trials.

    Args:
        total_count: The number of trials, a whole number that is not negative.
        probs: The probability that one trial succeeds, in [0, 1].
        logits: The log odds, log(probs / (1 - probs)), in place of `probs`.

    Example:
        >>> np.exp(Binomial(2, 0.5).log_prob([0, 1, 2])).round(3).tolist()
        [0.25, 0.5, 0.25]
    """

    names = ("total_count", "probs")
    constraints: ClassVar = {"total_count": COUNT, "probs": PROBABILITY, "logits": EXTENDED_REAL}

    def __init__(
        self, total_count: ArrayLike = 1, probs: ArrayLike | None = None, logits: ArrayLike | None = None
    ) -> None:
        self._store((total_count,), probs, logits)

    @staticmethod
    def _support(n: Array, logits: Array) -> tuple[float, Array]:
        return 0.0, n

    @staticmethod
    def _moments(n: Array, logits: Array) -> tuple[Array, Array]:
        mean = n * special.expit(logits)
        return mean, mean * special.expit(-logits)

    @staticmethod
    def _log_prob(k: Array, n: Array, logits: Array) -> Array:
        return log_binomial(k, n - k, logits)

    @classmethod
    def _draw(cls, rng: np.random.Generator, n: Array, logits: Array) -> Array:
        return rng.binomial(n.astype(np.int64), special.expit(logits))

    @staticmethod
    def _to_z(k: Array, n: Array, logits: Array) -> Array:
        return -z_from_tails(*log_beta_tails(k + 1, np.maximum(n - k, 1), logits))

    @staticmethod
    def _from_z(z: Array, n: Array, logits: Array) -> Array:
        mean, variance = Binomial._moments(n, logits)
        return mean + np.sqrt(variance) * z
