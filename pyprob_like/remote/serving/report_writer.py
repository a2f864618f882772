"""Gather a Python model's events into reports."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.execution import Events
from pyprob_like.remote.batch_codec import ABSENT, INTEGER, REAL, RETURN, TEXT, Layout, Report
from pyprob_like.traces import FACTOR, TAG


class ReportWriter:
    """Declares each site the first time that it is met."""

    def __init__(self) -> None:
        self._indices: dict[Layout, int] = {}
        self._clear()

    def _clear(self) -> None:
        self._report, self.numbers = Report(), 0
        self._columns: tuple[list[Array], ...] = ([], [], [])

    def events(self, events: Events) -> None:
        site, prior = events.site, events.prior
        given = [] if prior is None else list(prior.given)
        parameters = tuple(zip(site.parameters, (array.shape[1:] for array in given), strict=True))
        waits = site.kind not in (TAG, FACTOR)
        layout = Layout(site.kind, site.prefix, site.name or "", site.control, waits, site.family, parameters)
        if events.values is None:
            self.add(layout, events.ids, given)
        else:
            self.values(layout, events.ids, events.values, given)

    def values(self, layout: Layout, ids: Array, values: Array, parameters: list[Array] | None = None) -> None:
        if values.dtype != object:
            form = REAL if values.dtype.kind == "f" else INTEGER
            self.add(layout._replace(form=form, shape=values.shape[1:]), ids, [*(parameters or ()), values])
        elif layout.kind == RETURN and all(value is None for value in values):
            self.add(layout._replace(form=ABSENT), ids, [])
        else:
            self.add(layout._replace(form=TEXT), ids, [], list(map(_as_json, values)))

    def add(self, layout: Layout, ids: Array, arrays: list[Array], texts: list[str] | None = None) -> None:
        if layout not in self._indices:
            self._indices[layout] = len(self._indices)
            self._report.sites.append(layout)
        data = np.concatenate([np.zeros((len(ids), 0)), *(array.reshape(len(ids), -1) for array in arrays)], axis=1)
        for column, part in zip(
            self._columns, (ids, np.full(len(ids), self._indices[layout]), data.ravel()), strict=True
        ):
            column.append(part)
        self._report.texts.extend(texts or ())
        self.numbers += data.size

    def report(self, capacity: int, forks: bool, audits: bool) -> Report:
        executions, indices, data = (np.concatenate([np.zeros(0), *column]) for column in self._columns)
        report = replace(self._report, executions=executions, site_indices=indices, data=data)
        self._clear()
        return replace(report, capacity=capacity, forks=forks, audits=audits)


def _as_json(value: Any) -> str:
    try:
        return json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else repr(item))
    except (TypeError, ValueError):
        return json.dumps(repr(value))
