"""The Bernoulli family."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions.constraints import EXTENDED_REAL, PROBABILITY
from pyprob_like.distributions.kinds import Finite, WithOdds


class Bernoulli(WithOdds, Finite):
    """One trial, which gives 1 with probability `probs` and otherwise 0.

    Args:
        probs: The probability of 1, in [0, 1].
        logits: The log odds, log(probs / (1 - probs)), in place of `probs`.

    Example:
        >>> np.exp(Bernoulli(0.25).log_prob([0, 1])).round(3).tolist()
        [0.75, 0.25]
    """

    names = ("probs",)
    constraints: ClassVar = {"probs": PROBABILITY, "logits": EXTENDED_REAL}

    def __init__(self, probs: ArrayLike | None = None, logits: ArrayLike | None = None) -> None:
        self._store((), probs, logits)

    @property
    def categories(self) -> int:
        return 2

    def log_masses(self) -> Array:
        (logits,) = self.arrays
        return special.log_expit(np.stack([-logits, logits], axis=-1))

    @staticmethod
    def _support(logits: Array) -> tuple[float, float]:
        return 0.0, 1.0

    @staticmethod
    def _log_prob(k: Array, logits: Array) -> Array:
        return special.log_expit(np.where(k == 1, logits, -logits))

    @classmethod
    def _draw(cls, rng: np.random.Generator, logits: Array) -> Array:
        return rng.random(logits.shape) < special.expit(logits)
