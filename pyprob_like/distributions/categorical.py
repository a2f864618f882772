"""The Categorical family."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pyprob_like.arrays import Array
from pyprob_like.distributions.constraints import LOG_WEIGHTS, WEIGHTS
from pyprob_like.distributions.kinds import Finite, choose
from pyprob_like.distributions.special import log_normalise


class Categorical(Finite):
    """One of K categories, as an index from 0 to K - 1.

    Args:
        probs: The K weights, along the last axis. They must not be negative, and need not sum to one.
        logits: The logarithms of the weights, in place of `probs`.

    Example:
        >>> np.exp(Categorical([1, 1, 2]).log_prob([0, 1, 2])).round(3).tolist()
        [0.25, 0.25, 0.5]
    """

    names = ("probs",)
    constraints: ClassVar = {"probs": WEIGHTS, "logits": LOG_WEIGHTS}

    def __init__(self, probs: ArrayLike | None = None, logits: ArrayLike | None = None) -> None:
        if (probs is None) == (logits is None):
            raise TypeError("Categorical takes either probs or logits.")
        if logits is None:
            self.params = (probs,)
        else:
            self.params, self.names = (logits,), ("logits",)

    @property
    def categories(self) -> int:
        return self.given[0].shape[-1]

    def log_masses(self) -> Array:
        return self.arrays[0]

    @staticmethod
    def _convert(**given: Array) -> tuple[Array, ...]:
        return (log_normalise(np.log(given["probs"]) if "probs" in given else given["logits"]),)

    @staticmethod
    def _support(log_masses: Array) -> tuple[float, float]:
        return 0.0, log_masses.shape[-1] - 1

    @staticmethod
    def _log_prob(k: Array, log_masses: Array) -> Array:
        return np.where(k[..., None] == np.arange(log_masses.shape[-1]), log_masses, 0.0).sum(axis=-1)

    @classmethod
    def _draw(cls, rng: np.random.Generator, log_masses: Array) -> Array:
        return choose(log_masses, rng)
