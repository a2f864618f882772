"""Recorded traces as answers for new executions, address by address."""

from typing import NamedTuple

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ReplayError
from pyprob_like.execution import Batch, Events, replay
from pyprob_like.traces import Column, Site, Traces
from pyprob_like.traces.columns import find_keys, pair_keys

#: The cut of a trace that is followed to its end.
NEVER = np.iinfo(np.int32).max


class Given(NamedTuple):
    """Values, shape (n, *site.shape), that some `rows` of a group must take in place of a draw."""

    rows: Array
    values: Array

    def over(self, drawn: Array) -> Array:
        return np.where(self.rows.reshape(-1, *[1] * (drawn.ndim - 1)), self.values, drawn)


class Script:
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

    def given(self, events: Events) -> Given | None:
        if events.site not in self.traces.columns:
            return None
        rows, found = self.find(events.site, events.ids, events.counts)
        found &= events.steps < self._cuts[events.ids]
        return Given(found, self.traces.columns[events.site].values[rows]) if found.any() else None

    def followed(self) -> dict[Site, Column]:
        """The events that come before the cuts."""
        rows = {site: own.steps < self._cuts[own.traces] for site, own in self.traces.columns.items()}
        every = self.traces.columns.items()
        return {site: own.take(rows[site], own.traces[rows[site]]) for site, own in every if rows[site].any()}

    def check(self, batch: Batch, again: Traces) -> None:
        """Refuse a simulator whose executions left the script. Both sets of traces must have every site and prior."""
        differences = [
            (*found, str(site))
            for site in self.traces.columns | again.columns
            if (found := self._difference(self.traces.columns.get(site), again.columns.get(site)))
        ]
        if differences:
            _, culprit, where = min(differences)
        elif self._whole and (culprits := _other_endings(self.traces, again)):
            culprit, where = culprits[0], "its end, or in its return value"
        else:
            return
        batch.model.audit_failure(batch, culprit)
        raise ReplayError.at(where)

    def _difference(self, ours: Column | None, theirs: Column | None) -> tuple[int, int] | None:
        """The step and the trace at which one site first differs. At a cut, the request counts and the value not."""
        rows, times = [], []
        for column in (ours, theirs):
            steps, traces = (np.zeros(0, np.int64),) * 2 if column is None else (column.steps, column.traces)
            rows.append(np.flatnonzero(steps <= self._cuts[traces]))
            times.append(pair_keys(steps[rows[-1]], traces[rows[-1]]))
        wrong = times[0][:0] if np.array_equal(times[0], times[1]) else np.setxor1d(times[0], times[1])
        if ours is not None and theirs is not None and not len(wrong):
            answered = ours.steps[rows[0]] < self._cuts[ours.traces[rows[0]]]
            differs = _differ(ours.values[rows[0]], theirs.values[rows[1]]) & answered
            if ours.prior is not None and theirs.prior is not None:
                for a, b in zip(ours.prior.given, theirs.prior.given, strict=True):
                    differs |= _differ(a[rows[0]], b[rows[1]])
            wrong = times[0][differs]
        return divmod(int(wrong.min()), 1 << 32) if len(wrong) else None


def _differ(a: Array, b: Array) -> Array:
    """For each row. NaN agrees with NaN."""
    if a.dtype == object or b.dtype == object or a.shape != b.shape:
        return np.array([not replay.same(_plain(x), _plain(y)) for x, y in zip(a, b, strict=True)], dtype=bool)
    return ((a != b) & ((a == a) | (b == b))).any(axis=tuple(range(1, a.ndim)))


def _plain(value: object) -> object:
    """A list of numbers is kept as it is in one batch, and as a row of an array in another."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value


def _other_endings(ours: Traces, theirs: Traces) -> list[int]:
    if (differs := ours.endings != theirs.endings).any():
        return np.flatnonzero(differs).tolist()
    return np.flatnonzero(ours.finished)[_differ(ours.returned, theirs.returned)].tolist()
