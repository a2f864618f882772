"""Several sets of data as one, so that their executions can share a batch."""

from collections.abc import Hashable, Sequence

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.traces.observations import Observations, Table


def layout(data: Observations) -> Hashable:
    """What sets of data must have in common. None if some name has values of different shapes."""
    found: set[Hashable] = set()
    for name, datum in data.items():
        if datum is not None and datum.whole is None:
            return None
        found.add(name if datum is None or datum.whole is None else (name, datum.whole.shape, datum.complete))
    return frozenset(found)


class Together(Observations):
    """The `members` have one `layout`, and each has the next `each` executions. The first stands for their names."""

    def __init__(self, members: Sequence[Observations], each: int) -> None:
        self._members, self._each, self._data = members, each, dict(members[0])
        self._tables: dict[tuple[str, Shape], Table] = {}

    @property
    def members(self) -> Sequence[Observations]:
        return self._members

    def select(self, name: str, shape: Shape, turns: Array, ids: Array) -> tuple[Array, Array, int]:
        if (name, shape) not in self._tables:
            every = [datum.table(shape) for own in self._members if (datum := own[name]) is not None]
            values, rows, fits, used = zip(*every, strict=True)
            starts = np.cumsum([0, *map(len, values[:-1])])
            joined = (np.concatenate(own) for own in (values, np.add(rows, starts[:, None]), fits))
            self._tables[name, shape] = Table._make([*joined, used[0]])
        table = self._tables[name, shape]
        length = len(table.rows) // len(self._members)
        return table.select(ids // self._each * length + np.minimum(turns, length - 1))
