"""Outputs that have no noise model."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pyprob_like.arrays import Array, detached
from pyprob_like.distributions.base import Distribution
from pyprob_like.distributions.constraints import INTEGER, POSITIVE, REAL


class Exact(Distribution):
    """The output is `value` itself. Integers can be matched with data; real numbers have no likelihood.

    With a `tolerance`, the output is uniform within that distance of each element. That is the kernel of ABC.
    """

    names: tuple[str, ...] = ("value",)
    constraints: ClassVar = {"value": REAL, "tolerance": POSITIVE}
    mixes = False

    def __new__(cls, value: Any = 0.0, tolerance: Any = None) -> "Exact":
        whole = False
        if cls is Exact and tolerance is None and type(value) is not float:
            whole = (array := np.asarray(detached(value))).dtype.kind in "biu" or not array.size
        return object.__new__(ExactCount if whole else cls)

    def __init__(self, value: ArrayLike, tolerance: ArrayLike | None = None) -> None:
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
        return -np.log(2 * tolerance)

    def draw(self, rng: np.random.Generator) -> Array:
        value, *tolerance = self.arrays
        return np.asarray(value + tolerance[0] * rng.uniform(-1, 1, value.shape) if tolerance else value)


class ExactCount(Exact):
    """What `Exact` is for a value of an integer type. Not so with a tolerance, or max(0, x) would have two kernels."""

    constraints: ClassVar = {"value": INTEGER}
    discrete = True

    def __init__(self, value: ArrayLike, tolerance: None = None) -> None:
        if tolerance is not None:
            raise TypeError("ExactCount takes no tolerance. Exact does.")
        self.params = (value,)

    def draw(self, rng: np.random.Generator) -> Array:
        return self._settle(self.arrays[0])
