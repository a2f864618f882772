"""The VonMises family."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions import inversion
from pyprob_like.distributions.constraints import NON_NEGATIVE, REAL
from pyprob_like.distributions.kinds import Continuous

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
#: A tail is integrated until the log density has fallen by this much.
_FALL = 36.0


class VonMises(Continuous):
    """An angle. Draws lie in [-π, π], and data may be given in any turn. The CDF starts opposite `loc`."""

    names = ("loc", "concentration")
    constraints: ClassVar = {"loc": REAL, "concentration": NON_NEGATIVE}
    z_rises = False

    def __init__(self, loc: ArrayLike, concentration: ArrayLike) -> None:
        self.params = (loc, concentration)

    @staticmethod
    def _log_prob(x: Array, loc: Array, kappa: Array) -> Array:
        return _log_density(x - loc, kappa)

    @staticmethod
    def _to_z(x: Array, loc: Array, kappa: Array) -> Array:
        offset = _wrapped(x - loc)
        return np.copysign(_z_of_distance(np.abs(offset), kappa), offset)

    @staticmethod
    def _from_z(z: Array, loc: Array, kappa: Array) -> Array:
        # The density lies between two normal curves, of precisions κ and 4κ/π².
        furthest = np.minimum(np.pi, 2 * (np.abs(z) + 1) / np.sqrt(kappa))
        return _wrapped(loc + np.copysign(inversion.between(_z_of_distance, np.abs(z), 0.0, furthest, [kappa]), z))

    def bounds(self) -> tuple[float, float]:
        return -np.pi, np.pi

    def log_prob_of_draws(self, value: Array) -> Array:
        return np.where(np.abs(value) <= np.pi, self.log_prob(value), -np.inf)

    def _draw(self, rng: np.random.Generator, loc: Array, kappa: Array) -> Array:
        return _wrapped(loc + rng.vonmises(0.0, kappa))


def _wrapped(angle: Array) -> Array:
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))


def _log_density(offset: Array, kappa: Array) -> Array:
    return -2 * kappa * np.sin(offset / 2) ** 2 - np.log(2 * np.pi * special.i0e(kappa))


def _z_of_distance(distance: Array, kappa: Array) -> Array:
    """By quadrature of the tail. SciPy's CDF turns to a normal approximation above a concentration of 50."""
    height = np.sin(distance / 2) ** 2
    radius = np.maximum(np.arcsin(np.sqrt(np.minimum(1, height + _FALL / (2 * kappa)))) - distance / 2, 1e-300)
    angles = distance[..., None] + radius[..., None] * (_NODES + 1)
    falls = 2 * kappa[..., None] * (np.sin(angles / 2) ** 2 - height[..., None])
    return -special.ndtri_exp(_log_density(distance, kappa) + np.log(radius * (np.exp(-falls) @ _WEIGHTS)))
