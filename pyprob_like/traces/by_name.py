"""Look up values by name and iteration, whatever sites they came from.

A guide and its simulator, or a simulator and its data, have only names in common. The iteration of an event is the
number of times that its trace reached the same name before.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.traces.columns import Column, count_earlier, find_keys, pair_keys
from pyprob_like.traces.observations import Observations
from pyprob_like.traces.sites import Site
from pyprob_like.traces.traces import Traces


class ByName:
    """An index, by name, trace and iteration, of the events at the sites for which `keep` is true."""

    def __init__(self, columns: Mapping[Site, Column], keep: Callable[[Site], bool]) -> None:
        groups: dict[str, list[Column]] = {}
        for site, column in columns.items():
            if keep(site):
                groups.setdefault(site.label, []).append(column)
        #: For each name, its columns, each with the sorted keys (trace, iteration) of its rows.
        self._columns = {
            name: [
                (column, pair_keys(column.traces, iterations))
                for column, iterations in zip(group, count_earlier(group, group), strict=True)
            ]
            for name, group in groups.items()
        }

    def find(self, name: str, traces: Array, iterations: Array) -> Iterator[tuple[Array, Column]]:
        """Look up the events under `name` at the pairs (traces[i], iterations[i]).

        For each column that has some of them, yield their indices i and the column's rows for them.
        """
        wanted = pair_keys(traces, iterations)
        for column, keys in self._columns.get(name, ()):
            rows, present = find_keys(keys, wanted)
            matches = np.flatnonzero(present)
            if matches.size:
                yield matches, column.take(rows[matches], traces[matches])

    def lists(self, size: int) -> list[dict[str, list[Array]]]:
        """For each of `size` traces, map each name to its values in order of iteration."""
        by_trace: list[dict[str, list[Array]]] = [{} for _ in range(size)]
        for name, group in self._columns.items():
            rows = [row for column, keys in group for row in zip(keys.tolist(), column.values, strict=True)]
            for key, value in sorted(rows, key=lambda row: row[0]):
                by_trace[key >> 32].setdefault(name, []).append(value)
        return by_trace


def outputs_of(traces: Traces, is_observed: Callable[[Site], bool]) -> list[Observations]:
    """Return what each trace emitted, in the form in which a user would give it as observations.

    A name that some trace repeats has a sequence. One that only other traces have is empty, which is data too.
    """
    by_trace = ByName(traces.columns, is_observed).lists(len(traces))
    repeated = {name for outputs in by_trace for name, values in outputs.items() if len(values) > 1}
    empty: dict[str, list[Array]] = {name: [] for outputs in by_trace for name in outputs}
    return [
        Observations(empty | {name: values if name in repeated else values[0] for name, values in outputs.items()})
        for outputs in by_trace
    ]
