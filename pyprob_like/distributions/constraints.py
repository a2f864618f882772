"""The rules for the values of parameters. A family names one for each parameter in its `constraints`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.arrays import Array, for_last_axis


class Constraint(NamedTuple):
    """A rule for one parameter, which is tested on a whole batch at once."""

    #: The words that complete "scale must be ..." in an error.
    text: str
    #: The test, which says for each parameter in an array whether it obeys the rule.
    holds: Callable[[Array], Any]
    #: How many last axes make up one parameter: 1 for a vector, 2 for a matrix. The test removes them.
    rank: int = 0


def _is_whole(x: Array) -> Array:
    """Whether each number is whole, and small enough that float64 holds it exactly."""
    return (x == np.floor(x)) & (np.abs(x) <= 2.0**53)


def _are_weights(x: Array) -> Array:
    """Whether each vector is finite, not negative and not all zero."""
    x = for_last_axis(x)
    return (np.minimum.reduce(x, axis=-1, initial=0) == 0) & POSITIVE.holds(np.maximum.reduce(x, axis=-1, initial=0))


def _is_cholesky_factor(x: Array) -> Array:
    if x.shape[-1] != x.shape[-2] or not x.shape[-1]:
        return np.zeros(x.shape[:-2], dtype=bool)
    return (np.isfinite(x) & (np.triu(x, 1) == 0)).all(axis=(-2, -1)) & (np.linalg.diagonal(x) > 0).all(axis=-1)


def _is_positive_definite(x: Array) -> Array:
    """Whether each matrix has a Cholesky factor, and is symmetric up to rounding."""
    if x.shape[-1] != x.shape[-2] or not x.shape[-1]:
        return np.zeros(x.shape[:-2], dtype=bool)
    try:
        scales = np.linalg.norm(np.linalg.cholesky(x), axis=-1)
    except np.linalg.LinAlgError:
        # NumPy does not say which matrix failed, so each is tried alone.
        return np.array([_is_positive_definite(matrix) for matrix in x] if x.ndim > 2 else False)
    return (np.abs(x - x.mT) <= 1e-6 * scales[..., None] * scales[..., None, :]).all(axis=(-2, -1))


REAL = Constraint("finite", np.isfinite)
REAL_OR_NAN = Constraint("finite or NaN", lambda x: ~np.isinf(x))
EXTENDED_REAL = Constraint("a number or an infinity", lambda x: ~np.isnan(x))
BELOW_INFINITY = Constraint("finite or minus infinity", lambda x: x < np.inf)
ABOVE_MINUS_INFINITY = Constraint("finite or plus infinity", lambda x: x > -np.inf)
POSITIVE = Constraint("positive and finite", lambda x: (x > 0) & (x < np.inf))
NON_NEGATIVE = Constraint("finite and not negative", lambda x: (x >= 0) & (x < np.inf))
INTEGER = Constraint("a whole number", _is_whole)
COUNT = Constraint("a whole number and not negative", lambda x: _is_whole(x) & (x >= 0))
PROBABILITY = Constraint("in [0, 1]", lambda x: (x >= 0) & (x <= 1))
PROBABILITY_BELOW_ONE = Constraint("in [0, 1)", lambda x: (x >= 0) & (x < 1))
PROBABILITY_ABOVE_ZERO = Constraint("in (0, 1]", lambda x: (x > 0) & (x <= 1))
WEIGHTS = Constraint("finite, not negative and not all zero", _are_weights, rank=1)
LOG_WEIGHTS = Constraint(
    "finite or minus infinity, with one finite", lambda x: (x < np.inf).all(-1) & (x > -np.inf).any(-1), rank=1
)
REAL_VECTOR = Constraint("finite", lambda x: np.isfinite(x).all(-1), rank=1)
CONCENTRATIONS = Constraint("positive and finite", lambda x: POSITIVE.holds(x).all(-1) & (x.shape[-1] > 0), rank=1)
POSITIVE_DEFINITE = Constraint("symmetric and positive definite", _is_positive_definite, rank=2)
LOWER_TRIANGULAR = Constraint("lower triangular, with a positive diagonal", _is_cholesky_factor, rank=2)
