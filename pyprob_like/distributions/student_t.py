"""The StudentT family."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyprob_like.arrays import Array
from pyprob_like.distributions.constraints import POSITIVE, REAL
from pyprob_like.distributions.kinds import Inverted
from pyprob_like.distributions.special import LOG_TWO, log_beta_tails


class StudentT(Inverted):
    """Student's t distribution, shifted and scaled.

    Args:
        df: The positive degrees of freedom. Fewer give heavier tails, and 1 gives the Cauchy distribution.
        loc: The median.
        scale: The positive scale. For df > 2 the variance is scale² df / (df - 2).

    Example:
        >>> np.exp(StudentT(1).log_cdf([-1, 0, 1])).round(3).tolist()
        [0.25, 0.5, 0.75]
    """

    names = ("df", "loc", "scale")
    constraints: ClassVar = {"df": POSITIVE, "loc": REAL, "scale": POSITIVE}

    def __init__(self, df: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self.params = (df, loc, scale)

    @staticmethod
    def _moments(df: Array, loc: Array, scale: Array) -> tuple[Array, Array]:
        variance = np.where(df > 2, scale**2 / (1 - 2 / df), np.inf)
        return np.where(df > 1, loc, np.nan), np.where(df > 1, variance, np.nan)

    @staticmethod
    def _log_prob(x: Array, df: Array, loc: Array, scale: Array) -> Array:
        log_kernel = np.logaddexp(0, 2 * np.log(np.abs(x - loc) / scale) - np.log(df))
        return np.log(special.poch(df / 2, 0.5) / (scale * np.sqrt(np.pi * df))) - (df + 1) / 2 * log_kernel

    @classmethod
    def _draw(cls, rng: np.random.Generator, df: Array, loc: Array, scale: Array) -> Array:
        return loc + scale * rng.standard_t(df)

    @staticmethod
    def _to_z(x: Array, df: Array, loc: Array, scale: Array) -> Array:
        logits = np.log(df) - 2 * (np.log(np.abs(x - loc)) - np.log(scale))
        both_tails, _ = log_beta_tails(df / 2, np.full_like(df, 0.5), logits)
        return np.copysign(special.ndtri_exp(both_tails - LOG_TWO), x - loc)

    @staticmethod
    def _from_z(z: Array, df: Array, loc: Array, scale: Array) -> Array:
        return loc + scale * np.copysign(special.stdtrit(df, special.ndtr(-np.abs(z))), z)
