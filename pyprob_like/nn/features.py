"""Turn observed values into the features that a network reads.

Values come in any unit and size, with gaps, and in numbers that differ between traces. An `OutputSpec` is fitted to
each observed name from the first traces, and is then frozen. It lays the values out as a sequence of items of one
shape, and gives each element `CHANNELS` features. Covariates are read in the same way, with categories made one-hot.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
from torch import Tensor

from pyprob_like.arrays import Array, Shape
from pyprob_like.traces import COVARIATE, Column, Observations, Site
from pyprob_like.traces.columns import count_earlier
from pyprob_like.traces.observations import UNDEFINED, nan_to_undefined

#: The features of an element: its value by `Scaling` and by `LogScaling`, that it is missing, and that it was emitted.
#: An undefined element has -1 in the channel MISSING, and like a missing one has 0 for its value.
CHANNELS = 4
SCALED, LOG_SCALED, MISSING, EMITTED = range(CHANNELS)
#: An axis of at least this length may be one of space or time.
LONG_AXIS = 8
#: No scaled value is larger in size.
_LARGEST_INPUT = 12.0
#: Stands for an undefined value where scaled values are read without the other channels.
SCALED_UNDEFINED = -(_LARGEST_INPUT + 1)
#: The pixels of an image share one scaling, unless some spread this many times more than others.
_MIXED_UNITS = 100
#: A scaling is fitted to about this many numbers at most.
_NUMBERS_FOR_SCALING = 2**21
#: So many categories of a covariate are told apart.
_MOST_CATEGORIES = 32

ArrayOrTensor = TypeVar("ArrayOrTensor", Array, Tensor)


@dataclass(frozen=True)
class Scaling:
    """Standardises each feature: linearly across the bulk of its values, and logarithmically beyond."""

    center: Array
    scale: Array

    @classmethod
    def fit(cls, values: Array) -> Self:
        """Fit to rows of shape (n, features), by order statistics so that outliers have no say."""
        finite = np.isfinite(values)
        values = np.where(finite | ~finite.any(axis=0), np.where(finite, values, 0.0), np.nan)
        quantile = np.quantile if finite.all() else np.nanquantile
        with np.errstate(all="ignore"):
            lowest, low, lower, center, upper, high, highest = quantile(
                values, [0, 0.025, 0.25, 0.5, 0.75, 0.975, 1], axis=0, method="nearest"
            )
            # For a feature that is mostly one value, look further out until there is a spread.
            spreads = [(upper - lower) / 1.35, (high - low) / 2, (highest - lowest) / 2, np.abs(center)]
            floor = 1e-12 * np.abs(center)
            return cls(center, np.select([(s > floor) & np.isfinite(s) for s in spreads], spreads, default=1.0))

    @classmethod
    def fit_some(cls, values: Array) -> Self:
        """As `fit`, to a sample of the rows if there are very many."""
        if values.size > _NUMBERS_FOR_SCALING:
            values = values[
                np.random.default_rng(0).integers(len(values), size=_NUMBERS_FOR_SCALING // values.shape[1])
            ]
        return cls.fit(values)

    def __getitem__(self, index: Array | slice | int) -> "Scaling":
        return Scaling(self.center[index], self.scale[index])

    def __call__(self, values: Array) -> Array:
        """The scaled values, as finite float32 of the same shape. NaN becomes 0."""
        with np.errstate(all="ignore"):
            return _bounded(2 * np.arcsinh(((values - self.center) / (2 * self.scale)).astype(np.float32)))

    def invert(self, scaled: Array) -> Array:
        """The values that have these scaled ones."""
        return self.center + 2 * self.scale * np.sinh(np.clip(scaled, -_LARGEST_INPUT, _LARGEST_INPUT) / 2)


@dataclass(frozen=True)
class LogScaling:
    """A standardised signed logarithm, which tells 1 from 3 as well as 100 from 300 when both are common."""

    #: Below this size, values count as zero.
    unit: float
    center: float
    scale: float

    @classmethod
    def fit(cls, values: Array) -> Self:
        """Fit one scaling to all the values, whatever their shape."""
        finite = values[np.isfinite(values)]
        sizes = np.abs(finite[finite != 0])
        if not sizes.size:
            return cls(1.0, 0.0, 1.0)
        unit = float(np.quantile(sizes, 0.1, method="nearest"))
        with np.errstate(over="ignore"):
            low, high = np.clip(np.quantile(finite, [0.05, 0.95], method="nearest") / unit, -1e300, 1e300)
        low, high = math.asinh(low), math.asinh(high)
        return cls(unit, (low + high) / 2, (high - low) / 3 or 1.0)

    def __call__(self, values: Array) -> Array:
        """The scaled values, as finite float32 of the same shape. NaN becomes 0."""
        with np.errstate(all="ignore"):
            return _bounded(((np.arcsinh(values / self.unit) - self.center) / self.scale).astype(np.float32))


def _bounded(features: Array) -> Array:
    features[np.isnan(features)] = 0.0
    return np.minimum(np.maximum(features, -_LARGEST_INPUT), _LARGEST_INPUT)


class RandomMasking:
    """Hides up to half of the values in a fifth of the training traces, so that the network can do with gaps."""

    def __init__(self, num_traces: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self._rates = 0.5 * rng.random(num_traces) * (rng.random(num_traces) < 0.2)

    def apply(self, values: Array) -> None:
        """Put NaN into `values`, of shape (traces, items, ...).

        Half of the masked traces lose single elements, and the others lose whole items.
        """
        rows = np.flatnonzero(self._rates)
        chances = self._rng.random((len(rows), values.shape[1], values[0, 0].size))
        chances[::2] = chances[::2, :, :1] if values.shape[1] > 1 else chances[::2]
        hidden = (chances < self._rates[rows, None, None]).reshape(len(rows), *values.shape[1:])
        values[rows] = np.where(hidden, np.nan, values[rows])

    def apply_by_group(self, values: Array, group_axes: Collection[int]) -> None:
        """Hide up to all values of each group, in half of the traces. Groups of unequal size come as such gaps."""
        rows = np.flatnonzero(self._rng.random(len(values)) < 0.5)
        shape = [len(rows), *(length if axis in group_axes else 1 for axis, length in enumerate(values.shape[1:]))]
        largest = np.minimum(1, self._rng.uniform(0.1, 1.5, (len(rows), *[1] * (values.ndim - 1))))
        hidden = self._rng.random((len(rows), *values.shape[1:]), dtype=np.float32) < largest * self._rng.random(shape)
        values[rows] = np.where(hidden, np.nan, values[rows])


@dataclass(frozen=True)
class OutputSpec:
    """The layout and scaling of one observed name, as the first traces showed it: a sequence of items, each an array.

    An item is one observed value, or one of its rows if the value is `unrolled`. What exceeds `shape` is cut off, for
    the network only. The names of the fields are keys in saved files.
    """

    name: str
    #: The most axes that one value had.
    rank: int
    #: The shape of the largest item.
    shape: Shape
    #: The most items that one trace had.
    length: int
    #: Whether it is one array whose rows are the items, because their number varies or they form a set.
    unrolled: bool
    #: Whether traces differed in their number of items.
    varies: bool
    #: Whether it is one array, with about as many rows as some loop of draws has iterations.
    follows_loop: bool
    scaling: Scaling
    magnitude: LogScaling
    is_covariate: bool = False
    #: A covariate's categories. Its values are made one-hot along a last axis, which `rank` and `shape` include.
    categories: tuple[Any, ...] = ()
    #: The least and the greatest value of a covariate that is a number.
    bounds: tuple[float, float] | None = None

    @classmethod
    def fit(cls, by_site: Mapping[Site, Column], num_traces: int, is_set: bool, loop_lengths: Collection[int]) -> Self:
        """Fit to the columns of one name. `loop_lengths` has the most iterations that each latent site had."""
        site, columns = next(iter(by_site)), list(by_site.values())
        if site.kind != COVARIATE:
            return cls._fit_numbers(site.label, columns, num_traces, is_set, loop_lengths)
        values = np.concatenate([column.values.ravel() for column in columns])
        has_categories = values.dtype == object or 2 < site.categories <= _MOST_CATEGORIES
        categories = tuple(np.unique(values)[:_MOST_CATEGORIES].tolist()) if has_categories else ()
        columns = [replace(column, values=_one_hot(column.values, categories)) for column in columns]
        spec = cls._fit_numbers(site.label, columns, num_traces, is_set and site.shape != (), loop_lengths)
        bounds = None if categories else (float(values.min()), float(values.max()))
        return replace(spec, is_covariate=True, categories=categories, bounds=bounds)

    @classmethod
    def _fit_numbers(
        cls, name: str, columns: Sequence[Column], num_traces: int, is_set: bool, loop_lengths: Collection[int]
    ) -> Self:
        rank = max(column.values.ndim - 1 for column in columns)
        arrays = [_with_rank(column.values, rank) for column in columns]
        shape = tuple(max(array.shape[axis] for array in arrays) for axis in range(1, rank + 1))
        values_per_trace = np.bincount(np.concatenate([column.traces for column in columns]), minlength=num_traces)
        length = int(values_per_trace.max())
        is_one_array = length == 1 and rank > 0
        follows_loop = is_one_array and shape[0] > 2 and any(abs(loop - shape[0]) <= 1 for loop in loop_lengths)
        if is_one_array:
            varies = len({array.shape[1] for array in arrays}) > 1
        else:
            varies = bool(np.ptp(values_per_trace) and length > 1)
        unrolled = is_one_array and (varies or is_set)
        if unrolled:
            arrays = [array.reshape(-1, *array.shape[2:]) for array in arrays]
            length, shape = shape[0], shape[1:]
        stride = math.ceil(sum(map(len, arrays)) / max(64, _NUMBERS_FOR_SCALING // math.prod(shape)))
        rows = np.concatenate([_padded(array[::stride], shape) for array in arrays])
        return cls(name, rank, shape, length, unrolled, varies, follows_loop, _fit_scaling(rows), LogScaling.fit(rows))

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Self:
        return cls(**tree | {"scaling": Scaling(**tree["scaling"]), "magnitude": LogScaling(**tree["magnitude"])})

    @property
    def size(self) -> int:
        """The number of elements in one item."""
        return math.prod(self.shape)

    @property
    def has_items(self) -> bool:
        """Whether it is a sequence, and not one array of a fixed shape."""
        return self.unrolled or self.length > 1

    @property
    def dims(self) -> Shape:
        """The shape of all of a trace's values together, whether they come as one array or in a loop."""
        return (self.length, *self.shape) if self.has_items else self.shape

    def by_dims(self, table: ArrayOrTensor) -> ArrayOrTensor:
        """Turn shape (traces, items, *shape, ...) into (traces, *dims, ...)."""
        return table if self.has_items else table[:, 0]

    def padded_values(self, num_traces: int, columns: Sequence[Column]) -> Array:
        """Simulated values in their own units, of shape (traces, *dims), with NaN where there is no number."""
        table, _ = self._table(num_traces, self._groups_of(columns))
        return self.by_dims(np.where(table == UNDEFINED, np.nan, table))

    def trace_features(
        self, num_traces: int, columns: Sequence[Column], mask: Callable[[Array], None] | None = None
    ) -> Array:
        """The features of simulated values, of shape (traces, items, *shape, CHANNELS). `mask` may hide some first."""
        return self._features(num_traces, self._groups_of(columns), mask)

    def _groups_of(self, columns: Sequence[Column]) -> list[tuple[Array, Array, Array]]:
        return [
            (column.traces, positions, nan_to_undefined(_one_hot(column.values, self.categories)))
            for column, positions in zip(columns, count_earlier(columns, columns), strict=True)
        ]

    def data_features(self, observations: Observations) -> Array:
        """The features of real data, of shape (1, items, *shape, CHANNELS)."""
        observed = observations.get(self.name)
        if observed is not None and not self.categories:
            observed.require_numbers()
        whole = None if observed is None or self.unrolled or self.categories else observed.whole
        if whole is not None and whole.ndim == self.rank + 1 and whole.size and observed and observed.complete:
            return self._features(1, [(np.zeros(len(whole), int), np.arange(len(whole)), whole)], None)
        blank = np.full((self.length, *self.shape) if self.unrolled else self.shape, np.nan)
        values: list[Array | None] = [None] * (1 if self.unrolled else self.length)
        if observed is not None:
            values = observed.designs(self.rank - 1) if self.categories else observed.sequence(self.rank)
        arrays = [blank if value is None else _one_hot(np.asarray(value), self.categories) for value in values]
        groups = [(np.zeros(1, int), np.array([position]), array[None]) for position, array in enumerate(arrays)]
        return self._features(1, groups, None)

    def _table(self, num_traces: int, groups: list[tuple[Array, Array, Array]]) -> tuple[Array, Array]:
        """Lay out groups of values, each of which has every value's trace, its position there, and the values.

        Returns them in shape (traces, items, *shape), padded with NaN, and which elements of that were emitted.
        """
        groups = [(traces, positions, _with_rank(values, self.rank)) for traces, positions, values in groups]
        if self.unrolled:
            groups = [(traces[:, None], np.arange(values.shape[1]), values) for traces, _, values in groups]
        length = max([self.length, *(1 + positions.max(initial=0) for _, positions, _ in groups)])
        table = np.full((num_traces, length, *self.shape), np.nan)
        emitted = np.zeros(table.shape, dtype=bool)
        for traces, positions, values in groups:
            cut = _overlap(values.shape[1 + self.unrolled :], self.shape)
            table[traces, positions, *cut] = values[..., *cut]
            emitted[traces, positions, *cut] = True
        return table, emitted

    def _features(
        self, num_traces: int, groups: list[tuple[Array, Array, Array]], mask: Callable[[Array], None] | None
    ) -> Array:
        table, emitted = self._table(num_traces, groups)
        if mask is not None:
            mask(table)
        features = np.empty((*table.shape, CHANNELS), dtype=np.float32)
        features[..., EMITTED] = emitted
        features[..., SCALED] = self.scaling(table)
        features[..., LOG_SCALED] = self.magnitude(table)
        features[..., MISSING] = np.isnan(table) * features[..., EMITTED]
        if (undefined := table == UNDEFINED).any():
            features[undefined, :EMITTED] = 0, 0, -1
        return features


def _one_hot(values: Array, categories: tuple[Any, ...]) -> Array:
    """Add a last axis that marks each value's category. With no categories, the values stay as they are."""
    return (values[..., None] == np.array(categories, dtype=object)).astype(np.float64) if categories else values


def _fit_scaling(rows: Array) -> Scaling:
    """One scaling for all pixels of an image in one unit, and otherwise one for each element."""
    by_element = Scaling.fit(rows)
    low, high = np.quantile(by_element.scale, [0.05, 0.95])
    is_image = sum(length >= LONG_AXIS for length in rows.shape[1:]) > 1
    return Scaling.fit(rows.reshape(-1, 1)) if is_image and high < _MIXED_UNITS * low else by_element


def _with_rank(values: Array, rank: int) -> Array:
    """Add or drop trailing axes, so that exactly `rank` follow the first."""
    shape = (*values.shape[1:], *[1] * rank)[:rank]
    return values.reshape(len(values), -1)[:, : math.prod(shape)].reshape(len(values), *shape)


def _overlap(shape: Shape, other: Shape) -> list[Any]:
    """The slices that select the corner which both shapes have."""
    return [slice(min(pair)) for pair in zip(shape, other, strict=True)]


def _padded(values: Array, shape: Shape) -> Array:
    """Pad values with NaN to the shape (n, *shape)."""
    rows = np.full((len(values), *shape), np.nan)
    rows[:, *_overlap(values.shape[1:], shape)] = values
    return rows
