"""Encode the observations: one summary of them all, and a close view of those that a draw is about to explain."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from pyprob_like.arrays import Array
from pyprob_like.nn.architecture import Architecture
from pyprob_like.nn.scaling import Magnitude, Scaling
from pyprob_like.traces import Column, Observations, Traces
from pyprob_like.traces.columns import earlier


@dataclass(frozen=True)
class Output:
    """An observed name, as the first traces showed it. Larger values are cut to `size`; only the network sees that."""

    name: str
    #: The most axes and elements that one value had, and the most values that one trace had.
    rank: int
    size: int
    length: int
    scaling: Scaling
    magnitude: Magnitude

    @classmethod
    def fit(cls, name: str, columns: Sequence[Column]) -> Self:
        rank = max(column.values.ndim - 1 for column in columns)
        size = max(math.prod(column.values.shape[1:]) for column in columns)
        length = 1 + max(int(turns.max()) for turns in earlier(columns, columns))
        rows = np.concatenate([_flat(column.values, size) for column in columns])
        return cls(name, rank, size, length, Scaling.fit(rows), Magnitude.fit(rows))

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Self:
        return cls(**tree | {"scaling": Scaling(**tree["scaling"]), "magnitude": Magnitude(**tree["magnitude"])})

    def of_traces(self, size: int, columns: Sequence[Column]) -> Array:
        """Features of shape (traces, values, 2 size + 1)."""
        turns = earlier(columns, columns)
        values = np.full((size, max([self.length, *(1 + turn.max() for turn in turns)]), self.size), np.nan)
        for column, turn in zip(columns, turns, strict=True):
            values[column.traces, turn] = _flat(column.values, self.size)
        return self._features(values)

    def of_observations(self, observations: Observations) -> Array:
        """The same, for one trace that has these data."""
        datum = observations.get(self.name)
        items = [] if datum is None else datum.sequence(self.rank)
        values = np.full((1, max(self.length, len(items)), self.size), np.nan)
        for turn, item in enumerate(items):
            if item is not None:
                values[0, turn] = _flat(item[None], self.size)[0]
        return self._features(values)

    def _features(self, values: Array) -> Array:
        present = (~np.isnan(values)).mean(axis=-1, keepdims=True, dtype=np.float32)
        return np.concatenate([self.scaling(values), self.magnitude(values), present], axis=-1)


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
        inputs = 1 + sum((output.length + (output.length > 1)) * (2 * output.size + 1) for output in outputs)
        wide, hidden = architecture.summary, architecture.hidden
        self.entry = nn.Linear(inputs, wide)
        self.block = nn.Sequential(nn.SiLU(), nn.Linear(wide, wide), nn.SiLU(), nn.Linear(wide, wide))
        self.exit = nn.Linear(wide, hidden)
        self.windows = nn.ModuleList(
            nn.Sequential(
                nn.Linear(architecture.window * (2 * group[0].size + 1), hidden), nn.SiLU(), nn.Linear(hidden, hidden)
            )
            for group in self.series
        )

    @staticmethod
    def fit_outputs(traces: Traces, architecture: Architecture) -> list[Output]:
        return [Output.fit(name, columns) for name, columns in _by_name(traces, architecture).items()]

    def to_tree(self) -> list[dict[str, Any]]:
        return [asdict(output) for output in self.outputs]

    def of_traces(self, traces: Traces) -> dict[str, Array]:
        columns = _by_name(traces, self._architecture)
        return {output.name: output.of_traces(len(traces), columns.get(output.name, [])) for output in self.outputs}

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
    """The mean of the values that are present, and their number as a share of `length`."""
    total = values.sum(dim=1)
    count = total[:, -1:]
    return torch.cat([total[:, :-1] / count.clamp(min=1), count / length], dim=1)


def _by_name(traces: Traces, architecture: Architecture) -> dict[str, list[Column]]:
    columns: dict[str, list[Column]] = {}
    for site, column in traces.columns.items():
        if architecture.is_output(site) and column.values.size:
            columns.setdefault(site.label, []).append(column)
    return columns


def _flat(values: Array, size: int) -> Array:
    """Shape (n, size), cut or padded with NaN."""
    given = values.reshape(len(values), -1)[:, :size]
    rows = np.full((len(values), size), np.nan)
    rows[:, : given.shape[1]] = given
    return rows
