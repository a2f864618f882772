"""Take the undone tries of marked rejection loops out of traces.

A loop leaves *marks* in a trace: a `LOOP` event at its start, and a `TRY` event after each try, whose value says
whether the loop went on to try again. Such a try is *undone*. Replays and Metropolis-Hastings need every try, while
users and training get only the one that each loop kept.
"""

from dataclasses import replace

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.traces.columns import Column, count_earlier, pair_keys
from pyprob_like.traces.sites import LOOP, TRY, Site
from pyprob_like.traces.traces import Traces


def without_undone_tries(traces: Traces) -> Traces:
    """Return the traces as if every loop had been accepted at its first try, and had left no marks."""
    marks = {site: column for site, column in traces.columns.items() if site.kind in (LOOP, TRY)}
    if not marks:
        return traces
    starts, ends = _undone_intervals(marks)
    kept: dict[Site, Column] = {}
    dropped_by_prefix: dict[str | None, list[Column]] = {None: list(marks.values())}
    for site, column in traces.columns.items():
        if site not in marks:
            times = pair_keys(column.traces, column.steps)
            # An event is undone if more undone tries have started than have ended.
            undone = starts.searchsorted(times) > ends.searchsorted(times)
            if undone.any():
                dropped_by_prefix.setdefault(site.prefix, []).append(column.take(undone, column.traces[undone]))
            if not undone.all():
                kept[site] = column.take(~undone, column.traces[~undone])
    # Renumber the events that are kept, to close the gaps that the others leave.
    dropped = [column for columns in dropped_by_prefix.values() for column in columns]
    for (site, column), dropped_steps in zip(kept.items(), count_earlier(dropped, list(kept.values())), strict=True):
        (dropped_counts,) = count_earlier(dropped_by_prefix.get(site.prefix, []), [column])
        steps = (column.steps - dropped_steps).astype(np.int32)
        counts = (column.counts - dropped_counts).astype(np.int32)
        kept[site] = replace(column, steps=steps, counts=counts)
    return Traces(kept, traces.endings, traces.returned, traces.model)


def _undone_intervals(marks: dict[Site, Column]) -> tuple[Array, Array]:
    """Return the sorted start times and the sorted end times of the undone tries. One may lie inside another.

    A time is the key (trace, step) of a mark.
    """
    times = np.concatenate([pair_keys(column.traces, column.steps) for column in marks.values()])
    # The depth of nested loops changes by 1 at the start of a loop, by 0 at an undone try, and by -1 at a last try.
    depth_changes = np.concatenate(
        [
            np.ones(len(column.steps), int) if site.kind == LOOP else column.values.astype(int) - 1
            for site, column in marks.items()
        ]
    )
    by_time = times.argsort()
    times, depth_changes = times[by_time], depth_changes[by_time]
    depth_before = depth_changes.cumsum() - depth_changes
    # Each trace starts at depth 0, even if the trace before it ended inside a loop.
    trace_starts = times >> 32 << 32
    depth_before -= depth_before[times.searchsorted(trace_starts)]
    # Among the marks of one depth, a try begins at the mark before its own.
    by_depth = np.argsort(depth_before + (depth_changes > 0), kind="stable")
    undone = np.flatnonzero(depth_changes[by_depth] == 0)
    return np.sort(times[by_depth[undone - 1]]), np.sort(times[by_depth[undone]])
