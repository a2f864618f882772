"""Counts that belong to executions, and follow them through forks."""

import numpy as np

from pyprob_like.arrays import Array


class Counters:
    """For each key, a count for each execution. They share one array, so a fork is one copy however many keys."""

    def __init__(self, size: int) -> None:
        self._table = np.zeros((4, size), dtype=np.int32)
        self._rows: dict[str, int] = {}

    def __getitem__(self, key: str) -> Array:
        """Shape (size,). Writing to it changes the counts, until the next new key."""
        row = self._rows.setdefault(key, len(self._rows))
        if row == len(self._table):
            self._table = np.concatenate([self._table, np.zeros_like(self._table)])
        return self._table[row]

    def advance(self, key: str, ids: Array) -> Array:
        """Add one for each of `ids`. Returns their counts before that."""
        counts = self[key]
        before = counts[ids]
        counts[ids] = before + 1
        return before

    def adopt(self, other: "Counters", ids: Array) -> None:
        """Give `ids` the counts that they have in `other`."""
        for key in self._rows | other._rows:
            self[key][ids] = other[key][ids]

    def fork(self, parents: Array, children: Array) -> None:
        used = self._table[: len(self._rows)]
        used[:, children] = used[:, parents]
