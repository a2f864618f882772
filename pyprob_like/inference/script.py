"""Recorded traces as answers for new executions, address by address."""

from typing import NamedTuple

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ReplayError
from pyprob_like.execution import Batch, Events
from pyprob_like.traces import Column, Site, Traces
from pyprob_like.traces.columns import find_keys, pair_keys
from pyprob_like.traces.comparison import first_difference

#: The cut of a trace that is followed to its end.
NEVER = np.iinfo(np.int32).max


class FixedValues(NamedTuple):
    """Values, shape (n, *site.shape), that some `rows` of a group must take in place of a draw."""

    rows: Array
    values: Array

    def over(self, drawn: Array) -> Array:
        return np.where(self.rows.reshape(-1, *[1] * (drawn.ndim - 1)), self.values, drawn)


class Constraints:
    """Execution i follows trace i: for its first `cuts[i]` events, or to its end."""

    def __init__(self, traces: Traces, cuts: Array | None = None) -> None:
        self.traces, self._whole = traces, cuts is None
        self._cuts = np.full(len(traces), NEVER) if cuts is None else cuts
        self._addresses: dict[Site, Array] = {}

    def find(self, site: Site, ids: Array, counts: Array) -> tuple[Array, Array]:
        """For each execution, the row of the site's column that has its address, and whether there is one."""
        if site not in self._addresses:
            column = self.traces.columns[site]
            self._addresses[site] = pair_keys(column.traces, column.counts)
        return find_keys(self._addresses[site], pair_keys(ids, counts))

    def given(self, events: Events) -> FixedValues | None:
        if events.site not in self.traces.columns:
            return None
        rows, found = self.find(events.site, events.ids, events.counts)
        found &= events.steps < self._cuts[events.ids]
        return FixedValues(found, self.traces.columns[events.site].values[rows]) if found.any() else None

    def followed(self) -> dict[Site, Column]:
        """The events that come before the cuts."""
        rows = {site: own.steps < self._cuts[own.traces] for site, own in self.traces.columns.items()}
        every = self.traces.columns.items()
        return {site: own.take(rows[site], own.traces[rows[site]]) for site, own in every if rows[site].any()}

    def check(self, batch: Batch, again: Traces) -> None:
        """Refuse a simulator whose executions left the script. Both sets of traces must have every site and prior."""
        if difference := first_difference(self.traces, again, None if self._whole else self._cuts):
            batch.model.audit_failure(batch, difference.trace)
            raise ReplayError.at(difference.where)
