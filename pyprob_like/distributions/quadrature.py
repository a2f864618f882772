"""The mean and the variance of a family that has no formula for them, from its quantiles.

With x(z) the value at the coordinate z = probit(F(x)), the expectation of g is ∫ g(x(z)) φ(z) dz.
"""

from collections.abc import Callable, Iterable

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.distributions.special import LOG_ROOT_TWO_PI

#: The integral runs this far. An integrand that has not begun to fall by then is taken to diverge.
_FURTHEST_Z = 30.0
#: Counts are summed out to this z, if there are no more of them than this.
_FURTHEST_Z_OF_COUNTS, _MOST_COUNTS = 8.5, 100_000


def summed_moments(from_z: Callable[[Array], Array], log_prob: Callable[[Array], Array]) -> tuple[float, float]:
    """The mean and the variance of one count."""
    low, high = from_z(np.array([-1, 1]) * _FURTHEST_Z_OF_COUNTS)
    if high - low > _MOST_COUNTS:
        return integrated_moments(from_z)
    counts = np.arange(low, high + 1)
    masses = np.exp(log_prob(counts))
    mean = np.average(counts, weights=masses)
    return float(mean), float(np.average((counts - mean) ** 2, weights=masses))


def integrated_moments(from_z: Callable[[Array], Array], kinks: Iterable[float] = ()) -> tuple[float, float]:
    """The mean and the variance of one number. Each is infinite, or NaN, if the tails are too heavy.

    `kinks` are the z at which `from_z` is known not to be smooth.
    """
    from scipy.integrate import cubature  # This import is slow.

    low, median, high = from_z(np.array([-2.0, 0.0, 2.0]))
    spread = float(high - low) or 1.0

    def terms(z: Array) -> Array:
        """The integrands of the first two moments about the median, in units of the spread. Shape (points, 2)."""
        root_density = np.exp(-0.25 * z**2 - 0.5 * LOG_ROOT_TWO_PI)
        scaled = (from_z(z) - median) / spread * root_density
        return np.stack([scaled * root_density, scaled**2], axis=-1)

    ends = np.array([-_FURTHEST_Z, _FURTHEST_Z])
    diverges = np.abs(terms(ends)) > 0.99 * np.abs(terms(ends - np.sign(ends)))
    if diverges[:, 0].any():
        return (np.nan, np.nan) if diverges[:, 0].all() else (np.inf if diverges[1, 0] else -np.inf, np.inf)
    has_variance = not diverges.any()
    integrals = cubature(
        lambda z: terms(z[:, 0])[:, : 1 + has_variance],
        ends[:1],
        ends[1:],
        atol=1e-12,
        points=[np.array([z]) for z in sorted({-8.0, -3.0, 0.0, 3.0, 8.0, *kinks}) if abs(z) < _FURTHEST_Z],
        max_subdivisions=60,
    ).estimate
    return median + spread * integrals[0], spread**2 * (integrals[1] - integrals[0] ** 2) if has_variance else np.inf
