"""The Cauchy family."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions.constraints import POSITIVE, REAL
from pyprob_like.distributions.kinds import Continuous


class Cauchy(Continuous):
    """The Cauchy distribution, with quartiles at loc ± scale."""

    names = ("loc", "scale")
    constraints: ClassVar = {"loc": REAL, "scale": POSITIVE}

    def __init__(self, loc: ArrayLike, scale: ArrayLike) -> None:
        self.params = (loc, scale)

    @staticmethod
    def _log_prob(x: Array, loc: Array, scale: Array) -> Array:
        return -np.log(np.pi * scale) - 2 * np.log(np.hypot(1, (x - loc) / scale))

    @staticmethod
    def _to_z(x: Array, loc: Array, scale: Array) -> Array:
        return np.copysign(special.ndtri(np.arctan2(scale, np.abs(x - loc)) / np.pi), x - loc)

    @staticmethod
    def _from_z(z: Array, loc: Array, scale: Array) -> Array:
        return loc + np.sign(z) * scale / np.tan(np.pi * special.ndtr(-np.abs(z)))
