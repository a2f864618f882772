"""A forest plot: one number's posterior in each of several groups, as intervals under one another."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from pyprob_like.arrays import Array
from pyprob_like.plots.sheet import ALARM, MAIN, PanelGrid, label, left_out
from pyprob_like.text import printable

_MOST_PANELS, _MOST_COLUMNS = 12, 5
#: With more groups the rows get closer, and only some have their label.
_MOST_LABELS = 40
_LONGEST_LABEL, _INCHES_PER_ROW = 24, 0.22


def forest(groups: Sequence[str], intervals: Mapping[str, Array], is_doubtful: Array) -> PanelGrid:
    """Plot a panel for each number, with a row for each group.

    Args:
        groups: The label of each row, from the top.
        intervals: For each number's label, shape (groups, 3): the low end, the centre and the high end. NaN is a gap.
        is_doubtful: Shape (groups,): whether a group's posterior is not to be trusted. Its row is then red and dashed.
    """
    names = list(intervals)
    columns = len(names) if len(names) <= _MOST_COLUMNS else 4
    labels = [text if len(text) <= _LONGEST_LABEL else f"{text[:11]}…{text[-12:]}" for text in map(printable, groups)]
    panels = [
        partial(_intervals, name, intervals[name], is_doubtful, [] if position % columns else labels)
        for position, name in enumerate(names[:_MOST_PANELS])
    ]
    height = 0.8 + _INCHES_PER_ROW * min(len(groups), _MOST_LABELS)
    warning = "Dashed: not reliable, or failed a check" if is_doubtful.any() else ""
    return PanelGrid(panels, warning, columns, (2.3, height), left_out(names[_MOST_PANELS:]))


def _intervals(name: str, intervals: Array, is_doubtful: Array, labels: Sequence[str], axes: Axes) -> None:
    rows, scale = np.arange(len(intervals)), min(1.0, (_MOST_LABELS / len(intervals)) ** 0.5)
    for chosen, colour, line, face in ((~is_doubtful, MAIN, "solid", MAIN), (is_doubtful, ALARM, "dashed", "white")):
        low, centre, high = intervals[chosen].T
        axes.hlines(rows[chosen], low, high, color=colour, linestyle=line, lw=1.6 * scale)
        axes.plot(centre, rows[chosen], "o", color=colour, markerfacecolor=face, markersize=4.5 * scale)
    step = -(-len(rows) // _MOST_LABELS)
    ticks = rows[::step]
    axes.set_yticks(ticks, labels[::step] or [""] * len(ticks), parse_math=False, usetex=False)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.tick_params("y", length=0)
    axes.grid(axis="y", color="#ececec", lw=0.6)
    axes.set_axisbelow(True)
    label(axes, title=name)
