"""Bring numbers of any size and unit into the range of a network. Fitted once, then frozen."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from pyprob_like.arrays import Array

_LARGEST_INPUT = 12.0
_KNOTS = 65


@dataclass(frozen=True)
class Scaling:
    """For each feature: linear across the bulk of its values, and logarithmic beyond."""

    center: Array
    scale: Array

    @classmethod
    def fit(cls, values: Array) -> Self:
        """From rows of shape (n, features), using order statistics so that outliers have no say."""
        finite = np.isfinite(values)
        values = np.where(finite | ~finite.any(axis=0), np.where(finite, values, 0.0), np.nan)
        quantile = np.quantile if finite.all() else np.nanquantile
        with np.errstate(all="ignore"):
            lowest, low, lower, center, upper, high, highest = quantile(
                values, [0, 0.025, 0.25, 0.5, 0.75, 0.975, 1], axis=0, method="nearest"
            )
            # For a feature that is mostly one value, look further out until there is a spread.
            spreads = [(upper - lower) / 1.35, (high - low) / 2, (highest - lowest) / 2, np.abs(center)]
            floor = 1e-12 * np.abs(center)
            return cls(center, np.select([(s > floor) & np.isfinite(s) for s in spreads], spreads, default=1.0))

    def __call__(self, values: Array) -> Array:
        """float32 of the same shape, finite throughout. NaN becomes 0."""
        with np.errstate(all="ignore"):
            scaled = 2 * np.arcsinh(((values - self.center) / (2 * self.scale)).astype(np.float32))
        scaled[np.isnan(scaled)] = 0.0
        return np.minimum(np.maximum(scaled, -_LARGEST_INPUT), _LARGEST_INPUT)


@dataclass(frozen=True)
class Ranking:
    """The normal score of a value's rank, which resolves 1 from 3 as well as 100 from 300 when both are common."""

    knots: Array
    scores: Array

    @classmethod
    def fit(cls, values: Array) -> Self:
        finite = values[np.isfinite(values)]
        scores = np.linspace(-3, 3, _KNOTS)
        quantiles = np.quantile(finite if finite.size else [0.0], special.ndtr(scores), method="nearest")
        knots, tied = np.unique(quantiles, return_inverse=True)
        shares = np.bincount(tied, special.ndtr(scores)) / np.bincount(tied)
        return cls(knots, special.ndtri(shares))

    def __call__(self, values: Array) -> Array:
        """float32 of the same shape. NaN becomes 0."""
        return np.nan_to_num(np.interp(values, self.knots, self.scores)).astype(np.float32)
