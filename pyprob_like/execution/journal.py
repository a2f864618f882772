"""What a batch remembers of its executions, in forms that are cheap to fork.

The `Journal` keeps each group of events as it was answered. Both the traces of a batch and the history of any one
execution are read from it, backwards through its forks. `Counters` keep running counts, such as the visits to each
prefix that make up an address.
"""

from collections.abc import Callable, Container
from typing import NamedTuple

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.execution.covariates import by_shape
from pyprob_like.execution.interface import Events, Step
from pyprob_like.traces import COVARIATE, Column, Site


class _JournalEntry(NamedTuple):
    """A group of events with its answers. Those are None if the executions ended there."""

    events: Events
    values: Array | None
    #: Whether an execution may have several rows. Those are then adjacent.
    has_sequences: bool = False


class _JournalFork(NamedTuple):
    """From this point of the journal on, execution i continues execution `ancestors[i]`."""

    ancestors: Array


class Journal:
    """Groups of events in the order they were answered. A fork copies nothing: it notes who descends from whom."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._entries: list[_JournalEntry | _JournalFork] = []
        self._forked = self._has_sequences = False

    def add(self, events: Events, values: Array | None) -> None:
        """Record events with their answers, or with None if the executions end there."""
        self._entries.append(_JournalEntry(events, values))

    def add_sequences(self, events: Events, values: Array) -> None:
        """Record events in which each execution has a sequence of draws, in adjacent rows."""
        self._entries.append(_JournalEntry(events, values, has_sequences=True))
        self._has_sequences = True

    def fork(self, parents: Array, children: Array) -> None:
        """Record that each child continues its parent from here on."""
        ancestors = np.arange(self._size)
        ancestors[children] = parents
        self._entries.append(_JournalFork(ancestors))
        self._forked = True

    def groups(self) -> list[tuple[Events, Array | None]]:
        """Every group of events with its answers, oldest first."""
        return [(entry.events, entry.values) for entry in self._entries if isinstance(entry, _JournalEntry)]

    def visitors(self, besides: Container[Site]) -> dict[Site, Array]:
        """For each site that is not in `besides`, the ids of some executions that reached it."""
        if all(events.site in besides for events, _ in self.groups()):
            return {}
        lineage = self.lineage(np.arange(self._size))
        return {events.site: ids for (events, _), _, ids in lineage if events.site not in besides}

    def history(self, ids: Array) -> list[list[Step]]:
        """The steps of each of the executions `ids`, including those that it inherited through forks."""
        steps: list[list[Step]] = [[] for _ in ids]
        for (events, values), rows, positions in self.lineage(ids):
            for row, position in zip(rows.tolist(), positions.tolist(), strict=True):
                steps[position].append(Step(events, row, None if values is None else values[row : row + 1]))
        if self._has_sequences:  # The sequences of one round are in the order of their sites.
            for history in steps:
                history.sort(key=lambda step: step.events.steps.item(step.row))
        return steps

    def columns(self, keep: Callable[[Site], bool], priors: Container[str]) -> dict[Site, Column]:
        """The answered events at the sites to `keep`, with the distributions of the kinds of statement in `priors`."""
        parts: dict[Site, list[Column]] = {}
        # Without forks, every row of an entry belongs to the execution whose id it has.
        unforked = ((entry, None, None) for entry in self.groups())
        for (events, values), rows, positions in self.lineage(np.arange(self._size)) if self._forked else unforked:
            if values is not None and keep(events.site):
                prior = events.prior if events.site.kind in priors else None
                column = Column(events.ids, events.steps, events.counts, values, prior, events.labels)
                column = column if rows is None or positions is None else column.take(rows, positions)
                is_covariate = events.site.kind == COVARIATE
                for site, part in by_shape(events.site, column) if is_covariate else [(events.site, column)]:
                    parts.setdefault(site, []).append(part)
        columns = {}
        for site, site_parts in parts.items():
            column = Column.concatenate(site_parts, [0] * len(site_parts))
            order = np.argsort(column.traces, kind="stable")
            columns[site] = column.take(order, column.traces[order])
        return columns

    def lineage(self, ids: Array) -> list[tuple[tuple[Events, Array | None], Array, Array]]:
        """The entries in which the executions `ids` or their ancestors took part, oldest first.

        Each comes as (entry, rows, positions): row `rows[k]` of the entry is in the past of `ids[positions[k]]`.
        """
        newest_first = []
        row_of = np.full(self._size, -1)
        only_row = np.zeros(1, dtype=int)
        for entry in reversed(self._entries):
            if isinstance(entry, _JournalFork):
                ids = entry.ancestors[ids]
                continue
            events, values, has_sequences = entry
            if len(ids) == len(events) == 1:  # A shortcut for executions that run one at a time.
                if ids[0] == events.ids[0]:
                    newest_first.append(((events, values), only_row, only_row))
                continue
            if has_sequences:
                rows, positions = _rows_of_runs(events.ids, ids, self._size)
            else:
                row_of[events.ids] = np.arange(len(events))
                (positions,) = (row_of[ids] >= 0).nonzero()
                rows = row_of[ids[positions]]
                row_of[events.ids] = -1
            if positions.size:
                newest_first.append(((events, values), rows, positions))
        return newest_first[::-1]


def _rows_of_runs(owners: Array, ids: Array, size: int) -> tuple[Array, Array]:
    """Every row whose owner is among `ids`, and the position there of that owner. An owner's rows must be adjacent."""
    first_rows = np.flatnonzero(np.diff(owners, prepend=-1))
    starts, lengths = np.zeros((2, size), dtype=np.int64)
    starts[owners[first_rows]], lengths[owners[first_rows]] = first_rows, np.diff(first_rows, append=len(owners))
    positions = np.arange(len(ids)).repeat(lengths[ids])
    return np.arange(len(positions)) + (starts[ids] - lengths[ids].cumsum() + lengths[ids])[positions], positions


class Counters:
    """A count for each key and each execution. They share one array, so a fork is one copy however many keys."""

    def __init__(self, size: int) -> None:
        self._table = np.zeros((4, size), dtype=np.int32)
        self._rows: dict[str, int] = {}

    def __getitem__(self, key: str) -> Array:
        """The counts of a key, of shape (size,). This is a writable view, which is valid until the next new key."""
        row = self._rows.setdefault(key, len(self._rows))
        if row == len(self._table):
            self._table = np.concatenate([self._table, np.zeros_like(self._table)])
        return self._table[row]

    def advance(self, key: str, ids: Array) -> Array:
        """Add one to the count of `key` for each of `ids`, and return their counts before that."""
        counts = self[key]
        before = counts[ids]
        counts[ids] = before + 1
        return before

    def adopt(self, other: "Counters", ids: Array) -> None:
        """Give `ids` the counts that they have in `other`."""
        for key in self._rows | other._rows:
            self[key][ids] = other[key][ids]

    def fork(self, parents: Array, children: Array) -> None:
        """Give each child the counts of its parent."""
        used = self._table[: len(self._rows)]
        used[:, children] = used[:, parents]
