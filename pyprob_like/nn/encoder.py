"""Encode the observations: one summary of them all, and close views of those that a draw is about to explain."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from pyprob_like.arrays import Array
from pyprob_like.nn.architecture import Architecture
from pyprob_like.nn.outputs import CHANNELS, Hiding, Output
from pyprob_like.nn.own_reader import OwnReader
from pyprob_like.nn.readers import Grid, readers_for
from pyprob_like.traces import Column, Observations, Traces
from pyprob_like.traces.columns import earlier

#: Items with more features are embedded in so many before a window takes them.
_WIDEST_ITEM = 64
#: An element of an array is shown so many elements of each output that has the array's size.
_ALIGNED = 3
#: An input that gives the first layer widely spread biases, which Muon then learns. Without it, the real influenza
#: counts get 40% effective samples and not 70%.
_CONSTANT = 4.0


class Encoding(NamedTuple):
    #: Shape (traces, hidden).
    summary: Tensor
    #: For each window, shape (traces, items + 1, hidden): the view from just before each item, and from the end.
    views: list[Tensor]
    #: The cells of all images, shape (traces, cells, hidden), if there are any.
    cells: Tensor | None

    def at(self, traces: Tensor, cursors: Sequence[Tensor]) -> Tensor:
        """Shape (draws, hidden), for draws in `traces` that stand at these items of each window."""
        encoded = self.summary.index_select(0, traces)
        for view, cursor in zip(self.views, cursors, strict=True):
            rows = traces * view.shape[1] + cursor.clamp(max=view.shape[1] - 1)
            encoded += view.flatten(0, 1).index_select(0, rows)
        return encoded


class Window(nn.Module):
    def __init__(self, features: int, architecture: Architecture) -> None:
        super().__init__()
        self._length, hidden, width = architecture.window, architecture.hidden, min(features, _WIDEST_ITEM)
        self.embed = nn.Identity() if width == features else nn.Linear(features, width, bias=False)
        self.layers = nn.Sequential(nn.Linear(self._length * width, hidden), nn.SiLU(), nn.Linear(hidden, hidden))

    def forward(self, items: Tensor) -> Tensor:
        padded = nn.functional.pad(self.embed(items.flatten(2)), (0, 0, 0, self._length))
        return self.layers(padded.unfold(1, self._length, 1).flatten(2))


class Encoder(nn.Module):
    """A series is a name that is reached several times, or else all single values of one shape (y0, y1, ...).

    Each has a window, which moves as its values are passed. So has an array that follows a loop: by the draw's count.
    """

    def __init__(self, outputs: Sequence[Output], architecture: Architecture) -> None:
        super().__init__()
        self.outputs, self._architecture, own = list(outputs), architecture, architecture.encoders
        self._ordered = [output for output in outputs if output.name not in (*architecture.sets, *own)]
        groups: dict[object, list[Output]] = {}
        for output in self._ordered:
            if not output.unrolled:
                groups.setdefault(output.name if output.length > 1 else output.shape, []).append(output)
        self.series = [group for group in groups.values() if sum(output.length for output in group) > 1]
        self.series_of = {output.name: index for index, group in enumerate(self.series) for output in group}
        self.followers = [output for output in self._ordered if output.follows_loop]
        sizes = [group[0].size for group in self.series]
        sizes += [output.size if output.unrolled else math.prod(output.shape[1:]) for output in self.followers]

        readers = [
            reader
            for output in outputs
            for reader in (
                [OwnReader(output, own[output.name])] if output.name in own else readers_for(output, architecture)
            )
        ]
        self._readers, self.readers = readers, nn.ModuleList(readers)
        self.own_readers = [reader for reader in readers if isinstance(reader, OwnReader)]
        wide, hidden = architecture.summary, architecture.hidden
        self.entry = nn.Linear(1 + sum(reader.width for reader in readers), wide)
        self.block = nn.Sequential(nn.SiLU(), nn.Linear(wide, wide), nn.SiLU(), nn.Linear(wide, wide))
        self.exit = nn.Linear(wide, hidden)
        self.windows = nn.ModuleList(Window(size * CHANNELS, architecture) for size in sizes)
        self._images = [reader for reader in readers if isinstance(reader, Grid) and reader.output.size >= 48]
        self.cell_count = sum(grid.count for grid in self._images)

    @staticmethod
    def fit_outputs(traces: Traces, architecture: Architecture) -> list[Output]:
        loops = {int(own.counts.max()) + 1 for site, own in traces.columns.items() if architecture.is_proposed(site)}
        return [
            Output.fit(name, columns, len(traces), name in architecture.sets, loops)
            for name, columns in _by_name(traces, architecture).items()
        ]

    def to_tree(self) -> list[dict[str, Any]]:
        return [asdict(output) for output in self.outputs]

    def of_traces(self, traces: Traces, rng: np.random.Generator | None) -> dict[str, Array]:
        """Features by name. With `rng`, some values are hidden."""
        columns, hide = _by_name(traces, self._architecture), None if rng is None else Hiding(len(traces), rng)
        return {own.name: own.of_traces(len(traces), columns.get(own.name, []), hide) for own in self.outputs}

    def of_observations(self, observations: Observations) -> dict[str, Array]:
        return {output.name: output.of_observations(observations) for output in self.outputs}

    def of_several(self, several: Sequence[Observations]) -> dict[str, Array]:
        """With a row for each."""
        every, joined = list(map(self.of_observations, several)), {}
        for name in (output.name for output in self.outputs):
            longest = max((own[name] for own in every), key=np.size)
            joined[name] = np.zeros((len(every), *longest.shape[1:]), longest.dtype)
            for row, own in zip(joined[name], every, strict=True):
                row[: own[name].shape[1]] = own[name][0]
        return joined

    def passed(self, traces: Traces, draws: Sequence[Column]) -> list[Array]:
        """For each series, how many of its values came before each of the draws."""
        columns = _by_name(traces, self._architecture)
        series = [[column for output in group for column in columns.get(output.name, [])] for group in self.series]
        return [np.concatenate(earlier(counted, draws)) for counted in series]

    def aligned_width(self, size: int) -> int:
        return len(self._of_size(size)) * _ALIGNED * (CHANNELS - 1)

    def aligned(self, features: dict[str, Array], traces: Array, size: int) -> Array:
        """Shape (traces, size, `aligned_width`): for each element of an array, the data at its index and just after."""
        parts = [np.zeros((len(traces), size, 0), dtype=np.float32)]
        for output in self._of_size(size):
            elements = features[output.name][traces, : output.length, ..., :-1].reshape(len(traces), size, -1)
            padded = np.pad(elements, ((0, 0), (0, _ALIGNED - 1), (0, 0)))
            parts.extend(padded[:, offset : offset + size] for offset in range(_ALIGNED))
        return np.concatenate(parts, axis=2)

    def forward(self, size: int, features: dict[str, Tensor]) -> Encoding:
        parts, cells = [self.entry.weight.new_full((size, 1), _CONSTANT)], []
        for reader in self._readers:
            values = features[reader.output.name]
            if isinstance(reader, Grid):
                values = reader.cells(values)
                cells += [values] if reader in self._images else []
            parts.append(reader(values))
        summary = self.entry(torch.cat(parts, dim=1))
        items = [torch.cat([features[output.name] for output in group], dim=1) for group in self.series]
        items += [features[own.name] if own.unrolled else features[own.name][:, 0] for own in self.followers]
        views = [window(own) for window, own in zip(self.windows, items, strict=True)]
        return Encoding(self.exit(summary + self.block(summary)), views, torch.cat(cells, dim=1) if cells else None)

    def _of_size(self, size: int) -> list[Output]:
        return [output for output in self._ordered if output.length * output.size == size]


def _by_name(traces: Traces, architecture: Architecture) -> dict[str, list[Column]]:
    columns: dict[str, list[Column]] = {}
    for site, column in traces.columns.items():
        if architecture.is_output(site) and column.values.size:
            columns.setdefault(site.label, []).append(column)
    return columns
