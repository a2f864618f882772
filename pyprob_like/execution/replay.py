"""Compare what a Python execution does in a replay with what was recorded."""

from collections import deque
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.execution import messages
from pyprob_like.execution.interface import Round, Step
from pyprob_like.primitives import Message
from pyprob_like.traces import SAMPLE

_DEEPEST_COMPARISON = 6


class Divergence(Exception):
    """A replay did not do what the recording did. Its text says where: "at observe 'y'"."""

    def __init__(self, where: str, message: Message) -> None:
        super().__init__(where)
        #: What the replay did instead.
        self.message = message


def check(step: Step, message: Message) -> None:
    """Raise `Divergence` unless the message is the recorded event, to the last bit."""
    (kind, prefix, name, control, family, names), params, value = message
    events, row = step.events, step.row
    site = events.site
    alike = (kind, prefix, name or None, bool(control)) == site[:4]
    if alike and events.prior is not None:
        alike = family is type(events.prior) and names == site.parameters
        alike = alike and all(map(_same_parameter, params, [given[row] for given in events.prior.given]))
    if alike and events.values is None:
        alike = value is None or kind == SAMPLE
    elif alike and events.values is not None:
        again = as_round(message).paused
        blank = np.full(site.shape, np.nan)[()]
        alike = bool(again) and same(events.values[row], blank if again[0].values is None else again[0].values[0])
    if not alike:
        raise Divergence(f"at {site}", message)


def as_round(message: Message) -> Round:
    """The round of one execution, with id 0, that sent this message."""
    round_ = Round()
    messages.gather(np.zeros(1, dtype=int), [message], round_)
    return round_


def _same_parameter(given: Any, recorded: Any) -> bool:
    try:
        if type(given) in messages.PLAIN and not recorded.ndim and given == recorded:
            return True
        if type(given) is list and messages.PLAIN.issuperset(map(type, given)) and given == recorded.tolist():
            return True
        array = np.ma.asarray(given, dtype=np.float64).filled(np.nan)
        equal = array == recorded
        return equal.shape == recorded.shape and bool(
            equal.all() or (equal | np.isnan(array) & np.isnan(recorded)).all()
        )
    except (TypeError, ValueError):
        return False


def same(a: Any, b: Any, tolerance: float = 0, depth: int = 0) -> bool:
    """Whether two values of a simulator's agree, as far as one can look into them. NaN agrees with NaN."""
    if depth > _DEEPEST_COMPARISON:
        return True
    if isinstance(a, Number | np.bool_) and isinstance(b, Number | np.bool_):
        return bool(a == b or (a != a and b != b) or (tolerance and close(np.asarray(a), np.asarray(b), tolerance)))
    if type(a) is not type(b):
        return False
    if a is None or isinstance(a, str | bytes | set | frozenset):
        return bool(a == b)
    if isinstance(a, list | tuple | deque):
        return len(a) == len(b) and all(same(x, y, tolerance, depth + 1) for x, y in zip(a, b, strict=True))
    if isinstance(a, Mapping):
        return same(list(a.items()), list(b.items()), tolerance, depth)
    if hasattr(a, "__array__"):
        a, b = np.asarray(messages.snapshot(a)), np.asarray(messages.snapshot(b))
        if a.dtype.kind in "fc":
            return np.array_equal(a, b, equal_nan=True) or bool(tolerance and close(a, b, tolerance))
        return same(a.tolist(), b.tolist(), tolerance, depth + 1)
    return a is b or same(getattr(a, "__dict__", None), getattr(b, "__dict__", None), tolerance, depth + 1)


def close(a: Array, b: Array, tolerance: float, of_largest: float = 0.1) -> bool:
    """Within a share of each number, or `of_largest` times that share of the largest."""
    floor = of_largest * tolerance * np.abs(a[np.isfinite(a)]).max(initial=0)
    return a.shape == b.shape and np.allclose(a, b, rtol=tolerance, atol=floor, equal_nan=True)
