"""Which elements of an array can share an axis: a series can, and summaries in different units cannot.

Nothing declares units, so the draws decide. An array is split only if one axis would hide the spread of an element,
and its elements do not change gradually, as those of a curve do even when it spans orders of magnitude.
"""

from typing import NamedTuple

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.plots.sheet import quantiles
from pyprob_like.traces.labels import Subscripts, element_label

#: An axis with more elements is always a series.
MOST_SPLIT = 36
#: Along an axis with more elements, only uneven spreads tell of different units, and uneven values do not.
_SHORT = 12
#: An interval that takes up a smaller share of an axis is hard to read.
_LEAST_SHARE = 0.1
#: Sizes are uneven if neighbours typically differ by the first factor, or if their ratio often changes by the second.
_STEP, _BEND, _OFTEN = 8, 10, 0.15


class Part(NamedTuple):
    """Elements of an array that share a scale."""

    #: Such as "y", "y[3]" or "y[:, 1]".
    label: str
    #: The index of those elements in one value of the array.
    where: tuple[int | slice, ...]
    #: The label of each of those elements, if they lie along one axis and that has labels.
    ticks: tuple[str, ...] | None = None


def split_by_scale(name: str, draws: Array, weights: Array, repeated: bool, subscripts: Subscripts = ()) -> list[Part]:
    """Split draws of shape (n, ...) along each axis whose elements look to be in different units.

    If the name is `repeated`, its first axis counts the times that a statement was reached, and so is a series.
    """
    shape = draws.shape[1:]
    split = [
        not (repeated and axis == 0) and 1 < length <= MOST_SPLIT and _has_mixed_units(draws, weights, axis + 1)
        for axis, length in enumerate(shape)
    ]
    by_axis = ((None,) * len(shape) + subscripts)[len(subscripts) :]
    along = [axis for axis, length in enumerate(shape) if length > 1 and not split[axis]]
    parts, ticks = [], by_axis[along[0]] if len(along) == 1 else None
    for index in np.ndindex(*np.where(split, shape, 1).astype(int)):
        where = tuple(place if is_split else slice(None) for place, is_split in zip(index, split, strict=True))
        parts.append(Part(element_label(name, where, subscripts) if any(split) else name, where, ticks))
    return parts


def _has_mixed_units(draws: Array, weights: Array, axis: int) -> bool:
    """Whether the elements along one axis, pooled over the other axes, need scales of their own."""
    # A large array needs few of its draws for this.
    rows = np.argsort(-weights, kind="stable")[: max(100, 1_000_000 // draws[0].size)]
    pooled = np.moveaxis(draws[rows], axis, 0).reshape(draws.shape[axis], -1)
    pooled_weights = np.repeat(weights[rows], pooled.shape[1] // len(rows))
    table = np.array([quantiles(values, pooled_weights, [0.05, 0.5, 0.95]) for values in pooled])
    low, median, high = table[np.isfinite(table[:, 1])].T
    spreads = high - low
    if not spreads.any():
        return False
    span = high.max() - low.min()
    if spreads[spreads > 0].min() >= _LEAST_SHARE * span:
        return False
    # Where a gentle curve crosses zero, its size changes by any factor.
    is_gentle = len(median) > 2 and np.abs(np.diff(median, 2)).max() < span / 2
    return _is_uneven(spreads) or (len(median) <= _SHORT and not is_gentle and _is_uneven(np.maximum(-low, high)))


def _is_uneven(sizes: Array) -> bool:
    """Whether a sequence of sizes jumps about on a logarithmic scale. Zeros are left out."""
    steps = np.diff(np.log(sizes[sizes > 0]))
    if len(steps) and np.median(np.abs(steps)) > np.log(_STEP):
        return True
    return len(steps) > 1 and bool(np.mean(np.abs(np.diff(steps)) > np.log(_BEND)) > _OFTEN)
