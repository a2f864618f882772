"""Write the draws and outputs that a controller has foreseen into the commands that start their executions."""

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.execution import Answer, Forecast
from pyprob_like.remote.backlog import Backlog
from pyprob_like.remote.batch_codec import Commands, EventLayout
from pyprob_like.remote.families import find_family
from pyprob_like.traces import SAMPLE

#: So many numbers at most are foreseen for one execution. Its later draws wait for their answers.
_MOST_NUMBERS = 8192


def write_foreseen(commands: Commands, forecast: Forecast, backlog: Backlog, declared: Array) -> None:
    """Add the foreseen statements of the executions that `commands` start, each up to the first that cannot be sent.

    `declared` has the backlog's layout id for each site that the process has reported. A statement can be sent only
    at such a site, and a `sample` that is given data cannot be sent at all.
    """
    index_of = {layout_id: index for index, layout_id in enumerate(declared.tolist())}
    # Each array has a last entry for the group -1, which stands for no statement.
    site_indices, widths = np.full((2, len(forecast.sites) + 1), -1)
    tables = {}
    for group, site in enumerate(forecast.sites):
        if (layout_id := backlog.layout_of[site]) not in index_of:
            continue
        if group < len(forecast.draws):
            tables[group] = _numbers(forecast.draws[group], backlog.layouts[layout_id])
            site_indices[group], widths[group] = index_of[layout_id], tables[group].shape[1]
        elif site.kind != SAMPLE:
            site_indices[group], widths[group] = index_of[layout_id], 0
    groups, rows = forecast.groups[commands.start], forecast.rows[commands.start]
    is_sent = np.logical_and.accumulate((site_indices[groups] >= 0) & (widths[groups].cumsum(1) <= _MOST_NUMBERS), 1)
    groups, rows = groups[is_sent], rows[is_sent]
    starts, data = widths[groups].cumsum() - widths[groups], np.empty(widths[groups].sum())
    for group, table in tables.items():
        data[starts[groups == group, None] + np.arange(table.shape[1])] = table[rows[groups == group]]
    commands.foreseen_counts, commands.foreseen_sites = is_sent.sum(axis=1), site_indices[groups]
    commands.foreseen_data = data
    backlog.may_pass_draws[commands.start] = commands.foreseen_counts > 0


def _numbers(answer: Answer, layout: EventLayout) -> Array:
    """A row for each draw: its parameters as a simulator sends them at this layout, and then its value."""
    family = find_family(layout.family, tuple(name for name, _ in layout.parameters))
    parameters = map(_before_broadcasting, family.sent(answer.events.dist.given), layout.shapes)
    return np.hstack([array.reshape(len(array), -1) for array in (*parameters, answer.values)])


def _before_broadcasting(column: Array, shape: Shape) -> Array:
    """Undo the broadcasting of a parameter that has a row for each draw: cut each row down to the `shape` sent."""
    index: tuple[int | slice, ...] = (slice(None), *[0] * (column.ndim - 1 - len(shape)), *map(slice, shape))
    return column[index]
