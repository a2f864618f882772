"""Values by their name and their turn under it, whatever sites they came from."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.traces.columns import Column, earlier, find_keys, pair_keys
from pyprob_like.traces.observations import Observations
from pyprob_like.traces.sites import Site
from pyprob_like.traces.traces import Traces


class ByName:
    """The columns at the sites to `keep`."""

    def __init__(self, columns: Mapping[Site, Column], keep: Callable[[Site], bool]) -> None:
        groups: dict[str, list[Column]] = {}
        for site, column in columns.items():
            if keep(site):
                groups.setdefault(site.label, []).append(column)
        self._columns = {
            name: [(own, pair_keys(own.traces, turns)) for own, turns in zip(group, earlier(group, group), strict=True)]
            for name, group in groups.items()
        }

    def find(self, name: str, traces: Array, turns: Array) -> Iterator[tuple[Array, Column]]:
        """For each column that has some of these: their indices, and its rows for them."""
        wanted = pair_keys(traces, turns)
        for column, known in self._columns.get(name, ()):
            rows, present = find_keys(known, wanted)
            if (found := np.flatnonzero(present)).size:
                yield found, column.take(rows[found], traces[found])

    def lists(self, size: int) -> list[dict[str, list[Array]]]:
        """For each of `size` traces, the values under each name in order."""
        found: list[dict[str, list[Array]]] = [{} for _ in range(size)]
        for name, group in self._columns.items():
            rows = [row for column, keys in group for row in zip(keys.tolist(), column.values, strict=True)]
            for key, value in sorted(rows, key=lambda row: row[0]):
                found[key >> 32].setdefault(name, []).append(value)
        return found


def outputs_of(traces: Traces, is_output: Callable[[Site], bool]) -> list[Observations]:
    """What each trace emitted, as a user would give it.

    A name that some trace repeats has a sequence. One that only other traces have is empty, which is data too.
    """
    every = ByName(traces.columns, is_output).lists(len(traces))
    repeated = {name for own in every for name, values in own.items() if len(values) > 1}
    empty: dict[str, list[Array]] = {name: [] for own in every for name in own}
    return [
        Observations(empty | {name: own[name] if name in repeated else own[name][0] for name in own}) for own in every
    ]
