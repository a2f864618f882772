"""Whether two executions did the same thing.

Audits, forks, replays, the check of worker processes and the model fingerprint all run a simulator twice and compare.
This module alone says what "the same" means, from the smallest unit to the largest:

    arrays       `same_arrays`, `same_array_lists`
    values       `same_values`, and `same_results` for the values of many executions at once
    parameters   `same_parameters`
    events       `same_messages` for one execution, and `same_events` for many
    traces       `first_difference`

NaN always equals NaN. A comparison is exact unless it is given a `Tolerance`. Each tolerance is named for the cause of
the rounding that it forgives.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from numbers import Number
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyprob_like.arrays import Array, as_floats, is_tensor, stack_values
from pyprob_like.distributions import Distribution, Exact
from pyprob_like.traces.columns import Column, pair_keys
from pyprob_like.traces.sites import Site
from pyprob_like.traces.traces import Traces

#: The types of immutable numbers that `==` compares correctly. Hot paths test for them first.
PLAIN_NUMBERS = frozenset((float, int, bool, np.float64, np.int64))

#: Values that are nested deeper than this count as equal, which also ends the descent into a cyclic object.
_MAX_DEPTH = 6
#: The relative and the absolute tolerance for the log densities that two nearly equal distributions give a value.
_LOG_PROB_TOLERANCE = 0.01


class Tolerance(NamedTuple):
    """Arrays a and b are the same if, in every element, |a - b| ≤ relative · (|b| + floor · max |a|).

    The maximum is over the finite elements. It gives a scale to numbers that are near zero.
    """

    relative: float
    floor: float


#: Products of matrices round differently in arrays of other sizes, and the simulator may use float32.
ACROSS_BATCH_SIZES = Tolerance(relative=1e-5, floor=0.1)
#: Linear algebra on another number of threads may round another way.
ACROSS_THREAD_COUNTS = Tolerance(relative=1e-6, floor=1e-3)
#: Another processor may round another way.
ACROSS_PROCESSORS = Tolerance(relative=1e-5, floor=0.0)


# Arrays and values.


def same_arrays(a: Array, b: Array, tolerance: Tolerance) -> bool:
    """Whether two numeric arrays have one shape, and are equal within the tolerance."""
    if np.array_equal(a, b):  # The usual case, in a fraction of the time.
        return True
    absolute = tolerance.floor * tolerance.relative * np.abs(a[np.isfinite(a)]).max(initial=0)
    return a.shape == b.shape and np.allclose(a, b, rtol=tolerance.relative, atol=absolute, equal_nan=True)


def same_array_lists(a: Sequence[Array], b: Sequence[Array], tolerance: Tolerance) -> bool:
    """Whether two lists of numeric arrays have one length, and each pair is equal within the tolerance."""
    return len(a) == len(b) and all(same_arrays(left, right, tolerance) for left, right in zip(a, b, strict=True))


def same_values(a: Any, b: Any, tolerance: Tolerance | None = None, depth: int = 0) -> bool:
    """Whether two values of any type are equal, as far as their elements and attributes can be inspected."""
    if depth > _MAX_DEPTH:
        return True
    if isinstance(a, Number | np.bool_) and isinstance(b, Number | np.bool_):
        if a == b or (a != a and b != b):
            return True
        return tolerance is not None and same_arrays(np.asarray(a), np.asarray(b), tolerance)
    if type(a) is not type(b):
        return False
    if a is None or isinstance(a, str | bytes | set | frozenset):
        return bool(a == b)
    if isinstance(a, list | tuple | deque):
        pairs = zip(a, b, strict=True)
        return len(a) == len(b) and all(same_values(left, right, tolerance, depth + 1) for left, right in pairs)
    if isinstance(a, Mapping):
        return same_values(list(a.items()), list(b.items()), tolerance, depth)
    if hasattr(a, "__array__"):
        a, b = (np.asarray(side.detach() if is_tensor(side) else side) for side in (a, b))
        if a.dtype.kind in "fc":
            return np.array_equal(a, b, equal_nan=True) or (tolerance is not None and same_arrays(a, b, tolerance))
        return same_values(a.tolist(), b.tolist(), tolerance, depth + 1)
    return a is b or same_values(getattr(a, "__dict__", None), getattr(b, "__dict__", None), tolerance, depth + 1)


def same_results(a: Sequence[Any] | None, b: Sequence[Any] | None, tolerance: Tolerance) -> bool:
    """Whether two lists, which hold a value for each execution, are equal within the tolerance.

    Each field of the values is compared over all executions at once, so that a number near zero has a scale.
    """
    if not a or not b:
        return a == b
    values = [*a, *b]
    if all(type(value) is dict and value.keys() == values[0].keys() for value in values):
        return all(same_results([row[key] for row in a], [row[key] for row in b], tolerance) for key in values[0])
    if all(type(value) in (tuple, list) and len(value) == len(values[0]) for value in values):
        fields = zip(zip(*a, strict=True), zip(*b, strict=True), strict=True)
        return all(same_results(left, right, tolerance) for left, right in fields)
    numbers = stack_values(values)
    if numbers.dtype == object:
        return same_values(list(a), list(b), tolerance)
    return same_arrays(numbers[: len(a)], numbers[len(a) :], tolerance)


# The parameters of distributions.


def same_parameters(params: Sequence[Any], recorded: Distribution, row: int) -> bool:
    """Whether parameters, in the form that a simulator gave them, are exactly those of one row of a batch."""
    arrays = [column[row] for column in recorded.given]
    if all(map(_same_plain_parameter, params, arrays)):  # The usual case, in a fraction of the time.
        return True
    if not all(map(_same_parameter, params, arrays)):
        return False
    # Each parameter broadcasts to the recorded one, but together they may make a smaller draw or fewer categories.
    try:
        stacked = type(recorded).stack(recorded.names, [tuple(params)])
    except ValueError:
        return False
    return [column.shape[1:] for column in stacked.given] == [array.shape for array in arrays]


def _same_plain_parameter(given: Any, recorded: Any) -> bool:
    """Whether a parameter is a number, a list of numbers or an array that equals the recorded one, in its shape too."""
    if type(given) in PLAIN_NUMBERS:
        return not recorded.ndim and given == recorded
    if type(given) is list:
        return PLAIN_NUMBERS.issuperset(map(type, given)) and given == recorded.tolist()
    return type(given) is np.ndarray and np.array_equal(given, recorded)


def _same_parameter(given: Any, recorded: Any) -> bool:
    """The recorded parameter has been converted to float64 and broadcast, with NaN for each masked element."""
    try:
        array = as_floats(given)
        equal = array == recorded
        return equal.shape == recorded.shape and bool(
            equal.all() or (equal | np.isnan(array) & np.isnan(recorded)).all()
        )
    except (TypeError, ValueError):
        return False


def _equally_likely(a: Distribution, b: Distribution, values: Array) -> bool:
    """Whether two batches of distributions give the values nearly the same log densities, if they have any."""
    if isinstance(a, Exact) or a.faults or b.faults:
        return True
    return np.allclose(a.log_prob(values), b.log_prob(values), rtol=_LOG_PROB_TOLERANCE, atol=_LOG_PROB_TOLERANCE)


# Events.


class EventRows(Protocol):
    """The events of several executions at one site, with a row for each. `execution.Events` fits this."""

    site: Site
    prior: Distribution | None
    values: Array | None


def same_messages(a: tuple[Any, ...], b: tuple[Any, ...]) -> bool:
    """Whether two statements of a Python simulator sent exactly the same (head, parameters, value)."""
    try:
        if a == b:
            return True
    except (ValueError, TypeError, RuntimeError):  # A message holds arrays, whose `==` has no single truth value.
        pass
    return a[0] == b[0] and same_values(a[1:], b[1:])


def same_events(a: EventRows, b: EventRows, rows: Array, tolerance: Tolerance, answers: Array | None = None) -> bool:
    """Whether two groups of events have one site, and in `rows` the same parameters and values within the tolerance.

    With `answers`, which has a row for each event, distributions that are not exactly equal must also make those
    answers equally likely. Beside a large offset, such as a Julian date, a real difference is as small a share of a
    parameter as rounding is.
    """
    if a.site != b.site or (a.values is None) != (b.values is None):
        return False
    pairs = list(zip(event_arrays(a), event_arrays(b), strict=True))
    if any(left.shape != right.shape for left, right in pairs):
        return False
    inexact = [
        (left[rows], right[rows]) for left, right in pairs if left.dtype == object or np.count_nonzero(left != right)
    ]
    if not inexact:
        return True
    if not all(_same_rows(left, right, tolerance) for left, right in inexact):
        return False
    if answers is None or a.prior is None or b.prior is None:
        return True
    return _equally_likely(a.prior.take(rows), b.prior.take(rows), answers[rows])


def event_arrays(events: EventRows) -> list[Array]:
    """The arrays by which events are compared: the parameters of their distributions, and then their values."""
    parameters = () if events.prior is None else events.prior.given
    return [*parameters] if events.values is None else [*parameters, events.values]


def _same_rows(a: Array, b: Array, tolerance: Tolerance) -> bool:
    return same_results(list(a), list(b), tolerance) if a.dtype == object else same_arrays(a, b, tolerance)


# Traces.


class Difference(NamedTuple):
    """The index of a trace that differs from its replay, and the place, as in "observe 'y'"."""

    trace: int
    where: str


def first_difference(recorded: Traces, replayed: Traces, cuts: Array | None = None) -> Difference | None:
    """Find the earliest event at which a trace differs from its replay, or else a trace that ends in another way.

    With `cuts`, trace i is compared up to its step `cuts[i]`. At that step the distribution counts, and not the value.
    """
    last_steps = np.full(len(recorded), np.iinfo(np.int32).max) if cuts is None else cuts
    differences = []
    for site in recorded.columns | replayed.columns:
        step_and_trace = _first_difference_at_site(recorded.columns.get(site), replayed.columns.get(site), last_steps)
        if step_and_trace is not None:
            differences.append((*step_and_trace, str(site)))
    if differences:
        _, trace, where = min(differences)
        return Difference(trace, where)
    if cuts is None and (traces := _differing_endings(recorded, replayed)):
        return Difference(traces[0], "its end, or in its return value")
    return None


def _first_difference_at_site(a: Column | None, b: Column | None, cuts: Array) -> tuple[int, int] | None:
    """The step and the trace at which two columns of one site first differ. None stands for an empty column."""
    rows_a, keys_a = _rows_up_to(a, cuts)
    rows_b, keys_b = _rows_up_to(b, cuts)
    differing_keys = keys_a[:0] if np.array_equal(keys_a, keys_b) else np.setxor1d(keys_a, keys_b)
    if a is not None and b is not None and not len(differing_keys):
        before_cut = a.steps[rows_a] < cuts[a.traces[rows_a]]
        differs = _differing_rows(a.values[rows_a], b.values[rows_b]) & before_cut
        if a.prior is not None and b.prior is not None:
            for left, right in zip(a.prior.given, b.prior.given, strict=True):
                differs |= _differing_rows(left[rows_a], right[rows_b])
        differing_keys = keys_a[differs]
    return divmod(int(differing_keys.min()), 1 << 32) if len(differing_keys) else None


def _rows_up_to(column: Column | None, cuts: Array) -> tuple[Array, Array]:
    """The rows of a column that are not past their trace's cut, and a key for each that packs (step, trace)."""
    if column is None:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    rows = np.flatnonzero(column.steps <= cuts[column.traces])
    return rows, pair_keys(column.steps[rows], column.traces[rows])


def _differing_rows(a: Array, b: Array) -> Array:
    """A mask of shape (n,) of the rows in which two arrays of shape (n, ...) are not exactly equal."""
    if a.dtype == object or b.dtype == object or a.shape != b.shape:
        pairs = zip(a, b, strict=True)
        return np.array([not same_values(_as_lists(left), _as_lists(right)) for left, right in pairs], dtype=bool)
    return ((a != b) & ((a == a) | (b == b))).any(axis=tuple(range(1, a.ndim)))


def _as_lists(value: object) -> object:
    """Turn arrays and tuples into lists, since one batch may keep a list of numbers that another stacks as an array."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    return list(map(_as_lists, value)) if isinstance(value, list | tuple) else value


def _differing_endings(a: Traces, b: Traces) -> list[int]:
    """The traces that end in different ways or, if there are none, those that return different values."""
    if (differs := a.endings != b.endings).any():
        return np.flatnonzero(differs).tolist()
    return np.flatnonzero(a.finished)[_differing_rows(a.returned, b.returned)].tolist()
