"""The LogNormal family."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pyprob_like.arrays import Array
from pyprob_like.distributions.constraints import POSITIVE, REAL
from pyprob_like.distributions.kinds import Positive
from pyprob_like.distributions.normal import Normal


class LogNormal(Positive):
    """exp(X), where X is Normal(loc, scale)."""

    names = ("loc", "scale")
    constraints: ClassVar = {"loc": REAL, "scale": POSITIVE}

    def __init__(self, loc: ArrayLike, scale: ArrayLike) -> None:
        self.params = (loc, scale)

    @staticmethod
    def _log_prob(x: Array, loc: Array, scale: Array) -> Array:
        return np.where(x > 0, Normal._log_prob(np.log(x), loc, scale) - np.log(x), -np.inf)

    @staticmethod
    def _to_z(x: Array, loc: Array, scale: Array) -> Array:
        return (np.log(x) - loc) / scale

    @staticmethod
    def _from_z(z: Array, loc: Array, scale: Array) -> Array:
        return np.exp(loc + scale * z)
