"""The NegativeBinomial family."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pyprob_like.arrays import Array
from pyprob_like.distributions.constraints import BELOW_INFINITY, NON_NEGATIVE, POSITIVE, PROBABILITY_BELOW_ONE
from pyprob_like.distributions.kinds import Count, WithOdds
from pyprob_like.distributions.poisson import Poisson
from pyprob_like.distributions.special import log_beta_tails, log_binomial, z_from_tails


class NegativeBinomial(WithOdds, Count):
    """The number of successes before `total_count` failures, as in torch. SciPy's p is 1 - probs.

    For overdispersed counts, `NegativeBinomial(phi, mean=m)` has mean m and variance m + m² / phi.

    Args:
        total_count: The positive number of failures, which need not be whole.
        probs: The probability that one trial succeeds, in [0, 1).
        logits: The log odds, log(probs / (1 - probs)), in place of `probs`.
        mean: The mean, which must not be negative, in place of `probs`.

    Example:
        >>> np.exp(NegativeBinomial(1, mean=1).log_prob([0, 1, 2])).round(3).tolist()
        [0.5, 0.25, 0.125]
    """

    names = ("total_count", "probs")
    constraints: ClassVar = {
        "total_count": POSITIVE,
        "probs": PROBABILITY_BELOW_ONE,
        "logits": BELOW_INFINITY,
        "mean": NON_NEGATIVE,
    }

    def __init__(
        self,
        total_count: ArrayLike,
        probs: ArrayLike | None = None,
        logits: ArrayLike | None = None,
        *,
        mean: ArrayLike | None = None,
    ) -> None:
        if (probs is None) + (logits is None) + (mean is None) != 2:
            raise TypeError("NegativeBinomial takes one of probs, logits and mean.")
        if mean is None:
            self._store((total_count,), probs, logits)
        else:
            self.params, self.names = (total_count, mean), ("total_count", "mean")

    @staticmethod
    def _convert(**given: Array) -> tuple[Array, ...]:
        if "mean" in given:
            return given["total_count"], np.log(given["mean"]) - np.log(given["total_count"])
        return WithOdds._convert(**given)

    @staticmethod
    def _moments(r: Array, logits: Array) -> tuple[Array, Array]:
        mean = r * np.exp(logits)
        return mean, mean + mean * mean / r

    @staticmethod
    def _log_prob(k: Array, r: Array, logits: Array) -> Array:
        return log_binomial(k, r, logits) + np.log(r / (r + k))

    @classmethod
    def _draw(cls, rng: np.random.Generator, r: Array, logits: Array) -> Array:
        return Poisson._draw(rng, np.exp(np.log(rng.standard_gamma(r)) + logits))

    @staticmethod
    def _to_z(k: Array, r: Array, logits: Array) -> Array:
        return -z_from_tails(*log_beta_tails(k + 1, r, logits))

    @staticmethod
    def _from_z(z: Array, r: Array, logits: Array) -> Array:
        mean, variance = NegativeBinomial._moments(r, logits)
        return mean + np.sqrt(variance) * z
