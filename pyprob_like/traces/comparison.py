"""Whether two executions did the same: the one comparison behind every audit, replay and check of a worker."""

from collections import deque
from collections.abc import Mapping
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.arrays import Array, is_tensor
from pyprob_like.traces.columns import Column, pair_keys
from pyprob_like.traces.traces import Traces

_DEEPEST_COMPARISON = 6


class Difference(NamedTuple):
    """The index of a trace that differs, and the place, as in "observe 'y'"."""

    trace: int
    where: str


def first_difference(recorded: Traces, replayed: Traces, cuts: Array | None = None) -> Difference | None:
    """The earliest event at which a trace differs from its replay, or else a trace that ends otherwise.

    With `cuts`, trace i is compared up to its step `cuts[i]`. At that step the distribution counts, and not the value.
    """
    limits = np.full(len(recorded), np.iinfo(np.int32).max) if cuts is None else cuts
    differences = [
        (*step_and_trace, str(site))
        for site in recorded.columns | replayed.columns
        if (step_and_trace := _first_at_site(recorded.columns.get(site), replayed.columns.get(site), limits))
    ]
    if differences:
        return Difference(*min(differences)[1:])
    if cuts is None and (culprits := _other_endings(recorded, replayed)):
        return Difference(culprits[0], "its end, or in its return value")
    return None


def _first_at_site(ours: Column | None, theirs: Column | None, cuts: Array) -> tuple[int, int] | None:
    """The step and the trace at which two columns of one site first differ."""
    rows, times = [], []
    for column in (ours, theirs):
        steps, traces = (np.zeros(0, np.int64),) * 2 if column is None else (column.steps, column.traces)
        rows.append(np.flatnonzero(steps <= cuts[traces]))
        times.append(pair_keys(steps[rows[-1]], traces[rows[-1]]))
    wrong = times[0][:0] if np.array_equal(times[0], times[1]) else np.setxor1d(times[0], times[1])
    if ours is not None and theirs is not None and not len(wrong):
        answered = ours.steps[rows[0]] < cuts[ours.traces[rows[0]]]
        differs = _differ(ours.values[rows[0]], theirs.values[rows[1]]) & answered
        if ours.prior is not None and theirs.prior is not None:
            for a, b in zip(ours.prior.given, theirs.prior.given, strict=True):
                differs |= _differ(a[rows[0]], b[rows[1]])
        wrong = times[0][differs]
    return divmod(int(wrong.min()), 1 << 32) if len(wrong) else None


def _differ(a: Array, b: Array) -> Array:
    """For each row. NaN agrees with NaN."""
    if a.dtype == object or b.dtype == object or a.shape != b.shape:
        return np.array([not same(_plain(x), _plain(y)) for x, y in zip(a, b, strict=True)], dtype=bool)
    return ((a != b) & ((a == a) | (b == b))).any(axis=tuple(range(1, a.ndim)))


def _plain(value: object) -> object:
    """A list of numbers is kept as it is in one batch, and as a row of an array in another."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value


def _other_endings(ours: Traces, theirs: Traces) -> list[int]:
    if (differs := ours.endings != theirs.endings).any():
        return np.flatnonzero(differs).tolist()
    return np.flatnonzero(ours.finished)[_differ(ours.returned, theirs.returned)].tolist()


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
        a, b = (np.asarray(side.detach() if is_tensor(side) else side) for side in (a, b))
        if a.dtype.kind in "fc":
            return np.array_equal(a, b, equal_nan=True) or bool(tolerance and close(a, b, tolerance))
        return same(a.tolist(), b.tolist(), tolerance, depth + 1)
    return a is b or same(getattr(a, "__dict__", None), getattr(b, "__dict__", None), tolerance, depth + 1)


def close(a: Array, b: Array, tolerance: float, of_largest: float = 0.1) -> bool:
    """Within a share of each number, or `of_largest` times that share of the largest."""
    floor = of_largest * tolerance * np.abs(a[np.isfinite(a)]).max(initial=0)
    return a.shape == b.shape and np.allclose(a, b, rtol=tolerance, atol=floor, equal_nan=True)
