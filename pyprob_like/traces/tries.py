"""Take the undone tries of marked rejection loops out of traces."""

from dataclasses import replace

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.traces.columns import Column, earlier, pair_keys
from pyprob_like.traces.sites import LOOP, TRY, Site
from pyprob_like.traces.traces import Traces


def accepted_only(traces: Traces) -> Traces:
    """The traces as if every loop had been accepted at its first try, and had no marks."""
    marks = {site: column for site, column in traces.columns.items() if site.kind in (LOOP, TRY)}
    if not marks:
        return traces
    starts, ends = _undone(marks)
    kept: dict[Site, Column] = {}
    dropped: dict[str | None, list[Column]] = {None: list(marks.values())}
    for site, column in traces.columns.items():
        if site not in marks:
            times = pair_keys(column.traces, column.steps)
            undone = starts.searchsorted(times) > ends.searchsorted(times)
            if undone.any():
                dropped.setdefault(site.prefix, []).append(column.take(undone, column.traces[undone]))
            if not undone.all():
                kept[site] = column.take(~undone, column.traces[~undone])
    gaps = earlier([column for own in dropped.values() for column in own], list(kept.values()))
    for (site, column), gap in zip(kept.items(), gaps, strict=True):
        (own_gap,) = earlier(dropped.get(site.prefix, []), [column])
        steps, counts = (column.steps - gap).astype(np.int32), (column.counts - own_gap).astype(np.int32)
        kept[site] = replace(column, steps=steps, counts=counts)
    return Traces(kept, traces.endings, traces.returned, traces.model)


def _undone(marks: dict[Site, Column]) -> tuple[Array, Array]:
    """When the undone tries began and when they ended, each sorted. One may lie inside another."""
    times = np.concatenate([pair_keys(column.traces, column.steps) for column in marks.values()])
    changes = np.concatenate(
        [
            np.ones(len(own.steps), int) if site.kind == LOOP else own.values.astype(int) - 1
            for site, own in marks.items()
        ]
    )
    order = times.argsort()
    times, changes = times[order], changes[order]
    before = changes.cumsum() - changes
    before -= before[times.searchsorted(times >> 32 << 32)]
    # Among the marks of one depth, a try begins at the mark before its own.
    order = np.argsort(before + (changes > 0), kind="stable")
    again = np.flatnonzero(changes[order] == 0)
    return np.sort(times[order[again - 1]]), np.sort(times[order[again]])
