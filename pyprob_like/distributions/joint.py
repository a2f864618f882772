"""The base classes of families whose value is a vector with elements that depend on each other."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyprob_like.arrays import Array, Shape
from pyprob_like.distributions.base import Distribution
from pyprob_like.distributions.kinds import Ordered
from pyprob_like.distributions.normal import Normal


class Joint(Ordered):
    """A family of vectors. The vector lies along the last axis, and the last parameter has its length.

    Element i has the coordinate z[i] = probit(F(x[i] | x[:i])), which is the Rosenblatt transform. So under the prior
    the coordinates are independent, and each is N(0, 1).
    """

    event_axes = 1

    def _log_present(self, *arrays: Any, **kwargs: Any) -> Array:
        """Compute the log marginal density of the elements that are not NaN, from (value, *arrays).

        The result must be right for any value, inside the support or not.
        """
        raise NotImplementedError

    def _complete(self, *arrays: Any, **kwargs: Any) -> Array:
        """Draw the elements that are NaN given the others, from (generator, value, *arrays). The rest is ignored."""
        raise NotImplementedError

    @property
    def shape(self) -> Shape:
        last = self.given[-1]
        return last.shape[: last.ndim + 1 - self.constraints[self.names[-1]].rank]

    def log_prob(self, value: ArrayLike) -> Array:
        """Compute the log density or log mass of each vector, which is minus infinity outside the support."""
        x = np.asarray(value, dtype=np.float64)
        return np.where(np.isnan(x).any(axis=-1), np.nan, self.log_present(x))[()]

    def log_present(self, value: Array) -> Array:
        if value.shape[-1:] != self.shape[-1:]:
            raise ValueError(f"{self!r} has vectors of length {self.shape[-1]}, and the value has shape {value.shape}.")
        with np.errstate(all="ignore"):
            log_probs = np.where(np.isnan(value).all(axis=-1), 0.0, self._log_present(value, *self.arrays))
        return np.where(np.isinf(value).any(axis=-1), -np.inf, log_probs)

    def complete(self, value: Array, rng: np.random.Generator) -> Array:
        with np.errstate(all="ignore"):
            return np.where(np.isnan(value), self._settle(self._complete(rng, value, *self.arrays)), value)

    def to_z(self, value: ArrayLike) -> Array:
        with np.errstate(all="ignore"):
            return self._to_z(np.asarray(value, dtype=np.float64), *self.arrays)

    def from_z(self, z: ArrayLike) -> Array:
        with np.errstate(all="ignore"):
            return self._settle(self._from_z(np.asarray(z, dtype=np.float64), *self.arrays))

    def z_interval(self, value: Array) -> tuple[Array, Array]:
        z = self.to_z(value)
        return z, z

    def log_cdf(self, value: ArrayLike) -> Array:
        raise TypeError(f"{type(self).__name__} has no CDF.")

    log_sf = log_cdf


class JointContinuous(Joint):
    """A family of real vectors. The parts that the network proposes are its coordinates z."""

    def covers(self, prior: Distribution) -> Array:
        return self._encloses(prior)

    def to_parts(self, value: Array) -> Array:
        return self.to_z(value).reshape(len(value), -1)

    def part(self, index: int, earlier: Array) -> Distribution:
        return Normal.of(Normal.names, [np.zeros(len(earlier)), np.ones(len(earlier))])

    def from_parts(self, parts: Array) -> Array:
        return self.from_z(parts.reshape(self.shape))


def sums_after(x: Array) -> Array:
    """For each element of a vector, sum the later ones. Unlike total - cumsum, this keeps small sums precise."""
    return np.concatenate([x[..., :0:-1].cumsum(axis=-1)[..., ::-1], np.zeros_like(x[..., :1])], axis=-1)
