"""Events that simulators have reported and the controller has not yet been shown."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyprob_like.arrays import Array, object_array
from pyprob_like.errors import ObservationError, ProtocolError
from pyprob_like.execution import Events, Failure, Round, messages
from pyprob_like.remote.batch_codec import ABSENT, FAILURE, INTEGER, RETURN, TEXT, Layout, Report
from pyprob_like.remote.families import find_family
from pyprob_like.traces import LOOP, OBSERVE, SAMPLE, TRY, Site


class Backlog:
    """A queue of events for each execution, in columns. The front of a queue is where its execution is paused."""

    def __init__(self, size: int) -> None:
        self.layouts: list[Layout] = []
        self._numbers: dict[Layout, int] = {}
        #: For each layout: its width, and whether it has a text, waits and ends.
        self._traits = np.zeros((0, 4), dtype=np.int64)
        #: For each execution, its first and last event. It has none if the first is past the last.
        self.front, self.back = np.zeros(size, dtype=np.int64), np.full(size, -1)
        #: For each execution, the layout of the last event that the controller was shown.
        self._shown = np.full(size, -1)
        #: For each event: its layout, where its numbers start, and its decoded text.
        self._events = np.zeros((0, 3), dtype=np.int64)
        self._data = np.zeros(0)
        self._texts: list[Any] = []
        self._event_count = self._data_count = 0

    def intern(self, layouts: Sequence[Layout]) -> list[int]:
        """Numbers that are the same for equal layouts from different processes."""
        new = [layout for layout in dict.fromkeys(layouts) if layout not in self._numbers]
        if new:
            self._numbers.update((layout, number) for number, layout in enumerate(new, len(self.layouts)))
            self.layouts.extend(new)
            traits = [(layout.width, layout.form == TEXT, layout.waits, layout.ends) for layout in new]
            self._traits = np.concatenate([self._traits, traits])
        return [self._numbers[layout] for layout in layouts]

    def add(self, report: Report, numbers: Array, expected: Array, output: str) -> tuple[Array, Array]:
        """Check and queue a report's events. `numbers` are those of its process's sites, `expected` is by execution.

        Returns the executions that it is about, and which of them have ended.
        """
        ids, indices = report.executions, report.site_indices
        if len(ids) != len(indices) or (indices >= len(numbers)).any():
            raise ProtocolError("an event with no site, or with one that it never declared")
        if (ids >= len(expected)).any() or not expected[ids].all():
            raise ProtocolError("an event of an execution that was not running")
        layouts = numbers[indices]
        widths, has_text, waits, ends = self._traits.take(layouts, axis=0).T.copy()
        if widths.sum() != len(report.data) or has_text.sum() != len(report.texts):
            raise ProtocolError(
                f"{len(report.data):,} numbers and {len(report.texts):,} texts for events that have "
                f"{widths.sum():,} and {has_text.sum():,}"
            )
        order = np.argsort(ids, kind="stable")
        ids = ids[order]
        last = np.ones(len(ids), dtype=bool)
        last[:-1] = ids[1:] != ids[:-1]
        if not np.array_equal(last, (waits | ends)[order]):
            raise ProtocolError("an execution whose events do not stop at the first that waits or ends")

        if (self.front > self.back).all():
            self._event_count, self._data_count, self._texts = 0, 0, []
        starts = self._data_count + widths.cumsum() - widths
        events = np.column_stack([own[order] for own in (layouts, starts, len(self._texts) + has_text.cumsum() - 1)])
        for number, text in zip(layouts[has_text > 0].tolist(), report.texts, strict=True):
            self._texts.append(_decode(self.layouts[number], text, output))
        (places,), first = last.nonzero(), self._event_count
        ids = ids[places]
        self.front[ids[:1]], self.front[ids[1:]], self.back[ids] = first, first + places[:-1] + 1, first + places
        self._events, self._event_count = _append(self._events, self._event_count, events)
        self._data, self._data_count = _append(self._data, self._data_count, report.data)
        return ids, ends[order[places]] > 0

    def clear(self, ids: Array) -> None:
        self.front[ids], self.back[ids] = 0, -1

    def last_site(self, i: int) -> Site | None:
        """Where an execution stood when it was last resumed."""
        return _site(self.layouts[self._shown[i]]) if self._shown[i] >= 0 else None

    def show(self, ids: Array, into: Round) -> None:
        """Add the front events of these executions to a round, in an order that depends on nothing but the ids."""
        ids = np.sort(ids)
        numbers, starts, texts = self._events.take(self.front[ids], axis=0).T
        self._shown[ids] = numbers
        for number, rows in grouped(numbers):
            layout = self.layouts[number]
            own, arrays, start = ids[rows], [], starts[rows, None]
            for shape in layout.shapes:
                size = math.prod(shape)
                arrays.append(
                    self._data.take(start + np.arange(size) if size != 1 else start).reshape(len(own), *shape)
                )
                start = start + size
            if layout.form == TEXT:
                values: Any = object_array([self._texts[index] for index in texts[rows].tolist()])
            else:
                values = None if layout.form == ABSENT else _typed(arrays.pop(), layout.form)
            if layout.ends:
                results: list[Any] = [None] * len(own) if values is None else messages.scatter(values)
                (into.returned if layout.kind == RETURN else into.failed).update(
                    zip(own.tolist(), results, strict=True)
                )
                self.clear(own)
            else:
                into.paused.append(_events(layout, own, arrays, values))


def grouped(keys: Array) -> list[tuple[int, Array | slice]]:
    """Each key, in the order first met, with its rows. Most often there is one."""
    if len(keys) and not np.count_nonzero(keys != keys[0]):
        return [(int(keys[0]), slice(None))]
    return [(key, keys == key) for key in dict.fromkeys(keys.tolist())]


def _site(layout: Layout) -> Site:
    return Site(layout.kind, layout.address or layout.name or "unnamed", layout.name or None, shape=layout.shape)


def _events(layout: Layout, ids: Array, parameters: list[Array], values: Array | None) -> Events:
    site = _site(layout)
    if layout.kind in (LOOP, TRY):
        assert values is not None
        if layout.kind == LOOP and (values.dtype.kind == "f" or values.min() < 1):
            raise ProtocolError("a rejection loop whose tries or loops are not positive whole numbers")
        return Events(Site(site.kind, site.prefix), ids, values=values if layout.kind == LOOP else values != 0)
    if layout.kind not in (SAMPLE, OBSERVE):
        return Events(site, ids, values=values)
    family = find_family(layout.family, tuple(name for name, _ in layout.parameters))
    prior = family.kind.from_columns(family.names, list(family.params(parameters, len(ids))))
    site = Site.of(site.kind, site.prefix, site.name, layout.control, prior)
    if values is not None:
        messages.check_written_shape(site, layout.shape)
        if np.isinf(values).any():
            raise ObservationError(f"The value written into {site} is infinite. Data must be finite.")
    return Events(site, ids, prior, values)


def _typed(values: Array, form: int) -> Array:
    if form == INTEGER and (np.abs(values) <= 2**53).all() and (values == np.floor(values)).all():
        return values.astype(np.int64)
    return values


def _decode(layout: Layout, text: str, output: str) -> Any:
    if layout.kind == FAILURE:
        return Failure(f"failed: {text}", output=output)
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise ProtocolError(f"a value that is not JSON, {text!r:.60}") from None


def _append(store: Array, used: int, rows: Array) -> tuple[Array, int]:
    end = used + len(rows)
    if end > len(store):
        old, store = store[:used], np.empty((4 * end, *store.shape[1:]), store.dtype)
        store[:used] = old
    store[used:end] = rows
    return store, end
