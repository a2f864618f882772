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
    """How many of `total_count` trials fall in each category. `probs` need not sum to one."""

    names = ("total_count", "probs")
    constraints: ClassVar = {"total_count": COUNT, "probs": WEIGHTS, "logits": LOG_WEIGHTS}
    discrete = True

    def __init__(
        self, total_count: ArrayLike = 1, probs: ArrayLike | None = None, logits: ArrayLike | None = None
    ) -> None:
        self._store((total_count,), probs, logits)

    @staticmethod
    def _convert(**given: Array) -> tuple[Array, ...]:
        return given["total_count"], log_normalise(np.log(given["probs"]) if "probs" in given else given["logits"])

    @staticmethod
    def _log_present(k: Array, n: Array, log_masses: Array) -> Array:
        """Independent Poisson counts, given their total. The gaps are pooled into one category."""
        gaps = np.isnan(k)
        log_rates, k = np.log(n)[..., None] + log_masses, np.where(gaps, 0, k)
        rest, log_pooled = n - k.sum(axis=-1), np.logaddexp.reduce(np.where(gaps, log_rates, -np.inf), axis=-1)
        terms = np.where(gaps, 0, log_poisson(k, np.exp(log_rates), log_rates)).sum(axis=-1)
        total = terms + log_poisson(rest, np.exp(log_pooled), log_pooled) - log_poisson(n, n, np.log(n))
        return np.where(((k >= 0) & (k == np.floor(k))).all(axis=-1) & (rest >= 0), total, -np.inf)

    @staticmethod
    def _draw(rng: np.random.Generator, n: Array, log_masses: Array) -> Array:
        counts, left = [], n.astype(np.int64)
        for odds in np.moveaxis(_odds(log_masses), -1, 0):
            counts.append(_binomial(left, odds).draw(rng))
            left = left - counts[-1]
        return np.stack(counts, axis=-1)

    def _complete(self, rng: np.random.Generator, k: Array, n: Array, log_masses: Array) -> Array:
        rest = np.floor(n - np.nansum(k, axis=-1)).clip(0, n)
        return self._draw(rng, rest, np.where(np.isnan(k), log_masses, -np.inf))

    @staticmethod
    def _from_z(z: Array, n: Array, log_masses: Array) -> Array:
        counts, left = [], n
        for own, odds in zip(np.moveaxis(z, -1, 0), np.moveaxis(_odds(log_masses), -1, 0), strict=True):
            counts.append(_binomial(left, odds).from_z(own))
            left = left - counts[-1]
        return np.stack(counts, axis=-1)

    def to_z(self, value: ArrayLike) -> Array:
        return self.z_interval(np.asarray(value))[1]

    def z_interval(self, value: Array) -> tuple[Array, Array]:
        left = self.arrays[0][..., None] - value.cumsum(axis=-1) + value
        return _binomial(left, self._odds).z_interval(value)

    def part(self, index: int, earlier: Array) -> Binomial:
        (vector, place), rows = divmod(index, self.shape[-1]), len(earlier)
        left = self.arrays[0].reshape(rows, -1)[:, vector] - earlier[:, index - place :].sum(axis=1)
        return _binomial(left, self._odds.reshape(rows, -1)[:, index])

    @cached_property
    def _odds(self) -> Array:
        return _odds(self.arrays[1])


def _odds(log_masses: Array) -> Array:
    """The log odds of each category against the later ones."""
    later = np.full(log_masses.shape, -np.inf)
    later[..., :-1] = np.logaddexp.accumulate(log_masses[..., :0:-1], axis=-1)[..., ::-1]
    with np.errstate(invalid="ignore"):
        return np.where(log_masses == -np.inf, -np.inf, log_masses - later)


def _binomial(trials: Array, logits: Array) -> Binomial:
    return Binomial.of(("total_count", "logits"), np.broadcast_arrays(np.maximum(trials, 0.0), logits))
