"""The base classes from which a family chooses. Its kind decides how the network proposes for it.

An `Ordered` family has a cumulative distribution function (CDF) F, and so the coordinate z = probit(F(x)), in which its
prior is N(0, 1). The network proposes z, so draws stay in the support and units do not matter. A `Continuous` value is
a point of z, and a `Count` is an interval. For a `Finite` family the network proposes logits instead.
"""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyprob_like.arrays import Array, for_last_axis, in_every_element
from pyprob_like.distributions import inversion, quadrature
from pyprob_like.distributions.base import Distribution
from pyprob_like.distributions.special import log_normal_mass


class Ordered(Distribution):
    """A family with a CDF F, and so with the coordinate z = probit(F(x)), in which the prior is N(0, 1)."""

    #: Whether z increases with the value everywhere. It does not for an angle, whose z starts over at some point.
    z_rises: ClassVar[bool] = True

    def _to_z(self, *arrays: Any, **kwargs: Any) -> Array:
        """Compute z from (value, *arrays), for a value in the support. It must keep its precision in both tails."""
        raise NotImplementedError

    def _from_z(self, *arrays: Any, **kwargs: Any) -> Array:
        """Compute the value from (z, *arrays). For `Count` and `Inverted` families a search corrects the result."""
        raise NotImplementedError

    def _draw(self, *args: Any, **kwargs: Any) -> Array:
        rng, *arrays = args
        return self._quantile(rng.standard_normal(arrays[0].shape), *arrays)

    def _moments(self, *arrays: Any, **kwargs: Any) -> tuple[Any, Any]:
        moments = np.empty((*self.shape, 2))
        for index in np.ndindex(self.shape):
            element = self.take((*index, ...))
            if self.discrete:
                moments[index] = quadrature.summed_moments(element.from_z, element.log_prob)
            else:
                kinks = np.ravel(element.z_interval(np.array(element.bounds()))) if self.has_atoms else ()
                moments[index] = quadrature.integrated_moments(element.from_z, kinks)
        return moments[..., 0], moments[..., 1]

    def _quantile(self, z: Array, *arrays: Array) -> Array:
        """Compute the value at z: the result of `_from_z`, after whatever correction the kind needs."""
        return self._from_z(z, *arrays)

    def _z(self, x: Array, *arrays: Array) -> Array:
        """Extend `_to_z` to any x. It is minus infinity below the support, and infinity from its upper end on."""
        low, high = self._support(*arrays)
        below = x < low if self.discrete else x <= low
        return np.where(below, -np.inf, np.where(x >= high, np.inf, self._to_z(np.clip(x, low, high), *arrays)))

    def to_z(self, value: ArrayLike) -> Array:
        """Return z = probit(F(value)) for each element."""
        x = np.asarray(value, dtype=np.float64)
        with np.errstate(all="ignore"):
            return self._z(*np.broadcast_arrays(np.floor(x) if self.discrete else x, *self.arrays))

    def from_z(self, z: ArrayLike) -> Array:
        """Return the smallest value x with probit(F(x)) ≥ z, for each element."""
        with np.errstate(all="ignore"):
            return self._settle(self._quantile(*np.broadcast_arrays(np.asarray(z, dtype=np.float64), *self.arrays)))

    def z_interval(self, value: Array) -> tuple[Array, Array]:
        """Return the two ends of the range of z that `from_z` takes to this value."""
        raise NotImplementedError

    def log_cdf(self, value: ArrayLike) -> Array:
        """Return log P(X ≤ value) for each element."""
        return special.log_ndtr(self.to_z(value))

    def log_sf(self, value: ArrayLike) -> Array:
        """Return log P(X > value), the log survival function, for each element."""
        return special.log_ndtr(-self.to_z(value))


class Continuous(Ordered):
    """A family of real numbers."""

    def z_interval(self, value: Array) -> tuple[Array, Array]:
        # Gamma(0.001, 1) has half of its mass below the smallest float, which therefore stands for a whole tail.
        z = self.to_z(value)
        low, high = self._interior()
        return np.where(value <= low, -np.inf, z), np.where(value >= high, np.inf, z)

    def covers(self, prior: Distribution) -> Array:
        return self._encloses(prior)

    def has_coordinate(self, value: Array) -> Array:
        """For each element of the support, whether some finite z gives it. The very end of a support has none."""
        return np.isfinite(self.to_z(value))

    def at_edge(self, value: Array) -> bool:
        """Whether some element is at or beyond the last float inside the support, and so stands for a tail."""
        low, high = self._interior()
        return bool(np.count_nonzero((value <= low) | (value >= high)))

    def log_drawn(self, value: Array) -> Array:
        log_probs = self.log_prob(value)
        if not self.at_edge(value):
            return log_probs
        low, high = self.z_interval(value)
        with np.errstate(all="ignore"):
            return np.where(low < high, log_normal_mass(low, high), log_probs)


class Positive(Continuous):
    """A family of positive real numbers."""

    @staticmethod
    def _support(*arrays: Array) -> tuple[float, float]:
        return 0.0, np.inf


class Inverted(Continuous):
    """A continuous family whose `_from_z` is a library's numerical inverse, and can miss in the far tails."""

    def _quantile(self, z: Array, *arrays: Array) -> Array:
        return inversion.correct_real(self._z, z, self._from_z(z, *arrays), arrays)


class Count(Ordered):
    """A family of whole numbers. Its `_from_z` need only be a guess, from which a search finds the quantile."""

    discrete = True

    def _support(self, *arrays: Any, **kwargs: Any) -> tuple[Any, Any]:
        return 0.0, np.inf

    def _quantile(self, z: Array, *arrays: Array) -> Array:
        guess = np.clip(np.rint(np.nan_to_num(self._from_z(z, *arrays))), *self._support(*arrays))
        return inversion.search_integer(self._z, z, guess, arrays)

    def z_interval(self, value: Array) -> tuple[Array, Array]:
        return self.to_z(value - 1), self.to_z(value)

    def covers(self, prior: Distribution) -> Array:
        # A rate of 0 or a probability of 1 puts all of the mass on a single count, whatever the bounds are.
        low, high = (np.broadcast_to(end, self.shape) for end in self.bounds())
        has_spread = np.isfinite(self.log_prob(low) + self.log_prob(np.minimum(low + 1, high)))
        return self._encloses(prior) & in_every_element(has_spread)


class Finite(Distribution):
    """A family on 0, 1, ..., K - 1 with no order that matters."""

    discrete = True

    @property
    def categories(self) -> int:
        """The number of categories, K."""
        raise NotImplementedError

    def log_masses(self) -> Array:
        """Return the log probability of each category, with shape (*shape, K)."""
        raise NotImplementedError

    def _moments(self, *arrays: Any, **kwargs: Any) -> tuple[Array, Array]:
        masses, values = np.exp(self.log_masses()), np.arange(self.categories)
        mean = masses @ values
        return mean, (masses * (values - mean[..., None]) ** 2).sum(axis=-1)

    def covers(self, prior: Distribution) -> Array:
        covered = self._encloses(prior)
        impossible = self.log_masses() == -np.inf
        for category in np.flatnonzero(impossible[covered].reshape(-1, self.categories).any(axis=0)):
            covered &= in_every_element(~impossible[..., category] | (prior.log_prob(category) == -np.inf))
        return covered


class WithOdds(Distribution):
    """A family whose last parameter is a probability, given as `probs` or as `logits`. Its maths takes logits."""

    def _store(self, leading: tuple[Any, ...], probs: Any, logits: Any) -> None:
        """Store the `leading` parameters, followed by whichever of `probs` and `logits` was given."""
        if (probs is None) == (logits is None):
            raise TypeError(f"{type(self).__name__} takes either probs or logits.")
        if logits is None:
            self.params = (*leading, probs)
        else:
            self.params, self.names = (*leading, logits), (*self.names[:-1], "logits")

    @staticmethod
    def _convert(**given: Array) -> tuple[Array, ...]:
        return tuple(special.logit(array) if name == "probs" else array for name, array in given.items())


def choose(log_masses: Array, rng: np.random.Generator) -> Array:
    """Draw a category along the last axis, in proportion to exp(log_masses). One of mass zero is never drawn."""
    cumulative = for_last_axis(np.exp(log_masses)).cumsum(axis=-1)
    passed = cumulative < (1.0 - rng.random((*cumulative.shape[:-1], 1))) * cumulative[..., -1:]
    return np.add.reduce(passed, axis=-1)
