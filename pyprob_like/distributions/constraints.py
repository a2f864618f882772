"""What a parameter may be."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.arrays import Array


class Constraint(NamedTuple):
    """`holds` tests whole arrays. The last `rank` axes belong to one parameter, and the test removes them."""

    text: str
    holds: Callable[[Array], Any]
    rank: int = 0


def _whole(x: Array) -> Array:
    return (x == np.floor(x)) & (np.abs(x) <= 2.0**53)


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
WEIGHTS = Constraint(
    "finite, not negative and not all zero", lambda x: NON_NEGATIVE.holds(x).all(-1) & (x > 0).any(-1), rank=1
)
LOG_WEIGHTS = Constraint(
    "finite or minus infinity, with one finite", lambda x: (x < np.inf).all(-1) & (x > -np.inf).any(-1), rank=1
)
