"""The record of a batch, from which both its traces and the history of any one execution are read."""

from collections.abc import Callable, Container
from typing import NamedTuple

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.execution.interface import Events, Step
from pyprob_like.traces import Column, Site


class _Entry(NamedTuple):
    events: Events
    values: Array | None


class _Fork(NamedTuple):
    #: For each id, the execution that it continues.
    ancestors: Array


class Journal:
    """Groups of events in the order they were answered. A fork copies nothing: it notes who descends from whom."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._entries: list[_Entry | _Fork] = []
        self._forked = False

    def add(self, events: Events, values: Array | None) -> None:
        """Note events with their answers, or with None if the executions end there."""
        self._entries.append(_Entry(events, values))

    def fork(self, parents: Array, children: Array) -> None:
        ancestors = np.arange(self._size)
        ancestors[children] = parents
        self._entries.append(_Fork(ancestors))
        self._forked = True

    def groups(self) -> list[tuple[Events, Array | None]]:
        """Every group of events with its answers, oldest first."""
        return [entry for entry in self._entries if isinstance(entry, _Entry)]

    def visitors(self, besides: Container[Site]) -> dict[Site, Array]:
        """For each other site, some executions that reached it."""
        if all(events.site in besides for events, _ in self.groups()):
            return {}
        past = self.past(np.arange(self._size))
        return {entry.events.site: targets for entry, _, targets in past if entry.events.site not in besides}

    def history(self, ids: Array) -> list[list[Step]]:
        """The steps of each of `ids`."""
        steps: list[list[Step]] = [[] for _ in ids]
        for (events, values), rows, targets in self.past(ids):
            for row, target in zip(rows.tolist(), targets.tolist(), strict=True):
                steps[target].append(Step(events, row, None if values is None else values[row : row + 1]))
        return steps

    def columns(self, keep: Callable[[Site], bool], priors: Container[str]) -> dict[Site, Column]:
        """The answered events at the sites to `keep`, with the distributions of the kinds of statement in `priors`."""
        parts: dict[Site, list[Column]] = {}
        whole = ((entry, None, None) for entry in self.groups())
        for (events, values), rows, targets in self.past(np.arange(self._size)) if self._forked else whole:
            if values is not None and keep(events.site):
                prior = events.prior if events.site.kind in priors else None
                column = Column(events.ids, events.steps, events.counts, values, prior)
                parts.setdefault(events.site, []).append(
                    column if rows is None or targets is None else column.take(rows, targets)
                )
        columns = {}
        for site, pieces in parts.items():
            column = Column.concatenate(pieces, [0] * len(pieces))
            order = np.argsort(column.traces, kind="stable")
            columns[site] = column.take(order, column.traces[order])
        return columns

    def past(self, ids: Array) -> list[tuple[_Entry, Array, Array]]:
        """Oldest first: each entry in the past of `ids`, its rows there, and whose they are as indices into `ids`."""
        found, row_of, only = [], np.full(self._size, -1), np.zeros(1, dtype=int)
        for entry in reversed(self._entries):
            if isinstance(entry, _Fork):
                ids = entry.ancestors[ids]
                continue
            if len(ids) == len(entry.events) == 1:
                if ids[0] == entry.events.ids[0]:
                    found.append((entry, only, only))
                continue
            row_of[entry.events.ids] = np.arange(len(entry.events))
            rows = row_of[ids]
            row_of[entry.events.ids] = -1
            (targets,) = (rows >= 0).nonzero()
            if targets.size:
                found.append((entry, rows[targets], targets))
        return found[::-1]
