"""Several sets of data as one, so that their executions can share a batch."""

from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.traces.labels import Labels
from pyprob_like.traces.observations import Observations, ValueTable


def layout(data: Observations) -> Hashable:
    """What sets of data must have in common to share a batch, or None if they can share none.

    That is so if a name has values of different shapes, or censored values with a sign.
    """
    parts: set[Hashable] = set()
    for name, observed in data.items():
        if observed is None:
            parts.add(name)
        elif observed.whole is None or observed.signs is not None:
            return None
        else:
            # Undefined values may be refused, and with no number beside them they have a likelihood.
            undefined = (observed.has_undefined, observed.has_undefined and observed.has_numbers)
            parts.add((name, observed.whole.shape, observed.text is None, observed.complete, undefined))
            parts.add((name, tuple(observed.axes)))
    return frozenset(parts)


class SharedObservations(Observations):
    """The data of a shared batch. The `members` have one `layout`, and each has the next `executions_each` ids.

    As a mapping it has the data of the first member, which stand for the names and shapes of all.
    """

    def __init__(self, members: Sequence[Observations], executions_each: int) -> None:
        super().__init__(members[0])
        self._members, self._executions_each = members, executions_each
        self._tables: dict[tuple[str, Shape], ValueTable] = {}

    @property
    def members(self) -> Sequence[Observations]:
        return self._members

    def _build_aligned(self, wanted: Mapping[str, Labels | None], covariates: Collection[str]) -> Observations:
        return SharedObservations([data.aligned(wanted, covariates) for data in self._members], self._executions_each)

    def select(self, name: str, shape: Shape, iterations: Array, ids: Array) -> tuple[Array, Array, int]:
        if (name, shape) not in self._tables:
            tables = [observed.table(shape) for member in self._members if (observed := member[name]) is not None]
            values, rows, fits, used = zip(*tables, strict=True)
            starts = np.cumsum([0, *map(len, values[:-1])])
            joined = (np.concatenate(arrays) for arrays in (values, np.add(rows, starts[:, None]), fits))
            self._tables[name, shape] = ValueTable._make([*joined, used[0]])
        table = self._tables[name, shape]
        length = len(table.rows) // len(self._members)
        return table.select(ids // self._executions_each * length + np.minimum(iterations, length - 1))
