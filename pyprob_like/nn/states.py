"""The network's state for each execution. Those that have had the same past share one, and so share its arithmetic."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyprob_like.arrays import Array, in_every_element

#: Looking for equals costs more than it saves in fewer rows, or where a larger share of them differ.
_FEWEST_ROWS, _MOST_DISTINCT = 16, 0.9
#: Keys are looked up in a table, which may be this many times as long as they are.
_SPARSEST = 64


class Kinds(NamedTuple):
    """Rows, sorted into kinds that are equal. It is an index that changes nothing where all are taken to differ."""

    #: One row of each kind, and the kind of each row.
    examples: Array | slice = slice(None)
    of_row: Array | slice = slice(None)

    @classmethod
    def find(cls, keys: Array, also: Sequence[Array] = ()) -> "Kinds":
        """Rows of one kind agree in `keys`, which are not negative, and in each array of `also`."""
        if len(keys) < _FEWEST_ROWS or (bound := int(keys.max()) + 1) > _SPARSEST * len(keys):
            return cls()
        rows, by_key = np.arange(len(keys)), np.empty(bound, dtype=np.int64)
        by_key[keys] = rows
        examples = by_key[keys]
        if np.count_nonzero(examples == rows) > _MOST_DISTINCT * len(keys):
            return cls()
        for array in also:
            if not (equal := array == array.take(examples, axis=0)).all():
                examples = np.where(in_every_element(equal), examples, rows)
        is_example = examples == rows
        return cls(np.flatnonzero(is_example), (is_example.cumsum() - 1)[examples])

    def split(self, values: Array) -> "Kinds":
        """The kinds once each row has drawn a value."""
        if isinstance(self.of_row, slice) or values.ndim > 1 or values.dtype.kind != "i":
            return Kinds()
        least, most = int(values.min()), int(values.max())
        if most - least > len(values):
            return Kinds()
        return Kinds.find(self.of_row * (most - least + 1) + (values - least))

    def spread(self, array: Array) -> Array:
        """From a row for each kind to one for each row."""
        return array if isinstance(self.of_row, slice) else array.take(self.of_row, axis=0)


class States:
    """A row of the table is never changed, so a fork copies only its number."""

    def __init__(self, table: Array, rows: Array) -> None:
        #: For each execution, its row of the table.
        self.rows = rows
        self._table, self._used = table, len(table)

    def __getitem__(self, ids: Array) -> Array:
        """A copy."""
        return self._table.take(self.rows[ids], axis=0)

    def put(self, ids: Array, states: Array, of_row: Array | slice = slice(None)) -> None:
        """Execution `ids[i]` gets `states[of_row][i]`. The array is kept, and must not be changed."""
        if len(ids) == len(self.rows):
            self._table, self._used = states, 0
        else:
            if self._used + len(states) > len(self._table):
                self._make_room(ids, len(states))
            self._table[self._used : self._used + len(states)] = states
        self.rows[ids] = np.arange(self._used, self._used + len(states))[of_row]
        self._used += len(states)

    def _make_room(self, leaving: Array, room: int) -> None:
        staying = np.ones(len(self.rows), dtype=bool)
        staying[leaving] = False
        kept, self.rows[staying] = np.unique(self.rows[staying], return_inverse=True)
        table = np.empty((len(self.rows) + len(kept) + room, self._table.shape[1]), self._table.dtype)
        self._table.take(kept, axis=0, out=table[: len(kept)])
        self._table, self._used = table, len(kept)
