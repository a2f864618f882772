"""Outlines of the data that a network has learned from, by which it tells unusual ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.nn.outputs import Output

MOST_ROWS, _MOST_COLUMNS = 500, 128
#: Without the margin, one simulated observation in MOST_ROWS would be unusual. The floor is in standard deviations.
_MARGIN, _FLOOR = 1.5, 0.2


def outlines(outputs: Sequence[Output], features: dict[str, Array], size: int) -> Array:
    """Shape (size, columns): scaled values and their number, averaged in runs if there are many. NaN where missing."""
    parts = [np.zeros((size, 1))]
    for output in outputs:
        own = features[output.name]
        values = np.where(own[..., 2] > 0, np.nan, own[..., 0])[:, : output.length].reshape(size, -1)
        count = np.log1p(own[..., 3].reshape(size, -1).sum(axis=1, keepdims=True))
        parts += [values, np.where(np.isnan(values).all(axis=1, keepdims=True), np.nan, count)]
    table = np.concatenate(parts, axis=1)
    starts = np.unique(np.linspace(0, table.shape[1], _MOST_COLUMNS, endpoint=False).astype(int))
    sums, counts = (np.add.reduceat(own, starts, axis=1) for own in (np.nan_to_num(table), 1.0 - np.isnan(table)))
    enough = 2 * counts >= np.diff(starts, append=table.shape[1])
    return np.where(enough, sums / np.maximum(counts, 1), np.nan).astype(np.float16)


@dataclass(frozen=True)
class Familiar:
    """Data are unusual if their nearest row is much further off than any simulated row is from its own nearest."""

    simulated: Array
    #: Those that it was refined on.
    real: Array | None = None

    def with_real(self, rows: Array) -> Self:
        rows = np.nan_to_num(rows if self.real is None else np.concatenate([rows, self.real]))
        return replace(self, real=rows[:MOST_ROWS])

    def is_unusual(self, row: Array) -> bool:
        present = ~np.isnan(row)
        known = self.simulated if self.real is None else np.concatenate([self.simulated, self.real])
        nearest = np.linalg.norm(known[:, present].astype(np.float32) - row[present], axis=1).min()
        return bool(nearest > _FLOOR + _MARGIN * (self._reach if present.all() else self._reach_in(present)))

    @cached_property
    def _reach(self) -> float:
        return self._reach_in(slice(None))

    def _reach_in(self, columns: Array | slice) -> float:
        rows = self.simulated[:, columns].astype(np.float64)
        norms = (rows**2).sum(axis=1)
        squares = norms[:, None] + norms - 2 * rows @ rows.T
        np.fill_diagonal(squares, np.inf)
        return float(np.sqrt(squares.min(axis=1).max().clip(0)))
