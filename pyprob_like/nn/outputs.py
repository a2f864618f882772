"""Turn the values under one observed name into features."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.nn.scaling import Magnitude, Scaling
from pyprob_like.traces import Column, Observations
from pyprob_like.traces.columns import earlier


class Hiding:
    """Hides up to half of the values in a fifth of the training traces, so that the network can do with gaps."""

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self._rng, self._rates = rng, 0.5 * rng.random((size, 1, 1)) * (rng.random((size, 1, 1)) < 0.2)

    def choose(self, shape: Shape) -> Array:
        return self._rng.random(shape) < self._rates


@dataclass(frozen=True)
class Output:
    """An observed name, as the first traces showed it. Larger values are cut to `size`; only the network sees that."""

    name: str
    #: The most axes and elements that one value had, and the most values that one trace had.
    rank: int
    size: int
    length: int
    scaling: Scaling
    magnitude: Magnitude

    @classmethod
    def fit(cls, name: str, columns: Sequence[Column]) -> Self:
        rank = max(column.values.ndim - 1 for column in columns)
        size = max(math.prod(column.values.shape[1:]) for column in columns)
        length = 1 + max(int(turns.max()) for turns in earlier(columns, columns))
        rows = np.concatenate([_flat(column.values, size) for column in columns])
        return cls(name, rank, size, length, Scaling.fit(rows), Magnitude.fit(rows))

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Self:
        return cls(**tree | {"scaling": Scaling(**tree["scaling"]), "magnitude": Magnitude(**tree["magnitude"])})

    @property
    def width(self) -> int:
        """Features of one value: two scales for each element, the share that is missing, and that it was emitted."""
        return 2 * self.size + 2

    def of_traces(self, size: int, columns: Sequence[Column], hide: Hiding | None) -> Array:
        """Features of shape (traces, values, width)."""
        turns = earlier(columns, columns)
        length = max([self.length, *(1 + turn.max() for turn in turns)])
        values, emitted = np.full((size, length, self.size), np.nan), np.zeros((size, length, 1), dtype=bool)
        for column, turn in zip(columns, turns, strict=True):
            values[column.traces, turn], emitted[column.traces, turn] = _flat(column.values, self.size), True
        if hide is not None:
            values[hide.choose(values.shape)] = np.nan
        return self._features(values, emitted)

    def of_observations(self, observations: Observations) -> Array:
        """The same, for one trace that has these data."""
        datum = observations.get(self.name)
        items = [None] * self.length if datum is None else datum.sequence(self.rank)
        values = np.full((1, max(self.length, len(items)), self.size), np.nan)
        for turn, item in enumerate(items):
            if item is not None:
                values[0, turn] = _flat(item[None], self.size)[0]
        return self._features(values, np.arange(values.shape[1])[None, :, None] < len(items))

    def _features(self, values: Array, emitted: Array) -> Array:
        missing = np.isnan(values).mean(axis=-1, keepdims=True) * emitted
        return np.concatenate([self.scaling(values), self.magnitude(values), missing, emitted], -1, dtype=np.float32)


def _flat(values: Array, size: int) -> Array:
    """Shape (n, size), cut or padded with NaN."""
    given = values.reshape(len(values), -1)[:, :size]
    rows = np.full((len(values), size), np.nan)
    rows[:, : given.shape[1]] = given
    return rows
