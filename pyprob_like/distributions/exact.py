"""The Exact family, for outputs that have no noise model."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pyprob_like.arrays import Array, detached
from pyprob_like.distributions.base import Distribution
from pyprob_like.distributions.constraints import INTEGER, POSITIVE, REAL, REAL_OR_NAN
from pyprob_like.errors import ArgumentError

#: The tails of a softened kernel hold about 3% of its mass.
_STEEPNESS = 1000.0


class Exact(Distribution):
    """An output with no noise model: it is `value` itself.

    Integers and booleans can be matched with the data. Real numbers with no tolerance have no likelihood, so their
    posterior is the network's own, and is marked as approximate.

    Args:
        value: The number or the array that the simulator computed.
        tolerance: A positive distance. The output is then uniform within it around each element, which is the kernel of
            approximate Bayesian computation (ABC).
        allow_nan: Whether NaN means "undefined", in simulations and in data, as for the mean of no events. Unlike a
            missing value that is information: it matches only NaN. The value then counts as real whatever its type, so
            to match counts exactly, give `tolerance=0.5`.

    Example:
        >>> Exact(3).sample()
        3
        >>> np.exp(Exact(1.0, tolerance=0.25).log_prob([1.2, 1.3])).round(2).tolist()
        [2.0, 0.0]
        >>> np.exp(Exact([np.nan, 1.0], allow_nan=True).log_prob(np.nan)).tolist()
        [1.0, 0.0]
    """

    names: tuple[str, ...] = ("value",)
    constraints: ClassVar = {"value": REAL, "tolerance": POSITIVE}
    mixes = False

    def __new__(cls, value: Any = 0.0, tolerance: Any = None, *, allow_nan: bool = False) -> "Exact":
        if allow_nan not in (False, True):
            raise TypeError("allow_nan must be True or False.")
        if allow_nan and cls is Exact:
            return object.__new__(ExactOrNaN)
        if allow_nan and not cls.allows_nan:
            raise TypeError(f"{cls.__name__} takes no allow_nan. Exact does.")
        whole = False
        if cls is Exact and tolerance is None and type(value) is not float:
            array = np.asarray(detached(value))
            whole = array.dtype.kind in "biu" or not array.size
        return object.__new__(ExactCount if whole else cls)

    def __init__(self, value: ArrayLike, tolerance: ArrayLike | None = None, *, allow_nan: bool = False) -> None:
        if tolerance is None:
            self.params = (value,)
        else:
            self.params, self.names = (value, tolerance), ("value", "tolerance")

    @property
    def has_likelihood(self) -> bool:
        return self.discrete or len(self.names) > 1

    @staticmethod
    def _support(value: Array, tolerance: Array | float = 0.0) -> tuple[Array, Array]:
        return value - tolerance, value + tolerance

    @staticmethod
    def _log_prob(x: Array, value: Array, tolerance: Array | float = 0.5) -> Array:
        # With no tolerance, the default gives a matching value the log mass 0.
        return -np.log(2 * tolerance)

    def log_softened(self, data: Array, log_probs: Array) -> Array:
        """The `log_probs` of the data, but with steep normal tails where an element misses by more than the tolerance.

        Raised to a small power, this is the kernel of a wide tolerance. So tempering shrinks the tolerance to its own.
        """
        value, tolerance = self.arrays[0], self.arrays[1] if len(self.arrays) > 1 else 0.5
        with np.errstate(all="ignore"):
            tails = -np.log(2 * tolerance) - _STEEPNESS * (np.abs(data - value) / tolerance - 1) ** 2
        return np.where((log_probs == -np.inf) & (tails > -np.inf), tails, log_probs)

    @staticmethod
    def _moments(value: Array, tolerance: Array | float = 0.0) -> tuple[Array, Array]:
        return value, np.where(np.isnan(value), np.nan, tolerance**2 / 3)

    def draw(self, rng: np.random.Generator) -> Array:
        value, *tolerance = self.arrays
        return np.asarray(value + tolerance[0] * rng.uniform(-1, 1, value.shape) if tolerance else value)


class ExactCount(Exact):
    """The class that `Exact` builds for a value of an integer type with no tolerance.

    With a tolerance the type is ignored. Otherwise max(0, x), which is an int or a float, would have two kernels.
    """

    constraints: ClassVar = {"value": INTEGER}
    discrete = True

    def __init__(self, value: ArrayLike, tolerance: None = None, *, allow_nan: bool = False) -> None:
        if tolerance is not None:
            raise TypeError("ExactCount takes no tolerance. Exact does.")
        self.params = (value,)

    def draw(self, rng: np.random.Generator) -> Array:
        return self._settle(self.arrays[0])


class ExactOrNaN(Exact):
    """The class that `Exact` builds with `allow_nan`. It serves every type, since a count and NaN differ in theirs.

    Where the value is NaN, all of the mass is on NaN. Elsewhere this is a real `Exact`.
    """

    constraints: ClassVar = {"value": REAL_OR_NAN, "tolerance": POSITIVE}
    allows_nan = True

    def __init__(self, value: ArrayLike, tolerance: ArrayLike | None = None, *, allow_nan: bool = True) -> None:
        if _has_missing(value):  # It would become NaN when the parameters are stacked.
            raise ArgumentError("The value of an Exact cannot be None or masked. Where it is undefined, give NaN.")
        super().__init__(value, tolerance)

    def log_prob(self, value: ArrayLike) -> Array:
        x = np.asarray(value, dtype=np.float64)
        return np.where(np.isnan(x), np.where(np.isnan(self.arrays[0]), 0.0, -np.inf), super().log_prob(x))[()]


def _has_missing(value: Any) -> bool:
    """Whether a value is None or masked, or holds such an element."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return any(type(element) is not float and _has_missing(element) for element in value)
    return value is None or np.ma.is_masked(value)
