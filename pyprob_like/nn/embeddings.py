"""Embed the observations: one summary of them all, and close views of those that a draw is about to explain.

Each observed name gets the embeddings that suit its layout: a flat one, a set embedding, convolutions, or a module of
the user's. One with covariates or groups is pooled with those too. `ObservationEncoder` joins all that into the summary
with a residual MLP. It also slides a window over each series, so that a draw in a loop sees the values that come next.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from pyprob_like.arrays import Array
from pyprob_like.errors import ArgumentError, warn
from pyprob_like.nn import graphs
from pyprob_like.nn.architecture import Architecture
from pyprob_like.nn.features import (
    CHANNELS,
    EMITTED,
    LONG_AXIS,
    MISSING,
    SCALED,
    SCALED_UNDEFINED,
    OutputSpec,
    RandomMasking,
)
from pyprob_like.nn.pooling import GroupFeatures, ReadingsEmbedding
from pyprob_like.nn.readings import MOST_GROUPS_IN_TURN, Readings, find_readings
from pyprob_like.traces import Column, Observations, Site, Traces
from pyprob_like.traces.columns import count_earlier

#: An output with up to this many elements gets a flat embedding.
_MOST_FLAT_ELEMENTS = 512
#: An output with at least this many positions along its long axes gets convolutions.
_FEWEST_POSITIONS = 48
#: Convolutions shrink an output to at most so many cells, and each gives the summary so many features.
_MOST_CELLS, _FEATURES_PER_CELL = 48, 16
#: Draws attend to the cells of an output whose items have at least this many elements.
_SMALLEST_IMAGE = 48
#: In a series, vectors of up to this length are channels, and not an axis of space.
_LONGEST_CHANNEL_VECTOR = 32
#: Items with more features are projected to so many before a window takes them.
_WIDEST_ITEM = 64
#: An element of a latent array is shown so many elements of each output that has the array's size.
_ALIGNED_ELEMENTS = 3
#: An input that gives the first layer widely spread biases, which Muon then learns. Without it, the real influenza
#: counts get 40% effective samples and not 70%.
_CONSTANT_INPUT = 4.0
#: A deep network's summary goes through so many more residual blocks.
_LATE_BLOCKS = 2


class ObservationEmbedding(nn.Module):
    """Maps the features of one output, of shape (traces, items, *shape, CHANNELS), to shape (traces, width)."""

    width: int

    def __init__(self, output: OutputSpec) -> None:
        super().__init__()
        self.output = output


class FlatEmbedding(ObservationEmbedding):
    """Passes on every feature as it is, and the mean of the items. It has no weights."""

    def __init__(self, output: OutputSpec) -> None:
        super().__init__(output)
        self.width = (output.length + (output.length > 1)) * output.size * CHANNELS

    def forward(self, features: Tensor) -> Tensor:
        items = features[:, : self.output.length]
        if self.output.length > 1:
            mean = features.sum(dim=1, keepdim=True) / features[..., EMITTED:].sum(dim=1, keepdim=True).clamp(min=1)
            items = torch.cat([items, mean], dim=1)
        return _centred(items).flatten(1)


class SetEmbedding(ObservationEmbedding):
    """A learned function of each item, pooled in ways that ignore their order: Deep Sets (Zaheer et al., 2017)."""

    def __init__(self, output: OutputSpec, hidden: int) -> None:
        super().__init__(output)
        self.item_mlp = nn.Sequential(nn.Linear(output.size * CHANNELS, hidden), nn.SiLU(), nn.Linear(hidden, hidden))
        self.width = 3 * (hidden + output.size * CHANNELS) + 2

    def forward(self, features: Tensor) -> Tensor:
        by_item = (*features.shape[:2], -1)
        present = (features[..., EMITTED] - features[..., MISSING].relu()).reshape(by_item).amax(dim=2, keepdim=True)
        items = _centred(features).flatten(2)
        items = torch.cat([items, nn.functional.silu(self.item_mlp(items))], dim=2) * present
        count = present.sum(dim=1)
        total = items.sum(dim=1)
        largest = (items - 1e4 * (1 - present)).amax(dim=1) * count.clamp(max=1)
        emitted = features[..., EMITTED].reshape(by_item).amax(dim=2).sum(dim=1, keepdim=True)
        counts = 4 * torch.cat([count, emitted], dim=1) / self.output.length - 2
        return torch.cat([total / count.clamp(min=1), total / self.output.length, largest, counts], dim=1)


class ConvEmbedding(ObservationEmbedding):
    """Strided convolutions along one to three `axes`, down to a few cells. The other axes are channels.

    It works in two stages, `cells` and then `forward`, because attention reads the cells too.
    """

    def __init__(self, output: OutputSpec, axes: list[int], hidden: int) -> None:
        super().__init__(output)
        full_shape = (output.length, *output.shape, CHANNELS)
        self._axes = [1 + axis for axis in axes]
        sizes = [full_shape[axis] for axis in axes]
        convolution: Any = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[len(axes) - 1]
        channels = math.prod(full_shape) // math.prod(sizes)
        layers: list[nn.Module] = []
        while not layers or math.prod(sizes) > _MOST_CELLS:
            strides = [2 if size > 3 else 1 for size in sizes]
            sizes = [math.ceil(size / stride) for size, stride in zip(sizes, strides, strict=True)]
            wider = hidden if math.prod(sizes) <= 256 else max(1, hidden // (2 if math.prod(sizes) <= 1024 else 4))
            layers += [convolution(channels, wider, 3, strides, padding=1), nn.SiLU()]
            nn.init.kaiming_normal_(layers[-2].weight)  # type: ignore[arg-type]
            channels = wider
        self.shrink = nn.Sequential(*layers)
        self.context = convolution(hidden, hidden, 3, padding=1)
        self.narrow = nn.Linear(hidden, _FEATURES_PER_CELL)
        self.num_cells = math.prod(sizes)
        self.width = self.num_cells * _FEATURES_PER_CELL + hidden

    def cells(self, features: Tensor) -> Tensor:
        """The last feature map, of shape (traces, cells, hidden)."""
        rank = len(self._axes)
        image = _centred(features[:, : self.output.length]).movedim(self._axes, list(range(1, rank + 1)))
        cells = self.shrink(image.flatten(rank + 1).movedim(-1, 1))
        return (cells + nn.functional.silu(self.context(cells))).flatten(2).mT

    def forward(self, cells: Tensor) -> Tensor:
        return torch.cat([self.narrow(cells).flatten(1), cells.mean(dim=1)], dim=1)


class UserEmbedding(ObservationEmbedding):
    """A copy of a module from `Architecture.encoders`.

    The module gets scaled values, with zero for a gap, of shape (traces, *shape) or (traces, items, *shape).
    """

    def __init__(self, output: OutputSpec, module: nn.Module) -> None:
        super().__init__(output)
        try:
            self.module = copy.deepcopy(module).cpu().float().eval()
        except Exception as error:
            raise ArgumentError(
                f"The encoder of {output.name!r} cannot be copied. If it has lazy layers, call it once first: {error}"
            ) from error
        self._shape = (output.length, *output.shape) if output.length > 1 else output.shape or (1,)
        example = self._example(2)
        try:
            with torch.no_grad():
                embedded = self.module(example)
            if not (isinstance(embedded, Tensor) and embedded.ndim and len(embedded) == 2):
                raise TypeError(f"it must return a tensor with a row for each, and gave {embedded!r:.60}")
        except Exception as error:
            raise ArgumentError(
                f"The encoder of {output.name!r} failed on a batch of shape {tuple(example.shape)}: {error}"
            ) from error
        self.width = embedded[0].numel()
        #: What a file keeps in place of the module's code, if the module could be exported.
        self.graph = module.to_tree() if isinstance(module, graphs.ExportedModule) else None

    def forward(self, features: Tensor) -> Tensor:
        values = features[..., SCALED].masked_fill(features[..., MISSING] < 0, SCALED_UNDEFINED)
        values = values[:, : self.output.length].reshape(len(features), *self._shape).contiguous()
        return self.module(values).reshape(len(features), -1).float()

    def export_graph(self) -> None:
        """Set `graph`, or warn that a file will hold only the module's weights."""
        try:
            self.graph = self.graph or self._verified(graphs.export(copy.deepcopy(self.module), self._example(2)))
        except Exception as error:
            name, cause = self.output.name, (str(error).strip() or repr(error)).splitlines()[0]
            warn(
                f"The encoder of {name!r} cannot be written down as tensor operations ({cause:.200}). A file will hold "
                f"its weights alone, and open with load(path, encoders={{{name!r}: a module of the same kind}})."
            )

    @torch.no_grad()
    def _verified(self, graph: dict[str, Any]) -> dict[str, Any]:
        """Return the graph if it agrees with the module on batches of other sizes than the one it was exported with."""
        exported, state = graphs.ExportedModule(graph), dict(graphs.named_tensors(self.module))
        for name, tensor in graphs.named_tensors(exported):
            tensor.copy_(state[name])
        for example in map(self._example, (1, 3)):
            if not torch.allclose(exported(example), self.module(example), rtol=1e-4, atol=1e-5):
                raise ValueError("they give another result")
        return graph

    def _example(self, size: int) -> Tensor:
        return torch.randn(size, *self._shape, generator=torch.Generator().manual_seed(size), dtype=torch.float32)


def _embeddings_for(output: OutputSpec, architecture: Architecture, is_pooled: bool) -> list[ObservationEmbedding]:
    """Choose the embeddings of one output. It needs none of its own if a `ReadingsEmbedding` says all there is."""
    if output.name in architecture.encoders:
        return [UserEmbedding(output, architecture.encoders[output.name])]
    if is_pooled:
        return []
    if output.name in architecture.sets:
        return [SetEmbedding(output, architecture.hidden)]
    embeddings: list[ObservationEmbedding] = []
    axes = _long_axes(output)
    if math.prod((output.length, *output.shape)[axis] for axis in axes) >= _FEWEST_POSITIONS:
        embeddings.append(ConvEmbedding(output, axes, architecture.hidden))
    if output.length * output.size <= _MOST_FLAT_ELEMENTS or not embeddings:
        embeddings.append(FlatEmbedding(output))
    if output.varies:
        embeddings.append(SetEmbedding(output, architecture.hidden))
    return embeddings


def _is_only_pooled(readings: Readings, output: OutputSpec) -> bool:
    """Whether the places of some readings say too little to be worth their noise: they shift, or groups are many."""
    if any(grouping.size > MOST_GROUPS_IN_TURN or grouping.covariate is not None for grouping in readings.groupings):
        return True
    return output.varies


def _long_axes(output: OutputSpec) -> list[int]:
    """The axes of (items, *shape) to convolve along: the three longest at most, and for short vectors only time."""
    sizes = (output.length, *output.shape)
    if output.length >= LONG_AXIS and len(output.shape) == 1 and output.size <= _LONGEST_CHANNEL_VECTOR:
        return [0]
    long_axes = [axis for axis, size in enumerate(sizes) if size >= LONG_AXIS]
    return sorted(sorted(long_axes, key=lambda axis: -sizes[axis])[:3])


def _centred(features: Tensor) -> Tensor:
    """Subtract one from the channel EMITTED. Most elements are emitted, and hundreds of ones act as one huge bias."""
    return features - features.new_tensor([0, 0, 0, 1])


class LookaheadWindow(nn.Module):
    """Embeds the next `Architecture.window` items of a series, as seen from each position in it."""

    def __init__(self, features: int, architecture: Architecture) -> None:
        super().__init__()
        self._length = architecture.window
        hidden, width = architecture.hidden, min(features, _WIDEST_ITEM)
        self.embed = nn.Identity() if width == features else nn.Linear(features, width, bias=False)
        self.layers = nn.Sequential(nn.Linear(self._length * width, hidden), nn.SiLU(), nn.Linear(hidden, hidden))

    def forward(self, items: Tensor, last: int | None) -> Tensor:
        """Map shape (traces, items, ...) to (traces, items + 1, hidden), but for any positions after `last`."""
        read = slice(None if last is None else last + self._length)
        padded = nn.functional.pad(self.embed(items[:, read].flatten(2)), (0, 0, 0, self._length))[:, read]
        return self.layers(padded.unfold(1, self._length, 1).flatten(2))


class Encoding(NamedTuple):
    """What `ObservationEncoder` makes of the observations of a batch of traces."""

    #: The embedding of all observations, of shape (traces, hidden).
    summary: Tensor
    #: For each window, shape (traces, items + 1, hidden): the view from just before each item, and from the end.
    views: list[Tensor]
    #: The cells of all images, of shape (traces, cells, hidden), if there are any.
    cells: Tensor | None
    #: For each of `ObservationEncoder.groupings`.
    groups: list[GroupFeatures]

    def at(self, traces: Tensor, cursors: Sequence[Tensor]) -> Tensor:
        """The summary plus the views, of shape (draws, hidden), given each draw's trace and position in each window."""
        encoded = self.summary.index_select(0, traces)
        for view, cursor in zip(self.views, cursors, strict=True):
            rows = traces * view.shape[1] + cursor.clamp(max=view.shape[1] - 1)
            encoded += view.flatten(0, 1).index_select(0, rows)
        return encoded


class ObservationEncoder(nn.Module):
    """Computes the features of all outputs, and their `Encoding`.

    A series is a name that is reached several times, or else all single values of one shape (y0, y1, ...). Each has a
    window, which moves as its values are passed. An array that follows a loop has one that moves by the draw's count.
    """

    def __init__(
        self, outputs: Sequence[OutputSpec], readings: Sequence[Readings], architecture: Architecture, is_deep: bool
    ) -> None:
        super().__init__()
        self.outputs, self.readings = list(outputs), list(readings)
        self._architecture = architecture
        specs = {output.name: output for output in outputs}
        pooled = {name for table in readings if _is_only_pooled(table, specs[table.name]) for name in table.names}
        grouped = {name for table in readings if table.groupings for name in table.names}
        unordered = (*architecture.sets, *architecture.encoders, *(pooled & grouped))
        self._ordered = [output for output in outputs if output.name not in unordered]
        groups: dict[object, list[OutputSpec]] = {}
        for output in self._ordered:
            if not output.unrolled:
                is_own_series = output.length > 1 or output.is_covariate
                groups.setdefault(output.name if is_own_series else output.shape, []).append(output)
        self.series = [group for group in groups.values() if sum(output.length for output in group) > 1]
        self.series_index = {output.name: index for index, group in enumerate(self.series) for output in group}
        self.loop_arrays = [output for output in self._ordered if output.follows_loop]
        item_sizes = [group[0].size for group in self.series]
        item_sizes += [output.size if output.unrolled else math.prod(output.shape[1:]) for output in self.loop_arrays]

        embeddings = [
            embedding
            for output in outputs
            for embedding in _embeddings_for(output, architecture, output.name in pooled)
        ]
        self.embeddings = nn.ModuleList(embeddings)
        self._embeddings = embeddings  # The same modules, in a list that keeps their type.
        self.user_embeddings = [embedding for embedding in embeddings if isinstance(embedding, UserEmbedding)]
        self._poolings = [ReadingsEmbedding(table, specs, architecture.hidden) for table in readings]
        self.poolings = nn.ModuleList(self._poolings)
        #: Each way of grouping readings, with the number of features that a group gets.
        self.groupings = [
            pair
            for pooling in self._poolings
            for pair in zip(pooling.readings.groupings, pooling.group_widths, strict=True)
        ]
        width = architecture.summary
        self.entry = nn.Linear(1 + sum(part.width for part in embeddings) + sum(p.width for p in self._poolings), width)
        self.block = _residual_branch(width)
        self.exit = nn.Linear(width, architecture.hidden)
        self.late_blocks = nn.ModuleList(_residual_branch(architecture.hidden) for _ in range(_LATE_BLOCKS * is_deep))
        self.windows = nn.ModuleList(LookaheadWindow(size * CHANNELS, architecture) for size in item_sizes)
        self._images = [
            embedding
            for embedding in embeddings
            if isinstance(embedding, ConvEmbedding) and embedding.output.size >= _SMALLEST_IMAGE
        ]
        self.num_cells = sum(image.num_cells for image in self._images)

    @staticmethod
    def fit_layout(traces: Traces, architecture: Architecture) -> tuple[list[OutputSpec], list[Readings]]:
        """Fit the layout and scaling of every name that these traces observe, and find those that go together."""
        latents = {site: column for site, column in traces.columns.items() if architecture.is_proposed(site)}
        loop_lengths = {int(column.counts.max()) + 1 for column in latents.values()}
        outputs = [
            OutputSpec.fit(by_site, len(traces), name in architecture.sets, loop_lengths)
            for name, by_site in _observed_sites(traces, architecture).items()
        ]
        candidates = [output for output in outputs if output.name not in architecture.encoders]
        return outputs, find_readings(candidates, _output_columns(traces, architecture), latents, len(traces))

    def widen_bounds(self, traces: Traces) -> None:
        """Let the bounds of each covariate take in its values in more training traces."""
        columns = _output_columns(traces, self._architecture)
        for index, spec in enumerate(self.outputs):
            arrays = [column.values.ravel() for column in columns.get(spec.name, []) if column.values.dtype != object]
            if spec.bounds is not None and arrays:
                values = np.concatenate([spec.bounds, *arrays])
                self.outputs[index] = replace(spec, bounds=(float(values.min()), float(values.max())))

    def to_tree(self) -> dict[str, Any]:
        return {"outputs": list(map(asdict, self.outputs)), "readings": list(map(asdict, self.readings))}

    def trace_features(self, traces: Traces, rng: np.random.Generator | None) -> dict[str, Array]:
        """The features of the traces' outputs by name, with a row for each trace. With `rng`, some are masked."""
        columns = _output_columns(traces, self._architecture)
        masking = None if rng is None else RandomMasking(len(traces), rng)
        return {
            output.name: output.trace_features(len(traces), columns.get(output.name, []), self._mask(output, masking))
            for output in self.outputs
        }

    def _mask(self, output: OutputSpec, masking: RandomMasking | None) -> Callable[[Array], None] | None:
        """What hides some values of an output in training. A covariate is never missing."""
        if masking is None or output.is_covariate:
            return None
        for grouping in (g for table in self.readings if table.name == output.name for g in table.groupings):
            if grouping.axis is not None and grouping.size < math.prod(output.dims):
                first = grouping.axis + (not output.has_items)
                return partial(masking.apply_by_group, group_axes=range(first, first + len(grouping.shape)))
        return masking.apply

    def data_features(self, data: Sequence[Observations]) -> dict[str, Array]:
        """The features of real data by name, with a row for each set of observations. Short series are padded."""
        by_row = [[output.data_features(observations) for output in self.outputs] for observations in data]
        features = {}
        for output, arrays in zip(self.outputs, zip(*by_row, strict=True), strict=True):
            longest = max(arrays, key=np.size)
            features[output.name] = np.zeros((len(data), *longest.shape[1:]), longest.dtype)
            for row, array in zip(features[output.name], arrays, strict=True):
                row[: array.shape[1]] = array[0]
        return features

    def series_positions(self, traces: Traces, draws: Sequence[Column]) -> list[Array]:
        """For each series, how many of its values came before each of the draws."""
        columns = _output_columns(traces, self._architecture)
        series = [[column for output in group for column in columns.get(output.name, [])] for group in self.series]
        return [np.concatenate(count_earlier(counted, draws)) for counted in series]

    def aligned_width(self, size: int) -> int:
        """How many features `aligned` gives each element of a latent array of this size."""
        return len(self._outputs_of_size(size)) * _ALIGNED_ELEMENTS * (CHANNELS - 1)

    def aligned(self, features: dict[str, Array], size: int, traces: Array) -> Array:
        """For each element of a latent array, the data at its index and just after: (traces, size, `aligned_width`)."""
        parts = [np.zeros((len(traces), size, 0), dtype=np.float32)]
        for output in self._outputs_of_size(size):
            elements = features[output.name][traces, : output.length, ..., :EMITTED].reshape(len(traces), size, -1)
            padded = np.pad(elements, ((0, 0), (0, _ALIGNED_ELEMENTS - 1), (0, 0)))
            parts.extend(padded[:, offset : offset + size] for offset in range(_ALIGNED_ELEMENTS))
        return np.concatenate(parts, axis=2)

    def forward(
        self, num_traces: int, features: dict[str, Tensor], last_positions: Sequence[int] | None = None
    ) -> Encoding:
        """Encode the features. With `last_positions`, each window stops at the last one from which it will be read."""
        parts = [self.entry.weight.new_full((num_traces, 1), _CONSTANT_INPUT)]
        cells = []
        for embedding in self._embeddings:
            inputs = features[embedding.output.name]
            if isinstance(embedding, ConvEmbedding):
                inputs = embedding.cells(inputs)
                if embedding in self._images:
                    cells.append(inputs)
            parts.append(embedding(inputs))
        groups: list[GroupFeatures] = []
        for pooling in self._poolings:
            pooled, of_groups = pooling(features)
            parts.append(pooled)
            groups += of_groups
        summary = self.entry(torch.cat(parts, dim=1))
        summary = self.exit(summary + self.block(summary))
        for block in self.late_blocks:
            summary = summary + block(summary)
        sequences = [torch.cat([features[output.name] for output in group], dim=1) for group in self.series]
        for output in self.loop_arrays:
            sequences.append(features[output.name] if output.unrolled else features[output.name][:, 0])
        lasts: Sequence[int | None] = last_positions or [None] * len(sequences)
        views = [window(items, last) for window, items, last in zip(self.windows, sequences, lasts, strict=True)]
        return Encoding(summary, views, torch.cat(cells, dim=1) if cells else None, groups)

    def _outputs_of_size(self, size: int) -> list[OutputSpec]:
        return [output for output in self._ordered if output.length * output.size == size]


def _residual_branch(width: int) -> nn.Module:
    return nn.Sequential(nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width))


def _observed_sites(traces: Traces, architecture: Architecture) -> dict[str, dict[Site, Column]]:
    """The columns that hold observed values, by name and then by site."""
    by_name: dict[str, dict[Site, Column]] = {}
    for site, column in traces.columns.items():
        if architecture.is_observed(site) and column.values.size:
            by_name.setdefault(site.label, {})[site] = column
    return by_name


def _output_columns(traces: Traces, architecture: Architecture) -> dict[str, list[Column]]:
    return {name: list(by_site.values()) for name, by_site in _observed_sites(traces, architecture).items()}
