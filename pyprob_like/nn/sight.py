"""What the network makes of some observations. It is computed once, and every step looks it up."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy import special
from torch import Tensor

from pyprob_like.arrays import Array
from pyprob_like.nn.threads import evaluating
from pyprob_like.traces import Observations

if TYPE_CHECKING:
    from pyprob_like.nn.network import Network

_HALF = np.float32(0.5)


class Sight:
    """A draw's `owner` is the index of its observations. Results are halved, as `Forward` wants them."""

    def __init__(self, network: "Network", several: Sequence[Observations]) -> None:
        self._network, self._count = network, len(several)
        self._features = features = network.encoder.of_several(several)
        self._device = device = network.log_count.device
        with evaluating():
            encoding = network.encoder(self._count, {n: torch.from_numpy(x).to(device) for n, x in features.items()})
            self._glimpses = []
            if network.glimpse is not None and encoding.cells is not None:
                weight, bias = as_array(network.glimpse.query.weight), as_array(network.glimpse.query.bias)
                every = zip(*map(as_array, network.glimpse.index(encoding.cells)), strict=True)
                self._glimpses = [(weight.T @ keys.T, keys @ bias, values * _HALF) for keys, values in every]
        self._summary = as_array(encoding.summary) * _HALF
        self._views = [(as_array(view.flatten(0, 1)) * _HALF, view.shape[1]) for view in encoding.views]
        self._by_count = self._summary[:0]
        self._aligned: dict[int, Array] = {}

    @property
    def has_images(self) -> bool:
        return bool(self._glimpses)

    def add_to(self, inputs: Array, owners: Array, counts: Array, passed: Sequence[Array]) -> None:
        """Add the embeddings of the data and the counts, for draws that have `passed` so much of each series."""
        try:
            inputs += self._by_count.take(counts, axis=0)
        except IndexError:
            inputs += self._count_table(int(counts.max())).take(counts, axis=0)
        cursors = [*passed, *[counts] * (len(self._views) - len(passed))]
        if self._count > 1:
            inputs += self._summary.take(owners, axis=0)
        for (view, length), cursor in zip(self._views, cursors, strict=True):
            rows = owners * length + np.minimum(cursor, length - 1) if self._count > 1 else cursor
            inputs += view.take(rows, axis=0, mode="clip")

    def glimpse(self, states: Array, owners: Array) -> Array:
        """What draws with these inputs and outputs of the LSTM see of the images."""
        seen = np.empty((len(states), self._summary.shape[1]), dtype=np.float32)
        for owner in set(owners.tolist()):
            (matrix, bias, values), rows = self._glimpses[owner], owners == owner
            seen[rows] = special.softmax(states[rows] @ matrix + bias, axis=1) @ values
        return seen

    def aligned(self, size: int, owners: Array) -> Array:
        """As `Encoder.aligned`, but with one row for all if that will do."""
        if size not in self._aligned:
            self._aligned[size] = self._network.encoder.aligned(self._features, np.arange(self._count), size)
        return self._aligned[size][owners] if self._count > 1 else self._aligned[size]

    def _count_table(self, largest: int) -> Array:
        """The embedding of each count up to at least `largest`, with the summary if all draws have the same."""
        with evaluating():
            embedded = self._network.embed_counts(torch.arange(2 * largest + 32, device=self._device))
        self._by_count = as_array(embedded) * _HALF + (0 if self._count > 1 else self._summary)
        return self._by_count


def as_array(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy()
