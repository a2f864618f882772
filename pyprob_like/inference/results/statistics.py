"""Weighted statistics of draws, some of which may be absent."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.inference.weights import weighted_quantile


def mean(values: Array, weights: Array) -> float:
    # Measured from the heaviest value, so that a constant comes back exactly.
    origin = values[weights.argmax()] if np.isfinite(values).all() else 0.0
    return float(origin + np.average(values - origin, weights=weights))


def std(values: Array, weights: Array) -> float:
    with np.errstate(invalid="ignore", over="ignore", under="ignore"):
        return float(np.sqrt(np.average((values - mean(values, weights)) ** 2, weights=weights)))


def standard_error(values: Array, weights: Array) -> float:
    """Of the mean, for independent samples: √Σ w̄² (x - mean)²."""
    with np.errstate(invalid="ignore", over="ignore", under="ignore"):
        return float(np.linalg.norm(weights / weights.sum() * (values - mean(values, weights))))


def quantile(values: Array, weights: Array, q: Array) -> Array:
    return np.full(q.shape, np.nan) if np.isnan(values).any() else weighted_quantile(values, weights, q)


def elements(draws: Array, weights: Array) -> Iterator[tuple[Shape, Array, Array]]:
    """For each element of draws of shape (n, ...): its index, and its values and weights where both exist."""
    data, absent, counted = np.ma.getdata(draws), np.ma.getmaskarray(draws), weights > 0
    for index in np.ndindex(draws.shape[1:]):
        rows = counted & ~absent[:, *index]
        yield index, data[:, *index][rows].astype(np.float64), weights[rows]


def by_element(statistic: Callable[[Array, Array], Any], draws: Array, weights: Array, shape: Shape) -> Any:
    """A statistic of `shape` for each element: a float or an array, with NaN where no weighted trace has a value."""
    result = np.full((*draws.shape[1:], *shape), np.nan)
    for index, values, kept in elements(draws, weights):
        if len(values):
            result[index] = statistic(values, kept)
    return np.moveaxis(result, range(-len(shape), 0), range(len(shape))) if result.ndim else result.item()
