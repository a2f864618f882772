"""What a parameter may be."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.arrays import Array, for_last_axis


class Constraint(NamedTuple):
    """`holds` tests whole arrays. The last `rank` axes belong to one parameter, and the test removes them."""

    text: str
    holds: Callable[[Array], Any]
    rank: int = 0


def _whole(x: Array) -> Array:
    return (x == np.floor(x)) & (np.abs(x) <= 2.0**53)


def _weights(x: Array) -> Array:
    x = for_last_axis(x)
    return (np.minimum.reduce(x, axis=-1, initial=0) == 0) & POSITIVE.holds(np.maximum.reduce(x, axis=-1, initial=0))


def _triangular(x: Array) -> Array:
    if x.shape[-1] != x.shape[-2] or not x.shape[-1]:
        return np.zeros(x.shape[:-2], dtype=bool)
    return (np.isfinite(x) & (np.triu(x, 1) == 0)).all(axis=(-2, -1)) & (np.linalg.diagonal(x) > 0).all(axis=-1)


def _positive_definite(x: Array) -> Array:
    if x.shape[-1] != x.shape[-2] or not x.shape[-1]:
        return np.zeros(x.shape[:-2], dtype=bool)
    try:
        scales = np.linalg.norm(np.linalg.cholesky(x), axis=-1)
    except np.linalg.LinAlgError:
        return np.array([_positive_definite(own) for own in x] if x.ndim > 2 else False)
    return (np.abs(x - x.mT) <= 1e-6 * scales[..., None] * scales[..., None, :]).all(axis=(-2, -1))


REAL = Constraint("finite", np.isfinite)
EXTENDED_REAL = Constraint("a number or an infinity", lambda x: ~np.isnan(x))
BELOW_INFINITY = Constraint("finite or minus infinity", lambda x: x < np.inf)
ABOVE_MINUS_INFINITY = Constraint("finite or plus infinity", lambda x: x > -np.inf)
POSITIVE = Constraint("positive and finite", lambda x: (x > 0) & (x < np.inf))
NON_NEGATIVE = Constraint("finite and not negative", lambda x: (x >= 0) & (x < np.inf))
INTEGER = Constraint("a whole number", _whole)
COUNT = Constraint("a whole number and not negative", lambda x: _whole(x) & (x >= 0))
PROBABILITY = Constraint("in [0, 1]", lambda x: (x >= 0) & (x <= 1))
PROBABILITY_BELOW_ONE = Constraint("in [0, 1)", lambda x: (x >= 0) & (x < 1))
PROBABILITY_ABOVE_ZERO = Constraint("in (0, 1]", lambda x: (x > 0) & (x <= 1))
WEIGHTS = Constraint("finite, not negative and not all zero", _weights, rank=1)
LOG_WEIGHTS = Constraint(
    "finite or minus infinity, with one finite", lambda x: (x < np.inf).all(-1) & (x > -np.inf).any(-1), rank=1
)
REAL_VECTOR = Constraint("finite", lambda x: np.isfinite(x).all(-1), rank=1)
CONCENTRATIONS = Constraint("positive and finite", lambda x: POSITIVE.holds(x).all(-1) & (x.shape[-1] > 0), rank=1)
POSITIVE_DEFINITE = Constraint("symmetric and positive definite", _positive_definite, rank=2)
LOWER_TRIANGULAR = Constraint("lower triangular, with a positive diagonal", _triangular, rank=2)
