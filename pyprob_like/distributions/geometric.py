"""The Geometric family."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions.constraints import ABOVE_MINUS_INFINITY, PROBABILITY_ABOVE_ZERO
from pyprob_like.distributions.kinds import Count, WithOdds
from pyprob_like.distributions.special import z_from_hazard


class Geometric(WithOdds, Count):
    """The number of failures before the first success. It counts from 0 as in torch, while SciPy counts from 1.

    Args:
        probs: The probability that one trial succeeds, in (0, 1].
        logits: The log odds, log(probs / (1 - probs)), in place of `probs`.

    Example:
        >>> np.exp(Geometric(0.5).log_prob([0, 1, 2])).round(3).tolist()
        [0.5, 0.25, 0.125]
    """

    names = ("probs",)
    constraints: ClassVar = {"probs": PROBABILITY_ABOVE_ZERO, "logits": ABOVE_MINUS_INFINITY}

    def __init__(self, probs: ArrayLike | None = None, logits: ArrayLike | None = None) -> None:
        self._store((), probs, logits)

    @staticmethod
    def _moments(logits: Array) -> tuple[Array, Array]:
        mean = np.exp(-logits)
        return mean, mean * (1 + mean)

    @staticmethod
    def _log_prob(k: Array, logits: Array) -> Array:
        return np.where(k == 0, 0.0, k * special.log_expit(-logits)) + special.log_expit(logits)

    @staticmethod
    def _to_z(k: Array, logits: Array) -> Array:
        return z_from_hazard(-(k + 1) * special.log_expit(-logits))

    @staticmethod
    def _from_z(z: Array, logits: Array) -> Array:
        return np.floor(special.log_ndtr(-z) / special.log_expit(-logits))
