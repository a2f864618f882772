"""The Dirichlet family."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions.base import Distribution
from pyprob_like.distributions.beta import Beta
from pyprob_like.distributions.constraints import CONCENTRATIONS
from pyprob_like.distributions.discrete_uniform import DiscreteUniform
from pyprob_like.distributions.joint import JointContinuous, sums_after
from pyprob_like.distributions.special import log_beta_tails, log_normalise, z_from_tails

_TINY = np.finfo(np.float64).tiny
#: Shares must sum to one within this.
_SUM_TOLERANCE = 1e-6
#: With this concentration, one share in a billion underflows. Below it, a draw may not give back its coordinates.
_LEAST_CONCENTRATION = 0.03


class Dirichlet(JointContinuous):
    """A vector of positive shares that sum to one.

    Args:
        concentration: A positive number for each share, along the last axis. The mean shares are in proportion to
            these, and vary less if their sum is larger. With one below 0.03, the network learns no proposal.

    Example:
        >>> shares = Dirichlet([1, 2, 3]).sample(np.random.default_rng(0))
        >>> shares.shape, round(float(shares.sum()), 6)
        ((3,), 1.0)
    """

    names = ("concentration",)
    constraints: ClassVar = {"concentration": CONCENTRATIONS}

    def __init__(self, concentration: ArrayLike) -> None:
        self.params = (concentration,)

    @staticmethod
    def _support(a: Array) -> tuple[float, float]:
        return 0.0, np.inf

    @staticmethod
    def _log_present(x: Array, a: Array) -> Array:
        missing = np.isnan(x)
        # The missing shares are pooled into one, whose concentration is the sum of theirs.
        rest = 1 - np.nansum(x, axis=-1)
        pooled = (a * missing).sum(axis=-1)
        terms = np.where(missing, 0, np.where(x < 0, -np.inf, special.xlogy(a - 1, x) - special.gammaln(a)))
        rest_term = np.where(
            rest < -_SUM_TOLERANCE, -np.inf, special.xlogy(pooled - 1, rest.clip(0)) - special.gammaln(pooled)
        )
        rest_term = np.where(pooled > 0, rest_term, np.where(np.abs(rest) <= _SUM_TOLERANCE, 0, -np.inf))
        total = terms.sum(axis=-1) + rest_term + special.gammaln(a.sum(axis=-1))
        return np.where(np.isnan(total), -np.inf, total)

    @staticmethod
    def _moments(a: Array) -> tuple[Array, Array]:
        total = a.sum(axis=-1, keepdims=True)
        return a / total, (a / total) * (1 - a / total) / (total + 1)

    @staticmethod
    def _draw(rng: np.random.Generator, a: Array) -> Array:
        return np.exp(log_normalise(_log_gammas(rng, a)))

    @staticmethod
    def _complete(rng: np.random.Generator, x: Array, a: Array) -> Array:
        shares = np.exp(log_normalise(np.where(np.isnan(x), _log_gammas(rng, a), -np.inf)))
        return (1 - np.nansum(x, axis=-1, keepdims=True)) * shares

    @staticmethod
    def _to_z(x: Array, a: Array) -> Array:
        """Use stick breaking: each share is a beta-distributed fraction of what the earlier ones left."""
        logits, concentration, later = np.broadcast_arrays(np.log(x) - np.log(sums_after(x)), a, sums_after(a))
        z = z_from_tails(*log_beta_tails(concentration[..., :-1], later[..., :-1], logits[..., :-1]))
        return np.concatenate([z, np.zeros((*z.shape[:-1], 1))], axis=-1)

    @staticmethod
    def _from_z(z: Array, a: Array) -> Array:
        z, concentration, later = (array[..., :-1] for array in np.broadcast_arrays(z, a, sums_after(a)))
        # Whichever of the fraction and its complement is smaller is the one that floats can hold precisely.
        flip = z > Beta(concentration, later).to_z(0.5)
        small = Beta(np.where(flip, later, concentration), np.where(flip, concentration, later)).from_z(
            np.where(flip, -z, z)
        )
        small = np.where(small <= _TINY, 0, small)
        one = np.ones((*z.shape[:-1], 1))
        left = np.concatenate([one, np.where(flip, small, 1 - small).cumprod(axis=-1)], axis=-1)
        return left * np.concatenate([np.where(flip, 1 - small, small), one], axis=-1)

    @property
    def on_simplex(self) -> bool:
        return True

    def z_interval(self, value: Array) -> tuple[Array, Array]:
        z = self.to_z(value)
        representable = value > _TINY
        low = np.where(representable, z, -np.inf)
        low[..., -1] = -np.inf
        return low, np.where(sums_after(representable.astype(int)) > 0, z, np.inf)

    def log_drawn(self, value: Array) -> Array:
        return super().log_drawn(value) + np.where(value <= _TINY, np.log(_TINY) - np.log(self.arrays[0]), 0)

    def part(self, index: int, earlier: Array) -> Distribution:
        if (index + 1) % self.shape[-1]:
            return super().part(index, earlier)
        # The last share of a vector is whatever the others left, so its part is the constant 0.
        return DiscreteUniform.of(DiscreteUniform.names, [np.zeros(len(earlier))] * 2)

    def loses_parts(self) -> Array:
        (a,) = self.arrays
        return a.reshape(len(a), -1).min(axis=1) < _LEAST_CONCENTRATION


def _log_gammas(rng: np.random.Generator, a: Array) -> Array:
    """Draw the logarithms of Gamma(a) variables as those of Gamma(a + 1) U^(1/a), which do not underflow."""
    return np.log(rng.standard_gamma(a + 1)) - rng.standard_exponential(a.shape) / a
