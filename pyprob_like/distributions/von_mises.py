"""The VonMises family."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions import inversion
from pyprob_like.distributions.constraints import NON_NEGATIVE, REAL
from pyprob_like.distributions.kinds import Continuous

#: The Gauss-Legendre rule on [-1, 1] with which a tail is integrated.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
#: A tail is integrated until the log density has fallen by this much.
_FALL = 36.0


class VonMises(Continuous):
    """An angle in radians, with a density proportional to exp(concentration cos(x - loc)).

    Draws lie in [-π, π]. Observed values may differ from that range by any multiple of 2π. Its `mean` is the mean
    direction, and its `variance` the circular one, 1 - E[cos(x - loc)].

    Args:
        loc: The mean direction.
        concentration: How closely angles gather around `loc`. With 0 they are uniform, and a large one acts as 1 /
            variance.

    Example:
        >>> np.exp(VonMises(0, 1).log_prob([0, np.pi, 2 * np.pi])).round(3).tolist()
        [0.342, 0.046, 0.342]
    """

    names = ("loc", "concentration")
    constraints: ClassVar = {"loc": REAL, "concentration": NON_NEGATIVE}
    z_rises = False

    def __init__(self, loc: ArrayLike, concentration: ArrayLike) -> None:
        self.params = (loc, concentration)

    @staticmethod
    def _moments(loc: Array, kappa: Array) -> tuple[Array, Array]:
        """These are the mean direction and the circular variance."""
        return loc, 1 - special.i1e(kappa) / special.i0e(kappa)

    @staticmethod
    def _log_prob(x: Array, loc: Array, kappa: Array) -> Array:
        return _log_density(x - loc, kappa)

    @staticmethod
    def _to_z(x: Array, loc: Array, kappa: Array) -> Array:
        """The CDF starts at the angle opposite `loc`."""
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
    """Return the equivalent angle in [-π, π]."""
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))


def _log_density(offset: Array, kappa: Array) -> Array:
    """Compute the log density at an angle `offset` from the mode."""
    return -2 * kappa * np.sin(offset / 2) ** 2 - np.log(2 * np.pi * special.i0e(kappa))


def _z_of_distance(distance: Array, kappa: Array) -> Array:
    """Compute z at a `distance` in [0, π] above the mode, by quadrature of the tail beyond it.

    SciPy's CDF is not used, because it switches to a normal approximation above a concentration of 50.
    """
    height = np.sin(distance / 2) ** 2
    radius = np.maximum(np.arcsin(np.sqrt(np.minimum(1, height + _FALL / (2 * kappa)))) - distance / 2, 1e-300)
    angles = distance[..., None] + radius[..., None] * (_NODES + 1)
    falls = 2 * kappa[..., None] * (np.sin(angles / 2) ** 2 - height[..., None])
    return -special.ndtri_exp(_log_density(distance, kappa) + np.log(radius * (np.exp(-falls) @ _WEIGHTS)))
