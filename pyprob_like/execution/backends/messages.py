"""Convert between the messages of single executions and the arrays of a round.

A statement sends a message, the tuple (head, parameters, value) that `primitives` describes. `gather` groups messages
by their heads, and stacks each group into one `Events`. A message that cannot be stacked becomes the failure of its
own execution alone. `scatter` goes the other way, from an array of answers to a reply for each execution.
"""

import copy
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from operator import iadd
from typing import Any, Final

import numpy as np

from pyprob_like.arrays import Array, Shape, is_tensor, object_array, stack_values
from pyprob_like.errors import ObservationError
from pyprob_like.execution.interface import Events, Failure, Round
from pyprob_like.primitives import Head, Message
from pyprob_like.traces import COVARIATE, FACTOR, LOOP, SAMPLE, TAG, TRY, ObservedValues, Site, as_data
from pyprob_like.traces.comparison import PLAIN_NUMBERS
from pyprob_like.traces.labels import Labels, labels_by_row, labels_of, may_have_labels
from pyprob_like.traces.observations import require_defined

#: The heads of an execution's last message, whose value is its result or its `Failure`.
RETURNED: Final[Head] = ("return", "", None, False, None, ())
FAILED: Final[Head] = ("failure", "", None, False, None, ())
#: The head with which a copy stops when it does not repeat its parent. The value is the site.
DIVERGED: Final[Head] = ("divergence", "", None, False, None, ())

#: The exceptions that a malformed argument of a statement causes.
MALFORMED = (TypeError, ValueError, OverflowError, RuntimeError)
_NEEDS_TENSORS = "a tensor with a gradient needs tensors=True, as in Model(fn, tensors=True)"


class _LabelsDiffer(Exception):
    """Messages that are otherwise alike have different labels. Its argument lists those of each."""


def gather(ids: Array, messages: Sequence[Message], into: Round) -> None:
    """Add the messages of the executions `ids` to a round, as one `Events` for each site."""
    # This transposes faster than zip(*messages), which makes an iterator for every message.
    flat = reduce(iadd, messages, list[Any]())
    heads, params, values = flat[0::3], flat[1::3], flat[2::3]
    if heads.count(heads[0]) == len(heads):
        _gather_group(heads[0], ids, params, values, into)
        return
    try:
        groups = _group_indices(heads)
    except TypeError:  # A name that cannot be hashed. `check_names` says what is wrong with it.
        groups = _group_indices(range(len(heads)))
    for rows in groups:
        _gather_group(heads[rows[0]], ids[rows], [params[i] for i in rows], [values[i] for i in rows], into)


def as_round(message: Message) -> Round:
    """The round in which one execution, with id 0, sent this message."""
    round_ = Round()
    gather(np.zeros(1, dtype=int), [message], round_)
    return round_


def scatter(values: Array) -> list[Any]:
    """Split an answer into the replies that simulators get: floats, ints, or arrays that they are free to change."""
    return values.tolist() if values.ndim == 1 else list(values.copy())


def snapshot(value: Any) -> Any:
    """Copy a value, because the simulator may go on to change the original."""
    kind = type(value)
    if kind in PLAIN_NUMBERS:
        return value
    if kind is list or kind is tuple:
        return kind(map(snapshot, value))
    if kind is dict:
        return {key: snapshot(element) for key, element in value.items()}
    if is_tensor(value):
        return value.detach().clone()
    with suppress(Exception):  # What cannot be copied is kept as it is.
        return copy.deepcopy(value)
    return value


def _gather_group(head: Head, ids: Array, params: Sequence[Any], values: Sequence[Any], into: Round) -> None:
    """Add messages that have one head to a round."""
    if head is RETURNED or head is FAILED:
        (into.returned if head is RETURNED else into.failed).update(zip(ids.tolist(), values, strict=True))
        return
    try:
        into.paused.append(events_of(head, ids, params, values))
        return
    except _LabelsDiffer as error:
        groups = _group_indices(error.args[0])
    except MALFORMED as error:
        if len(ids) == 1:
            into.failed[int(ids[0])] = bad_argument(head, error)
            return
        # Either the shapes differ, or some rows are malformed and must be found one by one.
        groups = _group_indices([tuple(map(_shape, (*row, value))) for row, value in zip(params, values, strict=True)])
    for rows in groups if len(groups) > 1 else _group_indices(range(len(ids))):
        _gather_group(head, ids[rows], [params[i] for i in rows], [values[i] for i in rows], into)


def bad_argument(head: Head, error: Exception) -> Failure:
    """The failure of an execution whose message raised one of `MALFORMED`."""
    cause = _NEEDS_TENSORS if "requires grad" in str(error) else error
    return Failure(f"gave {head[0]} {head[2] or head[1]!r} a bad argument: {cause}")


def check_names(head: Head) -> None:
    """Raise `TypeError` unless the address and the name of a statement are text."""
    if not (isinstance(head[1], str) and (head[2] is None or isinstance(head[2], str))):
        raise TypeError("names and addresses must be text")


def events_of(head: Head, ids: Array, params: Sequence[Any], values: Sequence[Any]) -> Events:
    """Stack messages that have one head. This raises one of `MALFORMED` unless they are valid and of one shape."""
    kind, prefix, name, control, family, names = head
    check_names(head)
    if kind == TAG:
        tagged = stack_values(values)
        if tagged.dtype == object:
            if len(set(map(_shape, values))) > 1:
                raise ValueError("the shapes differ")
            tagged = stack_values([snapshot(value) for value in values])
        labels = _common(list(map(labels_of, values))) if may_have_labels(values, tagged.ndim - 1) else None
        return Events(Site(kind, prefix, name, shape=tagged.shape[1:]), ids, values=tagged, labels=labels)
    if kind == FACTOR:
        log_weights = np.array(values, dtype=np.float64)
        if log_weights.ndim > 1:
            raise ValueError("the log weight must be one number, so sum it")
        return Events(Site(kind, prefix), ids, values=log_weights)
    if kind in (LOOP, TRY):
        return Events(Site(kind, prefix), ids, values=np.array(values))
    if kind == COVARIATE and family is None:
        return Events(Site(kind, prefix, name), ids, sources=object_array(values))
    prior = family.stack(names, params)
    site = Site.of(kind, prefix, name or None, bool(control), prior)
    labels = _common(labels_by_row(site, prior, params)) if site.shape else None
    if kind == SAMPLE:
        return Events(site, ids, prior, proposals=object_array(values) if any(values) else None, labels=labels)
    return Events(site, ids, prior, written_data(site, values, labels), labels=labels)


def _common(by_row: list[Labels | None] | None) -> Labels | None:
    """The labels that all rows have. Raises `_LabelsDiffer` unless they are the same."""
    if by_row and by_row.count(by_row[0]) < len(by_row):
        raise _LabelsDiffer(by_row)
    return by_row[0] if by_row else None


def written_data(site: Site, values: Sequence[Any], labels: Labels | None) -> Array | None:
    """Stack the values written into `observe` statements, with NaN for a row that has none. None if no row has one.

    A value with labels is put in the order of its distribution's `labels`.
    """
    kinds = set(map(type, values))
    if kinds == {type(None)}:
        return None
    if kinds <= PLAIN_NUMBERS and not site.shape and np.isfinite(data := np.array(values, dtype=np.float64)).all():
        return data
    # Most often every execution passes the same object, so each object is converted once.
    data_by_id: dict[int, Array] = {id(None): np.full(site.shape, np.nan)}
    for value in values:
        if id(value) not in data_by_id:
            if isinstance(value, str):
                raise ObservationError(
                    f"The second argument of observe is its datum. For a name, write name={value!r}."
                )
            data = data_by_id[id(value)] = aligned_data(site, value, labels)
            if not site.allows_nan:
                require_defined(site.label, data)
            check_written_shape(site, data.shape)
    return np.stack([data_by_id[id(value)] for value in values])


def aligned_data(site: Site, value: Any, labels: Labels | None) -> Array:
    """As `as_data`, for a value that is written into an `observe` whose distribution has these labels."""
    if labels is None and not isinstance(value, Mapping):
        return as_data(site.label, value)
    observed = ObservedValues(site.label, value).aligned(labels, whole=True)
    observed.require_aligned()
    # Text and values of several shapes cannot be written here, which `as_data` reports.
    is_plain = observed.text is None and observed.signs is None
    return observed.whole if is_plain and observed.whole is not None else as_data(site.label, value)


def check_written_shape(site: Site, shape: Shape) -> None:
    """Raise unless a value written into an `observe` has the shape of its distribution."""
    if shape != site.shape:
        raise ObservationError(
            f"The value at {site} has shape {shape}, and its distribution has shape {site.shape}. "
            "Data are never broadcast: give the distribution's parameters the shape of the data."
        )


def _group_indices(keys: Sequence[Hashable]) -> list[list[int]]:
    """The indices of each distinct key, in the order of first appearance."""
    groups: dict[Hashable, list[int]] = {}
    for row, key in enumerate(keys):
        groups.setdefault(key, []).append(row)
    return list(groups.values())


def _shape(value: Any) -> Hashable:
    """The shape of a numeric value, or None for any other value."""
    if type(value) in PLAIN_NUMBERS:
        return ()
    stacked = stack_values([value])
    return None if stacked.dtype == object else stacked.shape[1:]
