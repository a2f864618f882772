"""Bring numbers of any size and unit into the range of a network. Fitted once, then frozen."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from pyprob_like.arrays import Array

_LARGEST_INPUT = 12.0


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
            return _bounded(2 * np.arcsinh(((values - self.center) / (2 * self.scale)).astype(np.float32)))


@dataclass(frozen=True)
class Magnitude:
    """A signed logarithm, which tells 1 from 3 as well as 100 from 300 when both are common."""

    #: Below this size, values count as zero.
    unit: float
    center: float
    scale: float

    @classmethod
    def fit(cls, values: Array) -> Self:
        finite = values[np.isfinite(values)]
        sizes = np.abs(finite[finite != 0])
        if not sizes.size:
            return cls(1.0, 0.0, 1.0)
        unit = float(np.quantile(sizes, 0.1, method="nearest"))
        with np.errstate(over="ignore"):
            low, high = np.clip(np.quantile(finite, [0.05, 0.95], method="nearest") / unit, -1e300, 1e300)
        low, high = math.asinh(low), math.asinh(high)
        return cls(unit, (low + high) / 2, (high - low) / 3 or 1.0)

    def __call__(self, values: Array) -> Array:
        """float32 of the same shape, finite throughout. NaN becomes 0."""
        with np.errstate(all="ignore"):
            return _bounded(((np.arcsinh(values / self.unit) - self.center) / self.scale).astype(np.float32))


def _bounded(features: Array) -> Array:
    features[np.isnan(features)] = 0.0
    return np.minimum(np.maximum(features, -_LARGEST_INPUT), _LARGEST_INPUT)
