"""The labels that pandas, xarray and mappings give to the axes of a value, and how two labelled values are paired.

Arrays never carry labels here. Those of a distribution's parameters travel beside its events and its column, and those
of data beside the data. Where the two meet, the data are rearranged into the simulator's order, which is the order of
every array that the package returns. Neither library is imported.

An integer index with no name may be nothing but row numbers, as pandas gives by default and filtering leaves behind. So
it may differ freely from the other side's labels, and counts only if the other side has the same numbers.
"""

import datetime
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache, reduce
from itertools import chain, pairwise
from typing import Any, Final, NamedTuple, TypeAlias

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.distributions import Distribution, Mixture
from pyprob_like.distributions.foreign import Foreign
from pyprob_like.errors import SimulatorError
from pyprob_like.text import listed

#: The kinds of axis, beside the ordinary one: an integer index with no name, and the keys of a mapping.
ROWS: Final = "rows"
KEYS: Final = "keys"
#: The kinds of an axis whose labels differ between values, and so are not kept. Either each had them sorted, or not.
SORTED: Final = "sorted"
UNSORTED: Final = "unsorted"

_BY_POSITION = "To pair them by position, give a list or to_numpy()."


class Axis(NamedTuple):
    """One axis of a value: its name, and a number or a text for each place along it. Either may be unknown."""

    name: str | None = None
    labels: tuple[Any, ...] | None = None
    kind: str = ""

    @property
    def texts(self) -> list[str]:
        """The labels as they are compared and shown, so that 1, 1.0 and "1" are one label."""
        return list(map(str, self.labels or ()))

    @property
    def varies(self) -> bool:
        return self.kind in (SORTED, UNSORTED)

    @property
    def has_true_labels(self) -> bool:
        """Whether it has labels that cannot be mere row numbers."""
        return self.labels is not None and self.kind != ROWS

    @property
    def is_sorted(self) -> bool:
        if self.labels is None:
            return self.kind == SORTED
        return all(isinstance(a, str) == isinstance(b, str) and a <= b for a, b in pairwise(self.labels))

    def reorders(self, other: "Axis") -> bool:
        """Whether the two have the same labels in different orders."""
        return (ours := self.texts) != (theirs := other.texts) and sorted(ours) == sorted(theirs)


#: An `Axis` for each axis of a value.
Labels: TypeAlias = tuple[Axis, ...]
#: For each of the last axes of an array, the text to show in place of each index, or None to show the index.
Subscripts: TypeAlias = tuple[tuple[str, ...] | None, ...]


# Reading labels.


def labels_of(value: Any) -> Labels | None:
    """The labels of a Series, a DataFrame, a DataArray or a list of those. None if the value has none."""
    if isinstance(value, list | tuple):
        first = next((part for part in value if part is not None), None)
        if labels_of(first) is None and not any(map(_is_labelled, set(map(type, value)))):
            return None
        return (Axis(), *(merged_labels(map(labels_of, value)) or ()))
    if not _is_labelled(type(value)):
        return None
    if hasattr(type(value), "iloc"):
        return tuple(_axis(index.name, index) for index in value.axes)
    indexes = value.indexes
    # xarray calls a dimension "dim_0" if the user has not named it.
    names = [None if re.fullmatch(r"dim_\d+", str(dim)) else str(dim) for dim in value.dims]
    pairs = zip(names, value.dims, strict=True)
    return tuple(_axis(name, indexes[dim]) if dim in indexes else Axis(name) for name, dim in pairs) or None


def split_mappings(value: Any) -> tuple[Any, Labels | None]:
    """Replace a mapping, and any inside it, with the list of its values. Return the labels of the result too.

    Raises a `ValueError` if the values of a mapping have different labels.
    """
    if not isinstance(value, Mapping):
        return value, labels_of(value)
    parts = list(value.values())
    if keys := next((part.keys() for part in parts if isinstance(part, Mapping)), None):
        parts = [{key: p[key] for key in keys} if isinstance(p, Mapping) and p.keys() == keys else p for p in parts]
    pairs = list(map(split_mappings, parts))
    inner = merged_labels(labels for _, labels in pairs) or ()
    if any(axis.varies for axis in inner):
        raise ValueError("its parts have different labels")
    return [part for part, _ in pairs], (Axis(None, tuple(map(_plain_label, value)), KEYS), *inner)


def may_have_labels(values: Iterable[Any], rank: int) -> bool:
    """Whether any of many values with up to `rank` axes could have labels. This is cheap enough for every round."""
    if not rank or "pandas" not in sys.modules:  # xarray imports pandas.
        return False
    values = list(values)
    kinds = set(map(type, values))
    if any(map(_is_labelled, kinds)):
        return True
    if rank == 1 or kinds.isdisjoint((list, tuple)):
        return False
    return may_have_labels(chain.from_iterable(value for value in values if type(value) in (list, tuple)), rank - 1)


def labels_of_parameters(
    statement: object, prior: Distribution, shape: Shape, by_parameter: Sequence[Labels | None]
) -> Labels | None:
    """The labels that the parameters of a distribution give to its values, which have this `shape`.

    Parameters are paired by position, so this raises a `SimulatorError` if their labels would pair them otherwise.
    """
    if isinstance(prior, Foreign) or not any(by_parameter):
        return None
    axes, sources = [Axis()] * len(shape), [""] * len(shape)
    for position, (name, labels) in enumerate(zip(prior.names, by_parameter, strict=False)):
        rank = prior.constraints[name].rank
        if not labels or len(labels) < rank:
            continue
        earlier, end, leading = list(axes), len(shape) - prior.event_axes, len(labels) - rank
        # A parameter's own axes run along the value only if that is a vector. A mixture's weights never do.
        is_along_value = prior.event_axes and not (position == 0 and isinstance(prior, Mixture))
        for place, axis in zip([*range(end - leading, end), *[end] * (rank * is_along_value)], labels, strict=False):
            if place < 0 or (axis.labels is not None and len(axis.labels) != shape[place]):
                continue
            other = _matching_axis(axis, earlier, place) if place < end else place
            order, problem = _order(axes[place], axis)
            if other not in (None, place) or order is not None or problem:
                raise SimulatorError(
                    f"At {statement}, the parameters {sources[place if other is None else other]} and {name} would be "
                    "paired by position, against their labels. Put them in one order, with reindex_like or "
                    "xarray.broadcast, or give one as to_numpy() if the positions are right."
                )
            if axis.has_true_labels or not axes[place].labels:
                axes[place] = axis._replace(name=axis.name or axes[place].name)
                sources[place] = name
    return tuple(axes) if any(sources) else None


def labels_by_row(statement: object, prior: Distribution, rows: Sequence[Sequence[Any]]) -> list[Labels | None] | None:
    """The labels of each row of a batch of distributions, from its parameters as given. None if no row can have any."""
    shape = prior.shape[1:]
    if not may_have_labels(chain.from_iterable(rows), len(shape)):
        return None
    keys = [tuple(map(labels_of, row)) for row in rows]
    distinct = {key: labels_of_parameters(statement, prior, shape, key) for key in set(keys)}
    return [distinct[key] for key in keys]


def _is_labelled(kind: type) -> bool:
    return hasattr(kind, "iloc") or (hasattr(kind, "dims") and hasattr(kind, "indexes"))


def _axis(name: Any, index: Any) -> Axis:
    """The axis of a pandas index. Executions make equal indexes again and again, so conversions are remembered."""
    values = np.asarray(index)
    content = tuple(values) if values.dtype == object else values.tobytes()
    return _converted_axis(None if name is None else str(name), values.dtype.str, content)


@lru_cache(maxsize=256)
def _converted_axis(name: str | None, dtype: str, content: Any) -> Axis:
    values = np.frombuffer(content, dtype) if isinstance(content, bytes) else content
    is_numbered = name is None and all(map(_is_integer, values))
    return Axis(name, tuple(map(_plain_label, values)), ROWS if is_numbered else "")


def _is_integer(label: Any) -> bool:
    return isinstance(label, int | np.integer) and not isinstance(label, bool | np.timedelta64)


def _plain_label(label: Any) -> int | float | str:
    """A label as a number or as text. A float is rounded, so that 0.1 + 0.2 is 0.3, and a date is in ISO form."""
    if isinstance(label, float | np.floating):
        number = float(f"{float(str(label)):.13g}")
        return str(number) if not np.isfinite(number) else int(number) if number.is_integer() else number
    if _is_integer(label):
        return int(label)
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = label.astype(f"{label.dtype.char}8[us]").item()
    if isinstance(label, datetime.date):
        return label.isoformat().removesuffix("T00:00:00")
    return ", ".join(str(_plain_label(level)) for level in label) if isinstance(label, tuple) else str(label)


def labels_from_tree(tree: Any) -> Any:
    """Rebuild `Labels`, or a list of them, from the plain tuples that a file has. None stays so."""
    if isinstance(tree, list):
        return list(map(labels_from_tree, tree))
    return None if tree is None else tuple(Axis(*axis) for axis in tree)


# The labels of many values.


def merged_labels(several: Iterable[Labels | None]) -> Labels | None:
    """What the labels of several values have in common. Values that have none are passed over."""
    distinct = list(dict.fromkeys(labels for labels in several if labels is not None))
    if len(set(map(len, distinct))) != 1:
        return None
    return tuple(reduce(_merged_axis, axes) for axes in zip(*distinct, strict=True))


def merge_labels_by_name(labels: dict[str, Labels], more: Iterable[tuple[str, Labels | None]]) -> dict[str, Labels]:
    """Bring the labels of each name up to date with those of more values, in place, and return them."""
    for name, added in more:
        if added is not None and labels.get(name) != added:
            labels[name] = merged_labels([labels.get(name), added]) or ()
    return labels


def _merged_axis(first: Axis, second: Axis) -> Axis:
    if Axis() in (first, second):
        return second if first == Axis() else first
    name = first.name if first.name == second.name else None
    if (first.labels, first.kind) == (second.labels, second.kind) and (name or first.labels or first.kind):
        return first._replace(name=name)
    if first.kind == second.kind == ROWS:
        return Axis(kind=ROWS)
    return Axis(name, kind=SORTED if first.is_sorted and second.is_sorted else UNSORTED)


# Pairing data with the simulator's values.


class Alignment(NamedTuple):
    """How to rearrange an array into the order of other labels. Call it on the array."""

    #: The array's axes in their new order, and then for each the places to take, or None to leave them.
    axes: tuple[int, ...]
    orders: tuple[list[int] | None, ...]
    #: The array's labels after that.
    labels: Labels
    #: Why the result cannot be trusted, as words that follow the array's name. Empty if it can.
    problem: str

    @classmethod
    def of(cls, wanted: Labels | None, given: Labels, whole: bool = False) -> "Alignment":
        """Pair the axes of data with those of a simulator's value. Any further axes of the data come first.

        Axes of different lengths are left to the checks of shapes, unless the labels must match as a `whole`.
        """
        if not wanted or len(wanted) > len(given):
            wanted = ()
        padded, axes = (Axis(),) * (len(given) - len(wanted)) + wanted, _paired_axes(wanted, given)
        orders, labels, problems = [], [], []
        for ours, theirs in zip(padded, (given[axis] for axis in axes), strict=True):
            order, problem = _order(ours, theirs, whole)
            orders.append(order)
            problems.append(problem)
            labels.append(theirs if order is None else theirs._replace(labels=ours.labels))
        return cls(axes, tuple(orders), tuple(labels), next(filter(None, problems), ""))

    @property
    def changes_nothing(self) -> bool:
        return self.axes == tuple(sorted(self.axes)) and not any(self.orders)

    def __call__(self, array: Array) -> Array:
        array = array.transpose(self.axes)
        for axis, order in enumerate(self.orders):
            array = array if order is None else array.take(order, axis)
        return array


def padded_labels(labels: Labels, rank: int) -> Labels:
    """Labels with a plain axis added at the end for each that they lack, as those of a mapping of lists do."""
    return labels + (Axis(),) * (rank - len(labels))


def _paired_axes(wanted: Labels, given: Labels) -> tuple[int, ...]:
    """The axes of the data in the simulator's order: by name, else by their labels, and else as they come."""
    extra = len(given) - len(wanted)
    places: list[int | None] = [None] * len(given)
    for place, axis in sorted(enumerate(wanted, extra), key=lambda pair: pair[1].name is None):
        free = [Axis() if index in places else candidate for index, candidate in enumerate(given)]
        places[place] = _matching_axis(axis, free, place)
    rest = iter(index for index in range(len(given)) if index not in places)
    return tuple(next(rest) if index is None else index for index in places)


def _matching_axis(axis: Axis, candidates: Sequence[Axis], place: int) -> int | None:
    """The candidate that has the name of this axis, or else its labels. That at `place` goes before the others."""
    indices = sorted(range(len(candidates)), key=lambda index: index != place)
    matches = [index for index in indices if axis.name and candidates[index].name == axis.name]
    if not matches and axis.has_true_labels:
        alike = ((index, set(axis.texts) & set(candidates[index].texts)) for index in indices)
        overlaps = {index: len(shared) for index, shared in alike if shared and candidates[index].has_true_labels}
        matches = [index for index in overlaps if overlaps[index] == max(overlaps.values())]
    return matches[0] if matches else None


def _order(wanted: Axis, given: Axis, whole: bool = False) -> tuple[list[int] | None, str]:
    """The places of `given` in the order of `wanted`, or None if they stay; and any `Alignment.problem`."""
    if wanted.varies or given.varies:
        sides = (wanted, given)
        if all(side.is_sorted for side in sides) or not all(side.has_true_labels or side.varies for side in sides):
            return None, ""
        return None, (
            f"has labels that cannot be matched, since {'those in the simulator' if wanted.varies else 'they'} "
            f"differ from one value to the next. Give all the same labels in one order, with reindex. {_BY_POSITION}"
        )
    if wanted.labels is None or given.labels is None:
        if given.kind != KEYS:
            return None, ""
        return None, "is a mapping, and the simulator has no labels to match its keys with. Give a list, in its order."
    ours, theirs = wanted.texts, given.texts
    if ours == theirs:
        return None, ""
    place_of = {text: place for place, text in enumerate(theirs)}
    if wanted.reorders(given):
        if len(place_of) < len(theirs):
            repeated = next(text for place, text in enumerate(theirs) if place_of[text] != place)
            return None, f"has the label {repeated!r} more than once, and not in the simulator's order. {_BY_POSITION}"
        if given.kind != KEYS and (_is_default(wanted) or _is_default(given)):
            return None, (
                "has the simulator's row numbers in another order, which may or may not be meant. To pair them by "
                f"number, use sort_index() on both. {_BY_POSITION}"
            )
        return [place_of[text] for text in ours], ""
    if len(ours) != len(theirs) and not whole:
        return None, ""
    if given.kind != KEYS and ROWS in (wanted.kind, given.kind):
        are_shuffled = not (wanted.is_sorted and given.is_sorted) and not place_of.keys().isdisjoint(ours)
        if _is_default(wanted) or _is_default(given) or not are_shuffled:
            return None, ""
    lacking, excess = [text for text in ours if text not in place_of], sorted(place_of.keys() - set(ours))
    parts = [f"lacks {listed(map(repr, lacking), 6)}"] * bool(lacking)
    parts += [f"has {listed(map(repr, excess), 6)} in excess"] * bool(excess)
    return None, (
        f"has other labels than the simulator: it {' and '.join(parts) or 'repeats them differently'}. Give it the "
        f"same labels, with None for a value that is missing. {_BY_POSITION}"
    )


def _is_default(axis: Axis) -> bool:
    return axis.kind == ROWS and axis.labels == tuple(range(len(axis.labels or ())))


# Showing labels.


def subscripts_of(labels: Labels) -> Subscripts:
    """The texts by which to show the elements of a value. An axis keeps its indices unless its labels tell them apart.

    An index always means a position, so a label that could be taken for one is written as in "subject=1".
    """
    subscripts: list[tuple[str, ...] | None] = []
    for axis in labels:
        texts, indices = axis.texts, list(map(str, range(len(axis.texts))))
        if texts != indices and not set(texts).isdisjoint(indices):
            texts = [f"{axis.name or 'label'}={text}" for text in texts]
        if any(", " in text for text in texts) and len(labels) > 1:
            texts = list(map(repr, texts))
        subscripts.append(tuple(texts) if axis.has_true_labels and len(set(texts)) == len(texts) else None)
    return tuple(subscripts)


def element_label(name: str, index: Sequence[int | slice], subscripts: Subscripts = ()) -> str:
    """Label a part of an array, as in "x[0, 2]", "x[:, 2]" or "x[north]". With an empty index that is the name."""
    by_axis = ((None,) * len(index) + subscripts)[len(subscripts) :]
    texts = [
        ":" if isinstance(place, slice) else axis[place] if axis and place < len(axis) else str(place)
        for place, axis in zip(index, by_axis, strict=True)
    ]
    return f"{name}[{', '.join(texts)}]" if texts else name
