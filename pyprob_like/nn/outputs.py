"""Turn the values under one observed name into features."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.nn.scaling import Magnitude, Scaling
from pyprob_like.traces import Column, Observations
from pyprob_like.traces.columns import earlier

#: The features of an element: its value on two scales, that it is missing, and that it was emitted.
CHANNELS = 4
#: An axis of this length may be one of space or time.
LONG_AXIS = 8
#: The pixels of an image share one scaling, unless some spread this many times more than others.
_MIXED_UNITS = 100
_NUMBERS_FOR_SCALING = 2**21


class Hiding:
    """Hides up to half of the values in a fifth of the training traces, so that the network can do with gaps."""

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self._rng, self._rates = rng, 0.5 * rng.random(size) * (rng.random(size) < 0.2)

    def apply(self, values: Array) -> None:
        """To shape (traces, items, ...). Half of those traces lose single elements, and the others whole items."""
        rows = np.flatnonzero(self._rates)
        chances = self._rng.random((len(rows), values.shape[1], values[0, 0].size))
        chances[::2] = chances[::2, :, :1] if values.shape[1] > 1 else chances[::2]
        hidden = (chances < self._rates[rows, None, None]).reshape(len(rows), *values.shape[1:])
        values[rows] = np.where(hidden, np.nan, values[rows])


@dataclass(frozen=True)
class Output:
    """An observed name as the first traces showed it: a sequence of items, each an array.

    An item is one value, or one row if the value is `unrolled`. What exceeds `shape` is cut off, for the network only.
    """

    name: str
    #: The most axes that one value had, the largest item, and the most items that one trace had.
    rank: int
    shape: Shape
    length: int
    unrolled: bool
    #: Whether traces differed in their number of items.
    varies: bool
    #: Whether it is one array, with about as many rows as some loop of draws has turns.
    follows_loop: bool
    scaling: Scaling
    magnitude: Magnitude

    @classmethod
    def fit(cls, name: str, columns: Sequence[Column], traces: int, is_set: bool, loops: Collection[int]) -> Self:
        """`loops` are the most turns that each draw had."""
        rank = max(column.values.ndim - 1 for column in columns)
        arrays = [_with_rank(column.values, rank) for column in columns]
        shape = tuple(max(array.shape[axis] for array in arrays) for axis in range(1, rank + 1))
        turns = np.bincount(np.concatenate([column.traces for column in columns]), minlength=traces)
        length, varies = int(turns.max()), bool(np.ptp(turns) and turns.max() > 1)
        one_array = length == 1 and rank > 0
        follows_loop = one_array and shape[0] > 2 and any(abs(most - shape[0]) <= 1 for most in loops)
        if unrolled := one_array and ((varies := len({array.shape[1] for array in arrays}) > 1) or is_set):
            arrays, length, shape = [array.reshape(-1, *array.shape[2:]) for array in arrays], shape[0], shape[1:]
        stride = math.ceil(sum(map(len, arrays)) / max(64, _NUMBERS_FOR_SCALING // math.prod(shape)))
        rows = np.concatenate([_fitted(array[::stride], shape) for array in arrays])
        return cls(name, rank, shape, length, unrolled, varies, follows_loop, _scaling(rows), Magnitude.fit(rows))

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Self:
        return cls(**tree | {"scaling": Scaling(**tree["scaling"]), "magnitude": Magnitude(**tree["magnitude"])})

    @property
    def size(self) -> int:
        """Elements of one item."""
        return math.prod(self.shape)

    def of_traces(self, size: int, columns: Sequence[Column], hide: Hiding | None) -> Array:
        """Features of shape (traces, items, *shape, CHANNELS)."""
        turns = earlier(columns, columns)
        return self._features(size, [(c.traces, t, c.values) for c, t in zip(columns, turns, strict=True)], hide)

    def of_observations(self, observations: Observations) -> Array:
        """The same, for one trace that has these data."""
        datum = observations.get(self.name)
        blank = np.full((self.length, *self.shape) if self.unrolled else self.shape, np.nan)
        values = [None] * (1 if self.unrolled else self.length) if datum is None else datum.sequence(self.rank)
        given = [blank if value is None else np.asarray(value) for value in values]
        return self._features(1, [(np.zeros(1, int), np.array([turn]), own[None]) for turn, own in enumerate(given)])

    def _features(self, size: int, groups: list[tuple[Array, Array, Array]], hide: Hiding | None = None) -> Array:
        """From groups of values, each with its traces and its turns."""
        groups = [(traces, turns, _with_rank(values, self.rank)) for traces, turns, values in groups]
        if self.unrolled:
            groups = [(traces[:, None], np.arange(values.shape[1]), values) for traces, _, values in groups]
        length = max([self.length, *(1 + turns.max(initial=0) for _, turns, _ in groups)])
        table = np.full((size, length, *self.shape), np.nan)
        features = np.zeros((*table.shape, CHANNELS), dtype=np.float32)
        for traces, turns, values in groups:
            cut = _overlap(values.shape[1 + self.unrolled :], self.shape)
            table[traces, turns, *cut], features[traces, turns, *cut, 3] = values[..., *cut], 1
        if hide is not None:
            hide.apply(table)
        features[..., 0], features[..., 1] = self.scaling(table), self.magnitude(table)
        features[..., 2] = np.isnan(table) * features[..., 3]
        return features


def _scaling(rows: Array) -> Scaling:
    own = Scaling.fit(rows)
    low, high = np.quantile(own.scale, [0.05, 0.95])
    is_image = sum(length >= LONG_AXIS for length in rows.shape[1:]) > 1
    return Scaling.fit(rows.reshape(-1, 1)) if is_image and high < _MIXED_UNITS * low else own


def _with_rank(values: Array, rank: int) -> Array:
    """Shape (n, ...) with `rank` more axes."""
    shape = (*values.shape[1:], *[1] * rank)[:rank]
    return values.reshape(len(values), -1)[:, : math.prod(shape)].reshape(len(values), *shape)


def _overlap(shape: Shape, other: Shape) -> list[Any]:
    return [slice(min(pair)) for pair in zip(shape, other, strict=True)]


def _fitted(values: Array, shape: Shape) -> Array:
    """Shape (n, *shape), padded with NaN."""
    rows = np.full((len(values), *shape), np.nan)
    rows[:, *_overlap(values.shape[1:], shape)] = values
    return rows
