"""The Multinomial family."""

from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pyprob_like.arrays import Array
from pyprob_like.distributions.binomial import Binomial
from pyprob_like.distributions.constraints import COUNT, LOG_WEIGHTS, WEIGHTS
from pyprob_like.distributions.joint import Joint
from pyprob_like.distributions.kinds import WithOdds
from pyprob_like.distributions.special import log_normalise, log_poisson


class Multinomial(WithOdds, Joint):
    """A vector that counts how many of `total_count` independent trials fall in each category.

    Args:
        total_count: The number of trials, a whole number that is not negative.
        probs: The weight of each category, along the last axis. They must not be negative, and need not sum to one.
        logits: The logarithms of the weights, in place of `probs`.

    Example:
        >>> np.exp(Multinomial(2, [1, 1]).log_prob([[2, 0], [1, 1]])).round(3).tolist()
        [0.25, 0.5]
    """

    names = ("total_count", "probs")
    constraints: ClassVar = {"total_count": COUNT, "probs": WEIGHTS, "logits": LOG_WEIGHTS}
    discrete = True

    def __init__(
        self, total_count: ArrayLike = 1, probs: ArrayLike | None = None, logits: ArrayLike | None = None
    ) -> None:
        self._store((total_count,), probs, logits)

    @staticmethod
    def _moments(n: Array, log_masses: Array) -> tuple[Array, Array]:
        mean = n[..., None] * np.exp(log_masses)
        return mean, -mean * np.expm1(log_masses)

    @staticmethod
    def _convert(**given: Array) -> tuple[Array, ...]:
        return given["total_count"], log_normalise(np.log(given["probs"]) if "probs" in given else given["logits"])

    @staticmethod
    def _log_present(k: Array, n: Array, log_masses: Array) -> Array:
        """Score independent Poisson counts, given their total. The missing counts are pooled into one category."""
        missing = np.isnan(k)
        k = np.where(missing, 0, k)
        log_rates = np.log(n)[..., None] + log_masses
        rest = n - k.sum(axis=-1)
        log_pooled = np.logaddexp.reduce(np.where(missing, log_rates, -np.inf), axis=-1)
        terms = np.where(missing, 0, log_poisson(k, np.exp(log_rates), log_rates)).sum(axis=-1)
        total = terms + log_poisson(rest, np.exp(log_pooled), log_pooled) - log_poisson(n, n, np.log(n))
        return np.where(((k >= 0) & (k == np.floor(k))).all(axis=-1) & (rest >= 0), total, -np.inf)

    @staticmethod
    def _draw(rng: np.random.Generator, n: Array, log_masses: Array) -> Array:
        counts = []
        trials_left = n.astype(np.int64)
        for logits in np.moveaxis(_conditional_logits(log_masses), -1, 0):
            counts.append(_binomial(trials_left, logits).draw(rng))
            trials_left = trials_left - counts[-1]
        return np.stack(counts, axis=-1)

    def _complete(self, rng: np.random.Generator, k: Array, n: Array, log_masses: Array) -> Array:
        rest = np.floor(n - np.nansum(k, axis=-1)).clip(0, n)
        return self._draw(rng, rest, np.where(np.isnan(k), log_masses, -np.inf))

    @staticmethod
    def _from_z(z: Array, n: Array, log_masses: Array) -> Array:
        counts = []
        trials_left = n
        logits_by_category = np.moveaxis(_conditional_logits(log_masses), -1, 0)
        for category_z, logits in zip(np.moveaxis(z, -1, 0), logits_by_category, strict=True):
            counts.append(_binomial(trials_left, logits).from_z(category_z))
            trials_left = trials_left - counts[-1]
        return np.stack(counts, axis=-1)

    def to_z(self, value: ArrayLike) -> Array:
        return self.z_interval(np.asarray(value))[1]

    def z_interval(self, value: Array) -> tuple[Array, Array]:
        trials_left = self.arrays[0][..., None] - value.cumsum(axis=-1) + value
        return _binomial(trials_left, self._conditional_logits).z_interval(value)

    def part(self, index: int, earlier: Array) -> Binomial:
        """Return the binomial prior of one count, given the trials that the earlier counts of its vector left."""
        rows = len(earlier)
        vector, category = divmod(index, self.shape[-1])
        trials_left = self.arrays[0].reshape(rows, -1)[:, vector] - earlier[:, index - category :].sum(axis=1)
        return _binomial(trials_left, self._conditional_logits.reshape(rows, -1)[:, index])

    @cached_property
    def _conditional_logits(self) -> Array:
        return _conditional_logits(self.arrays[1])


def _conditional_logits(log_masses: Array) -> Array:
    """Compute the log odds of each category against all of the later ones."""
    later = np.full(log_masses.shape, -np.inf)
    later[..., :-1] = np.logaddexp.accumulate(log_masses[..., :0:-1], axis=-1)[..., ::-1]
    with np.errstate(invalid="ignore"):
        return np.where(log_masses == -np.inf, -np.inf, log_masses - later)


def _binomial(trials: Array, logits: Array) -> Binomial:
    return Binomial.of(("total_count", "logits"), np.broadcast_arrays(np.maximum(trials, 0.0), logits))
