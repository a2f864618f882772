"""Events that simulators have reported and that inference has not yet been given.

A simulator runs past the statements that need no answer, so one report may hold several events of an execution.
Inference takes one event of each execution in a round, and the rest wait here. They are stored in columns, so that
checking a report and building a round are array operations.
"""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyprob_like.arrays import Array, object_array
from pyprob_like.errors import ObservationError, ProtocolError
from pyprob_like.execution import Events, Failure, Round, messages
from pyprob_like.remote.batch_codec import ABSENT, FAILURE, INTEGER, RETURN, TEXT, EventLayout, Report
from pyprob_like.remote.covariates import read_offers
from pyprob_like.remote.families import find_family
from pyprob_like.traces import COVARIATE, LOOP, OBSERVE, SAMPLE, TRY, Site
from pyprob_like.traces.observations import undefined_to_nan


class Backlog:
    """A queue of events for each execution, in columns. The front of a queue is where its execution is paused."""

    def __init__(self, size: int) -> None:
        self.layouts: list[EventLayout] = []
        self._layout_ids: dict[EventLayout, int] = {}
        #: A row for each layout: its width, and whether it has a text, waits, ends, and is a controlled draw.
        self._traits = np.zeros((0, 5), dtype=np.int64)
        #: The id of the layout with which each site was last delivered.
        self.layout_of: dict[Site, int] = {}
        #: Which executions were given foreseen draws, and so may pass a controlled draw without waiting.
        self.may_pass_draws = np.zeros(size, dtype=bool)
        #: The rows in `_events` of each execution's first and last event. It has none if the first is past the last.
        self.front, self.back = np.zeros(size, dtype=np.int64), np.full(size, -1)
        #: For each execution, the layout of the last event that was delivered, or -1.
        self._last_delivered = np.full(size, -1)
        #: A row for each event: its layout's id, where its numbers start in `_data`, and its index in `_texts`.
        self._events = np.zeros((0, 3), dtype=np.int64)
        self._data = np.zeros(0)
        self._texts: list[Any] = []
        self._event_count = self._data_count = 0

    def intern(self, layouts: Sequence[EventLayout]) -> list[int]:
        """Return an id for each layout. Equal layouts get the same id, whichever process declared them."""
        unseen = [layout for layout in dict.fromkeys(layouts) if layout not in self._layout_ids]
        if unseen:
            self._layout_ids.update((layout, layout_id) for layout_id, layout in enumerate(unseen, len(self.layouts)))
            self.layouts.extend(unseen)
            traits = [(each.width, each.form == TEXT, each.waits, each.ends, each.control) for each in unseen]
            self._traits = np.concatenate([self._traits, traits])
        return [self._layout_ids[layout] for layout in layouts]

    def add(self, report: Report, site_layout_ids: Array, running: Array, output: str) -> tuple[Array, Array]:
        """Check a report's events and queue them.

        Args:
            report: The report of one process.
            site_layout_ids: The layout id of each site that the process has declared, as `intern` gave them.
            running: A mask over all executions, of those that the process may report on.
            output: What the process last printed, to go with any failure.

        Returns:
            The ids of the executions that had events, and a mask of those among them that have ended.
        """
        ids, indices = report.executions, report.site_indices
        if len(ids) != len(indices) or (indices >= len(site_layout_ids)).any():
            raise ProtocolError("an event with no site, or with one that it never declared")
        if (ids >= len(running)).any() or not running[ids].all():
            raise ProtocolError("an event of an execution that was not running")
        layout_ids = site_layout_ids[indices]
        widths, has_text, waits, ends, is_controlled = self._traits.take(layout_ids, axis=0).T.copy()
        if widths.sum() != len(report.data) or has_text.sum() != len(report.texts):
            raise ProtocolError(
                f"{len(report.data):,} numbers and {len(report.texts):,} texts for events that have "
                f"{widths.sum():,} and {has_text.sum():,}"
            )
        order = np.argsort(ids, kind="stable")
        ids = ids[order]
        is_last = np.ones(len(ids), dtype=bool)
        is_last[:-1] = ids[1:] != ids[:-1]
        has_passed = ~is_last & (is_controlled[order] > 0) & self.may_pass_draws[ids]
        if not np.array_equal(is_last | has_passed, (waits | ends)[order]):
            raise ProtocolError("an execution whose events do not stop at the first that waits or ends")

        if (self.front > self.back).all():
            # Every queue is empty, so the storage is used again from its start.
            self._event_count = self._data_count = 0
            self._texts = []
        starts = self._data_count + widths.cumsum() - widths
        text_indices = len(self._texts) + has_text.cumsum() - 1
        events = np.column_stack([column[order] for column in (layout_ids, starts, text_indices)])
        for layout_id, text in zip(layout_ids[has_text > 0].tolist(), report.texts, strict=True):
            self._texts.append(_decode_text(self.layouts[layout_id], text, output))
        (last_rows,) = is_last.nonzero()
        ids = ids[last_rows]
        # The events are sorted by execution, so each queue begins just after the one before it ends.
        self.back[ids] = self._event_count + last_rows
        self.front[ids[:1]] = self._event_count
        self.front[ids[1:]] = self._event_count + last_rows[:-1] + 1
        self._events, self._event_count = _append(self._events, self._event_count, events)
        self._data, self._data_count = _append(self._data, self._data_count, report.data)
        return ids, ends[order[last_rows]] > 0

    def clear(self, ids: Array) -> None:
        """Empty the queues of these executions."""
        self.front[ids], self.back[ids] = 0, -1

    def last_site(self, i: int) -> Site | None:
        """Return the site of the last event that execution `i` delivered, or None if it has delivered none."""
        return _site_of(self.layouts[self._last_delivered[i]]) if self._last_delivered[i] >= 0 else None

    def deliver(self, ids: Array, round_: Round) -> None:
        """Add the front events of these executions to a round, in an order that depends on nothing but the ids."""
        ids = np.sort(ids)
        layout_ids, starts, text_indices = self._events.take(self.front[ids], axis=0).T
        self._last_delivered[ids] = layout_ids
        for layout_id, rows in group_rows(layout_ids):
            layout = self.layouts[layout_id]
            group_ids = ids[rows]
            start = starts[rows, None]
            arrays = []
            for shape in layout.shapes:
                size = math.prod(shape)
                positions = start + np.arange(size) if size != 1 else start
                arrays.append(self._data.take(positions).reshape(len(group_ids), *shape))
                start = start + size
            if layout.form == TEXT:
                values: Any = object_array([self._texts[index] for index in text_indices[rows].tolist()])
            else:
                values = None if layout.form == ABSENT else _restore_integers(arrays.pop(), layout.form)
            if layout.ends:
                results: list[Any] = [None] * len(group_ids) if values is None else messages.scatter(values)
                outcomes = round_.returned if layout.kind == RETURN else round_.failed
                outcomes.update(zip(group_ids.tolist(), results, strict=True))
                self.clear(group_ids)
            else:
                round_.paused.append(_make_events(layout, group_ids, arrays, values))
                self.layout_of[round_.paused[-1].site] = layout_id


def group_rows(keys: Array) -> list[tuple[int, Array | slice]]:
    """Return each distinct key, in the order first met, with a selector of its rows. Usually there is one key."""
    if len(keys) and not np.count_nonzero(keys != keys[0]):
        return [(int(keys[0]), slice(None))]
    return [(key, keys == key) for key in dict.fromkeys(keys.tolist())]


def _site_of(layout: EventLayout) -> Site:
    return Site(layout.kind, layout.address or layout.name or "unnamed", layout.name or None, shape=layout.shape)


def _make_events(layout: EventLayout, ids: Array, parameters: list[Array], values: Array | None) -> Events:
    """Build and check the `Events` of executions that are paused at one layout. Arrays have a row for each."""
    site = _site_of(layout)
    if layout.kind in (LOOP, TRY):
        assert values is not None
        if layout.kind == LOOP and (values.dtype.kind == "f" or values.min() < 1):
            raise ProtocolError("a rejection loop whose tries or loops are not positive whole numbers")
        return Events(Site(site.kind, site.prefix), ids, values=values if layout.kind == LOOP else values != 0)
    if layout.kind == COVARIATE and values is not None:
        return Events(site._replace(shape=()), ids, sources=read_offers(layout, values))
    if layout.kind not in (SAMPLE, OBSERVE, COVARIATE):
        return Events(site, ids, values=values)
    family = find_family(layout.family, tuple(name for name, _ in layout.parameters))
    prior = family.distribution_class.from_columns(family.names, list(family.params(parameters, len(ids))))
    site = Site.of(site.kind, site.prefix, site.name, layout.control, prior)
    if values is not None:
        messages.check_written_shape(site, layout.shape)
        if np.isinf(undefined_to_nan(values) if prior.allows_nan else values).any():
            raise ObservationError(f"The value written into {site} is infinite. Data must be finite.")
    return Events(site, ids, prior, values)


def _restore_integers(values: Array, form: int) -> Array:
    """Convert values whose form is `INTEGER` back from floats, if all are whole and small enough to be exact."""
    if form == INTEGER and (np.abs(values) <= 2**53).all() and (values == np.floor(values)).all():
        return values.astype(np.int64)
    return values


def _decode_text(layout: EventLayout, text: str, output: str) -> Any:
    """Turn an event's text into its value: a `Failure` for a failure, and otherwise the JSON that it holds."""
    if layout.kind == FAILURE:
        return Failure(f"failed: {text}", output=output)
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise ProtocolError(f"a value that is not JSON, {text!r:.60}") from None


def _append(buffer: Array, used: int, rows: Array) -> tuple[Array, int]:
    """Write `rows` after the `used` rows of a buffer, growing it if needed. Returns it and its new count."""
    end = used + len(rows)
    if end > len(buffer):
        grown = np.empty((4 * end, *buffer.shape[1:]), buffer.dtype)
        grown[:used] = buffer[:used]
        buffer = grown
    buffer[used:end] = rows
    return buffer, end
