"""Encode the observations: one summary of them all, and a close view of those that a draw is about to explain."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from pyprob_like.arrays import Array
from pyprob_like.nn.architecture import Architecture
from pyprob_like.nn.outputs import Hiding, Output
from pyprob_like.traces import Column, Observations, Traces
from pyprob_like.traces.columns import earlier


class Encoding(NamedTuple):
    #: Shape (traces, hidden).
    summary: Tensor
    #: For each series, shape (traces, values + 1, hidden): the view from just before each value, and from the end.
    views: list[Tensor]

    def at(self, traces: Tensor, passed: Sequence[Tensor]) -> Tensor:
        """Shape (draws, hidden), for draws in `traces` that have `passed` so many values of each series."""
        encoded = self.summary.index_select(0, traces)
        for view, cursor in zip(self.views, passed, strict=True):
            rows = traces * view.shape[1] + cursor.clamp(max=view.shape[1] - 1)
            encoded = encoded + view.flatten(0, 1).index_select(0, rows)
        return encoded


class Encoder(nn.Module):
    """A series is a name that is reached several times, or else all single values of one size (y0, y1, ...)."""

    def __init__(self, outputs: Sequence[Output], architecture: Architecture) -> None:
        super().__init__()
        self.outputs, self._architecture = list(outputs), architecture
        groups: dict[str | int, list[Output]] = {}
        for output in outputs:
            groups.setdefault(output.name if output.length > 1 else output.size, []).append(output)
        self.series = [group for group in groups.values() if sum(output.length for output in group) > 1]
        self.series_of = {output.name: index for index, group in enumerate(self.series) for output in group}
        inputs = 1 + sum((output.length + (output.length > 1)) * output.width for output in outputs)
        wide, hidden = architecture.summary, architecture.hidden
        self.entry = nn.Linear(inputs, wide)
        self.block = nn.Sequential(nn.SiLU(), nn.Linear(wide, wide), nn.SiLU(), nn.Linear(wide, wide))
        self.exit = nn.Linear(wide, hidden)
        self.windows = nn.ModuleList(
            nn.Sequential(nn.Linear(architecture.window * group[0].width, hidden), nn.SiLU(), nn.Linear(hidden, hidden))
            for group in self.series
        )

    @staticmethod
    def fit_outputs(traces: Traces, architecture: Architecture) -> list[Output]:
        return [Output.fit(name, columns) for name, columns in _by_name(traces, architecture).items()]

    def to_tree(self) -> list[dict[str, Any]]:
        return [asdict(output) for output in self.outputs]

    def of_traces(self, traces: Traces, rng: np.random.Generator | None) -> dict[str, Array]:
        """Features by name. With `rng`, some values are hidden."""
        columns, hide = _by_name(traces, self._architecture), None if rng is None else Hiding(len(traces), rng)
        return {own.name: own.of_traces(len(traces), columns.get(own.name, []), hide) for own in self.outputs}

    def of_observations(self, observations: Observations) -> dict[str, Array]:
        return {output.name: output.of_observations(observations) for output in self.outputs}

    def passed(self, traces: Traces, draws: Sequence[Column]) -> list[Array]:
        """For each series, how many of its values came before each of the draws."""
        columns = _by_name(traces, self._architecture)
        series = [[column for output in group for column in columns.get(output.name, [])] for group in self.series]
        return [np.concatenate(earlier(counted, draws)) for counted in series]

    def forward(self, size: int, features: dict[str, Tensor]) -> Encoding:
        # The constant stands in for the data of a simulator that has no outputs.
        parts = [self.entry.weight.new_zeros(size, 1)]
        for output in self.outputs:
            values = features[output.name]
            parts.append(values[:, : output.length].flatten(1))
            if output.length > 1:
                parts.append(_pooled(values, output.length))
        summary = self.entry(torch.cat(parts, dim=1))
        views, width = [], self._architecture.window
        for group, window in zip(self.series, self.windows, strict=True):
            series = nn.functional.pad(torch.cat([features[output.name] for output in group], dim=1), (0, 0, 0, width))
            views.append(window(series.unfold(1, width, 1).flatten(2)))
        return Encoding(self.exit(summary + self.block(summary)), views)


def _pooled(values: Tensor, length: int) -> Tensor:
    """The mean of the values that were emitted, and their number as a share of `length`."""
    total = values.sum(dim=1)
    count = total[:, -1:]
    return torch.cat([total[:, :-1] / count.clamp(min=1), count / length], dim=1)


def _by_name(traces: Traces, architecture: Architecture) -> dict[str, list[Column]]:
    columns: dict[str, list[Column]] = {}
    for site, column in traces.columns.items():
        if architecture.is_output(site) and column.values.size:
            columns.setdefault(site.label, []).append(column)
    return columns
