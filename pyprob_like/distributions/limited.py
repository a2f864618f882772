"""The Truncated and Censored families, which put limits on another.

Each is batched like any other family, so it has one flat list of parameters: its limits, and then those of the
distribution inside it, with names such as "Normal.loc". The constructor picks the subclass for real numbers or for
counts. All of the maths is done in the coordinate z of the inner distribution, which is precise in both tails.
"""

from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pyprob_like.arrays import Array
from pyprob_like.distributions.base import Distribution
from pyprob_like.distributions.constraints import ABOVE_MINUS_INFINITY, BELOW_INFINITY, Constraint
from pyprob_like.distributions.conversion import as_distribution
from pyprob_like.distributions.kinds import Continuous, Count, Ordered
from pyprob_like.distributions.special import log_normal_mass
from pyprob_like.distributions.truncated_normal import TruncatedNormal

_STANDARD = (np.zeros(()), np.ones(()))


class _LimitedConstraints(dict[str, Constraint]):
    """Looks up the constraint of a parameter such as "Normal.loc" in the family of the inner distribution."""

    def __missing__(self, name: str) -> Constraint:
        family, parameter = name.split(".", 1)
        return Distribution.families[family].constraints[parameter]


class _Limited(Ordered):
    """A distribution of one ordered number, with a lower and an upper limit."""

    constraints: ClassVar = _LimitedConstraints(low=BELOW_INFINITY, high=ABOVE_MINUS_INFINITY)
    #: The name that users know, which is also the end of the name of each subclass.
    public_name: ClassVar[str]

    def __init__(self, dist: Any, low: ArrayLike | None = None, high: ArrayLike | None = None) -> None:
        inner = dist if isinstance(dist, Distribution) else as_distribution(dist)
        self.__class__, self.names = _class_and_names(self.public_name, (type(inner), inner.names))
        self.params = (-np.inf if low is None else low, np.inf if high is None else high, *inner.params)

    @classmethod
    def takes_names(cls, names: tuple[str, ...]) -> bool:
        try:
            return _class_and_names(cls.public_name, _inner_family(names)) == (cls, names)
        except (LookupError, TypeError, ValueError):
            return False

    @cached_property
    def inner(self) -> Any:
        """The distribution without the limits. That of a batch is a batch."""
        family, names = _inner_family(self.names)
        return family.of(names, self.given[2:])

    def _relations(self, low: Array, high: Array, **others: Array) -> Iterator[tuple[Array, str]]:
        yield low < high, "low must be below high"
        yield from ((~where, rule) for where, rule in self.inner.faults)

    def _convert(self, low: Array, high: Array, **others: Array) -> tuple[Array, ...]:
        return low, high, *self.inner.arrays

    def _support(self, low: Array, high: Array, *inner_arrays: Array) -> tuple[Array, Array]:
        inner_low, inner_high = self.inner._support(*inner_arrays)
        return np.clip(inner_low, low, high), np.clip(inner_high, low, high)

    def __repr__(self) -> str:
        family, names = _inner_family(self.names)
        with np.printoptions(threshold=12, edgeitems=3):
            return (
                f"{self.public_name}({family.of(names, self.params[2:])}, low={self.params[0]}, high={self.params[1]})"
            )


class Truncated(_Limited):
    """A distribution, given that its draw lies between two limits. Values beyond them do not occur.

    Use it for a prior with hard bounds, or for an output that is not recorded at all beyond a threshold.

    Args:
        dist: A distribution of real numbers or of counts, which may be a `Mixture` of those.
        low: The lowest value. By default there is none.
        high: The highest value. By default there is none.

    Example:
        >>> at_least_one = Truncated(Poisson(1), low=1)
        >>> np.exp(at_least_one.log_prob([0, 1])).round(3).tolist()
        [0.0, 0.582]
    """

    public_name = "Truncated"

    def _relations(self, low: Array, high: Array, **others: Array) -> Iterator[tuple[Array, str]]:
        yield from super()._relations(low, np.nextafter(high, np.inf) if self.discrete else high)
        if not self.inner.faults:
            z_low, z_high = self._z_limits(*self._convert(low, high))
            yield z_low < z_high, "some of the distribution must lie between low and high"

    def _convert(self, low: Array, high: Array, **others: Array) -> tuple[Array, ...]:
        return super()._convert(np.ceil(low), np.floor(high)) if self.discrete else super()._convert(low, high)

    def _z_limits(self, low: Array, high: Array, *inner_arrays: Array) -> tuple[Array, Array]:
        """The range of the inner distribution's z that lies between the limits."""
        return self.inner._z(low - 1 if self.discrete else low, *inner_arrays), self.inner._z(high, *inner_arrays)

    def _log_prob(self, x: Array, *arrays: Array) -> Array:
        return self.inner.log_prob(x) - log_normal_mass(*self._z_limits(*arrays))

    def _to_z(self, x: Array, *arrays: Array) -> Array:
        return TruncatedNormal._to_z(self.inner._z(x, *arrays[2:]), *_STANDARD, *self._z_limits(*arrays))

    def _from_z(self, z: Array, *arrays: Array) -> Array:
        inner_z = TruncatedNormal._from_z(z, *_STANDARD, *self._z_limits(*arrays))
        return self.inner._quantile(*np.broadcast_arrays(inner_z, *arrays[2:]))


class ContinuousTruncated(Truncated, Continuous):
    """A truncated distribution of real numbers."""


class CountTruncated(Truncated, Count):
    """A truncated distribution of counts. Both limits can be drawn."""


class Censored(_Limited):
    """A distribution whose draws beyond a limit are recorded as that limit, as by an instrument with a detection limit.

    A value at a limit has the probability of the whole tail. In data, give the limit itself; in a file it may also be
    written as "<0.5" or ">100".

    Args:
        dist: A distribution of real numbers or of counts, which may be `Truncated` or a `Mixture`.
        low: Every draw below this is recorded as `low`. By default none is.
        high: Every draw above this is recorded as `high`. By default none is.

    Example:
        >>> reading = Censored(Normal(0, 1), low=0)
        >>> np.exp(reading.log_prob([-1, 0, 1])).round(3).tolist()
        [0.0, 0.5, 0.242]
    """

    public_name = "Censored"

    def _log_prob(self, x: Array, low: Array, high: Array, *inner_arrays: Array) -> Array:
        log_probs = self.inner.log_prob(x)
        if (at_low := x == low).any():
            log_probs = np.where(at_low, self.inner.log_cdf(low), log_probs)
        if (at_high := x == high).any():
            log_probs = np.where(at_high, self.inner.log_sf(high - 1 if self.discrete else high), log_probs)
        return log_probs

    def _to_z(self, x: Array, *arrays: Array) -> Array:
        return self.inner._z(x, *arrays[2:])

    def _from_z(self, z: Array, low: Array, high: Array, *inner_arrays: Array) -> Array:
        return np.clip(self.inner._quantile(z, *inner_arrays), low, high)

    def _draw(self, rng: np.random.Generator, low: Array, high: Array, *inner_arrays: Array) -> Array:
        return np.clip(self.inner.draw(rng), low, high)


class ContinuousCensored(Censored, Continuous):
    """A censored distribution of real numbers. It has a density between its limits, and an atom at each."""

    has_atoms = True
    mixes = False

    def is_atom(self, value: Array) -> Array:
        return (value == self.given[0]) | (value == self.given[1])

    def _z(self, x: Array, *arrays: Array) -> Array:
        low, high, *inner_arrays = arrays
        return np.where(x < low, -np.inf, np.where(x >= high, np.inf, self.inner._z(x, *inner_arrays)))

    def _interior(self) -> tuple[Array, Array]:
        inner_low, inner_high = self.inner._interior()
        return np.clip(inner_low, *self.arrays[:2]), np.clip(inner_high, *self.arrays[:2])

    def z_interval(self, value: Array) -> tuple[Array, Array]:
        z = self.inner.to_z(value)
        low, high = self._interior()
        return np.where(value <= low, -np.inf, z), np.where(value >= high, np.inf, z)

    def has_coordinate(self, value: Array) -> Array:
        return self.is_atom(value) | super().has_coordinate(value)


class CountCensored(Censored, Count):
    """A censored distribution of counts."""

    def _relations(self, low: Array, high: Array, **others: Array) -> Iterator[tuple[Array, str]]:
        yield from super()._relations(low, high)
        yield (low == np.floor(low)) & (high == np.floor(high)), "the limits of counts must be whole numbers"


@cache
def _inner_family(names: tuple[str, ...]) -> tuple[type[Distribution], tuple[str, ...]]:
    """Recover the family and the parameter names of the inner distribution from the flat `names`."""
    families, parameters = zip(*(name.split(".", 1) for name in names[2:]), strict=True)
    return Distribution.families[families[0]], parameters


@cache
def _class_and_names(
    public_name: str, inner: tuple[type[Distribution], tuple[str, ...]]
) -> tuple[Any, tuple[str, ...]]:
    """Return the subclass of `Truncated` or `Censored` for an inner family and its names, and the flat names."""
    family, names = inner
    if not (issubclass(family, Continuous | Count) and family.z_rises and family.mixes):
        raise TypeError(
            f"{public_name} takes a distribution of one ordered number: a real number or a count, and not a category, "
            "an angle, a vector, Exact or a real number that is censored already. It must be of a family that "
            f"pyprob_like.distributions can express, and got a {getattr(family, 'public_name', family.__name__)}."
        )
    subclass = Distribution.families[("Count" if family.discrete else "Continuous") + public_name]
    return subclass, ("low", "high", *(f"{family.__name__}.{name}" for name in names))
