"""Readers take the features of one output, shape (traces, items, *shape, CHANNELS), to `width` numbers a trace."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from pyprob_like.nn.architecture import Architecture
from pyprob_like.nn.outputs import CHANNELS, LONG_AXIS, Output

#: Up to this many elements are read one by one. From this many places on, they are read by convolutions.
_MOST_LISTED, _FEWEST_PLACES = 512, 48
_MOST_CELLS, _PER_CELL = 48, 16
_MOST_COVARIATES = 32


class Reader(nn.Module):
    width: int

    def __init__(self, output: Output) -> None:
        super().__init__()
        self.output = output


def readers_for(output: Output, architecture: Architecture) -> list[Reader]:
    if output.name in architecture.sets:
        return [Bag(output, architecture.hidden)]
    axes, readers = _long_axes(output), list[Reader]()
    if math.prod((output.length, *output.shape)[axis] for axis in axes) >= _FEWEST_PLACES:
        readers.append(Grid(output, axes, architecture.hidden))
    if output.length * output.size <= _MOST_LISTED or not readers:
        readers.append(Listing(output))
    if output.varies:
        readers.append(Bag(output, architecture.hidden))
    return readers


class Listing(Reader):
    """Every feature as it is, and the mean of the items."""

    def __init__(self, output: Output) -> None:
        super().__init__(output)
        self.width = (output.length + (output.length > 1)) * output.size * CHANNELS

    def forward(self, features: Tensor) -> Tensor:
        items = features[:, : self.output.length]
        if self.output.length > 1:
            mean = features.sum(dim=1, keepdim=True) / features[..., 3:].sum(dim=1, keepdim=True).clamp(min=1)
            items = torch.cat([items, mean], dim=1)
        return _centred(items).flatten(1)


class Bag(Reader):
    """A learned function of each item, pooled in ways that ignore their order (Zaheer et al., 2017)."""

    def __init__(self, output: Output, hidden: int) -> None:
        super().__init__(output)
        self.each = nn.Sequential(nn.Linear(output.size * CHANNELS, hidden), nn.SiLU(), nn.Linear(hidden, hidden))
        self.width = 3 * (hidden + output.size * CHANNELS) + 2

    def forward(self, features: Tensor) -> Tensor:
        present = (features[..., 3] - features[..., 2]).reshape(*features.shape[:2], -1).amax(dim=2, keepdim=True)
        items = _centred(features).flatten(2)
        items, count = torch.cat([items, nn.functional.silu(self.each(items))], dim=2) * present, present.sum(dim=1)
        total, largest = items.sum(dim=1), (items - 1e4 * (1 - present)).amax(dim=1) * count.clamp(max=1)
        emitted = features[..., 3].reshape(*features.shape[:2], -1).amax(dim=2).sum(dim=1, keepdim=True)
        counts = 4 * torch.cat([count, emitted], dim=1) / self.output.length - 2
        return torch.cat([total / count.clamp(min=1), total / self.output.length, largest, counts], dim=1)


class Grid(Reader):
    """Convolutions along one to three `axes`, down to a few cells. The other axes are channels."""

    def __init__(self, output: Output, axes: list[int], hidden: int) -> None:
        super().__init__(output)
        whole = (output.length, *output.shape, CHANNELS)
        self._axes, sizes = [1 + axis for axis in axes], [whole[axis] for axis in axes]
        convolution: Any = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[len(axes) - 1]
        channels, layers = math.prod(whole) // math.prod(sizes), list[nn.Module]()
        while not layers or math.prod(sizes) > _MOST_CELLS:
            strides = [2 if size > 3 else 1 for size in sizes]
            sizes = [math.ceil(size / stride) for size, stride in zip(sizes, strides, strict=True)]
            wider = hidden if math.prod(sizes) <= 256 else max(1, hidden // (2 if math.prod(sizes) <= 1024 else 4))
            layers += [convolution(channels, wider, 3, strides, padding=1), nn.SiLU()]
            nn.init.kaiming_normal_(layers[-2].weight)  # type: ignore[arg-type]
            channels = wider
        self.shrink, self.context = nn.Sequential(*layers), convolution(hidden, hidden, 3, padding=1)
        self.narrow = nn.Linear(hidden, _PER_CELL)
        self.count = math.prod(sizes)
        self.width = self.count * _PER_CELL + hidden

    def cells(self, features: Tensor) -> Tensor:
        """Shape (traces, count, hidden)."""
        rank = len(self._axes)
        image = _centred(features[:, : self.output.length]).movedim(self._axes, list(range(1, rank + 1)))
        cells = self.shrink(image.flatten(rank + 1).movedim(-1, 1))
        return (cells + nn.functional.silu(self.context(cells))).flatten(2).mT

    def forward(self, cells: Tensor) -> Tensor:
        return torch.cat([self.narrow(cells).flatten(1), cells.mean(dim=1)], dim=1)


def _long_axes(output: Output) -> list[int]:
    """Among those of (items, *shape), the longest three. The short vectors of a series are not laid out in space."""
    sizes = (output.length, *output.shape)
    if output.length >= LONG_AXIS and len(output.shape) == 1 and output.size <= _MOST_COVARIATES:
        return [0]
    return sorted(sorted((a for a, size in enumerate(sizes) if size >= LONG_AXIS), key=lambda a: -sizes[a])[:3])


def _centred(features: Tensor) -> Tensor:
    """Most elements are emitted, and hundreds of ones would act as one huge bias."""
    return features - features.new_tensor([0, 0, 0, 1])
