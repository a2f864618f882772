"""The arithmetic of the inference pass: one step of the network for a round of draws, in NumPy.

A step is some forty small operations, and each costs a few times less here than in torch. A query copies the weights
once into a `NumpyNetwork`, and encodes its data once into a `CachedEncoding`.

With u = x / 2, silu(x) = u + u tanh(u) and sigmoid(x) = (1 + tanh(u)) / 2. So the weights and embeddings that feed
those functions are halved beforehand.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn

from pyprob_like.arrays import Array, without_repeats
from pyprob_like.distributions import Distribution
from pyprob_like.nn.heads import require_finite
from pyprob_like.nn.layers import SLOT_WIDTH, SLOTS, NetworkLayers, SiteLayers
from pyprob_like.nn.site_tables import LinearView
from pyprob_like.nn.threads import evaluating
from pyprob_like.traces import Observations

#: A step takes so many rows at a time, so that temporaries stay in the cache.
_BLOCK = 256
#: Threads gain more from larger blocks, for which they take the interpreter's lock less often.
BLOCK_FOR_THREADS = 1250
#: In fewer rows than this, looking for a common h costs more than it saves.
_FEWEST_SHARING = 32
#: The width of each of the memory's two running sums.
_MEMORY_WIDTH = SLOT_WIDTH * SLOTS
_HALF, _ONE = np.array(0.5, dtype=np.float32), np.array(1, dtype=np.float32)


class StepInputs(NamedTuple):
    """What a step reads besides the states, with a row for each draw."""

    #: The embeddings of the sites and their priors. A step overwrites them.
    embedded_priors: Array
    #: The index of each draw's observations, among those of the `CachedEncoding`.
    data_rows: Array
    #: How often each draw's address was reached before it.
    counts: Array
    #: For each series, how many of its values came before each draw.
    series_positions: Sequence[Array]

    @classmethod
    def concatenate(cls, parts: Sequence["StepInputs"]) -> "StepInputs":
        embedded_priors, data_rows, counts, series_positions = zip(*parts, strict=True)
        joined = [np.concatenate(positions) for positions in zip(*series_positions, strict=True)]
        return cls(np.concatenate(embedded_priors), np.concatenate(data_rows), np.concatenate(counts), joined)

    def take(self, rows: slice) -> "StepInputs":
        series_positions = [positions[rows] for positions in self.series_positions]
        return StepInputs(self.embedded_priors[rows], self.data_rows[rows], self.counts[rows], series_positions)


class CachedEncoding:
    """The embedding of one or more sets of observations, computed once so that every step can look it up.

    Embeddings are halved, as `NumpyNetwork` wants them.
    """

    def __init__(self, network: NetworkLayers, data: Sequence[Observations]) -> None:
        self._network = network
        self._num_rows = len(data)
        self._features = network.encoder.data_features(data)
        #: For each set of observations: a matrix and a bias that give attention's logits, and its values.
        self._attention: list[tuple[Array, Array, Array]] = []
        with evaluating():
            tensors = {name: torch.from_numpy(array).to(network.device) for name, array in self._features.items()}
            encoding = network.encoder(self._num_rows, tensors)
            attention = network.image_attention
            if attention is not None and encoding.cells is not None:
                weight, bias = _as_array(attention.query.weight), _as_array(attention.query.bias)
                by_row = zip(*map(_as_array, attention.keys_and_values(encoding.cells)), strict=True)
                self._attention = [(weight.T @ keys.T, keys @ bias, values * _HALF) for keys, values in by_row]
        self._summary = _as_array(encoding.summary) * _HALF
        self._views = [(_as_array(view.flatten(0, 1)) * _HALF, view.shape[1]) for view in encoding.views]
        #: What the elements of latent arrays read of their groups.
        self.groups = encoding.groups
        self._by_count = self._summary[:0]
        self._aligned: dict[int, Array] = {}

    @property
    def has_images(self) -> bool:
        return bool(self._attention)

    def add_to(self, inputs: Array, data_rows: Array, counts: Array, series_positions: Sequence[Array]) -> None:
        """Add the embeddings of the data and of the counts to `inputs`. The other arguments are as in `StepInputs`."""
        counts = without_repeats(counts)
        try:
            inputs += self._by_count.take(counts, axis=0)
        except IndexError:
            inputs += self._extend_count_table(int(counts.max())).take(counts, axis=0)
        cursors = [*series_positions, *[counts] * (len(self._views) - len(series_positions))]
        if self._num_rows > 1:
            inputs += self._summary.take(data_rows, axis=0)
        for (view, length), cursor in zip(self._views, cursors, strict=True):
            rows = data_rows * length + np.minimum(cursor, length - 1) if self._num_rows > 1 else cursor
            inputs += view.take(rows, axis=0, mode="clip")

    def attend(self, states: Array, data_rows: Array) -> Array:
        """`ImageAttention` for draws with these inputs and outputs of the LSTM. The shape is (draws, hidden)."""
        attended = np.empty((len(states), self._summary.shape[1]), dtype=np.float32)
        for data_row in set(data_rows.tolist()):
            matrix, bias, values = self._attention[data_row]
            draws = data_rows == data_row
            attended[draws] = special.softmax(states[draws] @ matrix + bias, axis=1) @ values
        return attended

    def aligned(self, size: int, data_rows: Array) -> Array:
        """The result of `ObservationEncoder.aligned` for some draws, with one row if all have the same data."""
        if size not in self._aligned:
            self._aligned[size] = self._network.encoder.aligned(self._features, size, np.arange(self._num_rows))
        return self._aligned[size][data_rows] if self._num_rows > 1 else self._aligned[size]

    def _extend_count_table(self, largest: int) -> Array:
        """Embed every count up to at least `largest`. The summary is added here if all draws have the same."""
        with evaluating():
            embedded = self._network.embed_counts(torch.arange(2 * largest + 32, device=self._network.device))
        self._by_count = _as_array(embedded) * _HALF + (0 if self._num_rows > 1 else self._summary)
        return self._by_count


class _Affine(NamedTuple):
    """A linear layer in NumPy."""

    matrix: Array
    bias: Array

    @classmethod
    def from_layer(cls, layer: nn.Linear | LinearView, scale: float) -> Self:
        return cls(np.ascontiguousarray(_as_array(layer.weight).T * scale), _as_array(layer.bias)[None] * scale)

    def __call__(self, inputs: Array) -> Array:
        outputs = inputs @ self.matrix
        outputs += self.bias
        return outputs


class _SiteWeights(NamedTuple):
    """A copy of one site's `SiteLayers`."""

    prior_embedding: _Affine
    value_embedding: _Affine
    #: None unless the site's output layer is a linear one.
    output_layer: _Affine | None
    #: What a draw would add to the memory's two sums at a weight of one.
    memory_write: _Affine | None = None
    #: The draw's weights in those sums, with a row for each count.
    memory_weights: Array | None = None


class NumpyNetwork:
    """A copy of a network's weights, and the step that they define.

    A state is a row of three parts: the embedding of the previous draw, and the LSTM's h and c. With a `DrawMemory`,
    its two running sums follow.
    """

    def __init__(self, network: NetworkLayers, block: int = _BLOCK) -> None:
        self._block = block
        self.hidden = network.architecture.hidden
        self._memory = network.memory
        self._memory_read = None if self._memory is None else _as_array(self._memory.read.weight).T * _HALF
        self._sites: dict[SiteLayers, _SiteWeights] = {}
        self._trunk = _Affine.from_layer(network.trunk, 0.5)

        # Torch orders the gates as input, forget, cell, output. Here the three sigmoids come first, and each gate
        # has a matrix of its own, so that its values lie together.
        input_weight, state_weight, input_bias, state_bias = map(_as_array, network.lstm.all_weights[0])
        order = [0, 1, 3, 2]
        scale = np.array([0.5, 0.5, 0.5, 1], dtype=np.float32)[:, None, None]
        matrices = np.concatenate([input_weight, state_weight], axis=1).reshape(4, self.hidden, -1)[order].mT * scale
        self._gates = _Affine(matrices.copy(), (input_bias + state_bias).reshape(4, 1, -1)[order] * scale)

    def initial_states(self, size: int) -> Array:
        """The states of `size` executions that have drawn nothing yet."""
        memory_width = 0 if self._memory_read is None else 2 * _MEMORY_WIDTH
        return np.zeros((size, 3 * self.hidden + memory_width), dtype=np.float32)

    def embed_prior(self, layers: SiteLayers, prior: Distribution, rows: Array | slice) -> Array:
        """Embed a site and some rows of its priors. A site's weights are copied on the first such call."""
        if layers not in self._sites:
            self._sites[layers] = self._copy_site(layers)
        embed = self._sites[layers].prior_embedding
        if isinstance(rows, slice) and not any(array.strides[0] for array in prior.arrays):
            return embed(layers.prior_features(prior, slice(1))).repeat(prior.shape[0], axis=0)
        return embed(layers.prior_features(prior, rows))

    def step(self, states: Array, inputs: StepInputs, encoding: CachedEncoding) -> Array:
        """Advance `states` in place, and return the features that the output layers read: shape (draws, hidden)."""
        if len(states) <= self._block:
            return self._step_block(states, inputs, encoding)
        features = inputs.embedded_priors  # Each block's rows are used up by the time that they are overwritten.
        for start in range(0, len(states), self._block):
            rows = slice(start, start + self._block)
            features[rows] = self._step_block(states[rows], inputs.take(rows), encoding)
        return features

    def head_outputs(self, layers: SiteLayers, features: Array) -> Array:
        """Apply a site's linear output layer. Raises `FloatingPointError` if the outputs are not finite."""
        output_layer = self._sites[layers].output_layer
        assert output_layer is not None
        return require_finite(output_layer(features))

    def feed_values(self, layers: SiteLayers, values: Array, codes: Array, counts: Array, states: Array) -> None:
        """Embed the values just drawn into `states`, as the previous draw and in the memory."""
        site, features = self._sites[layers], layers.value_features(values, codes)
        states[:, : self.hidden] = site.value_embedding(features)
        if site.memory_write is not None and site.memory_weights is not None:
            written = site.memory_write(features)
            written *= site.memory_weights.take(counts, axis=0, mode="clip")
            states[:, 3 * self.hidden :] += written

    def _step_block(self, states: Array, step_inputs: StepInputs, encoding: CachedEncoding) -> Array:
        width = self.hidden
        inputs, data_rows, counts, series_positions = step_inputs
        encoding.add_to(inputs, data_rows, counts, series_positions)
        inputs += states[:, :width]
        if self._memory_read is not None:
            averages = states[:, 3 * width : -_MEMORY_WIDTH] / (states[:, -_MEMORY_WIDTH:] + _ONE)
            inputs += averages @ self._memory_read
        # The LSTM's input takes the place of the previous draw, and so lies next to h.
        states[:, :width] = _silu(inputs)
        input_and_h, cell = states[:, : 2 * width], states[:, 2 * width : 3 * width]
        h = input_and_h[:, width:]
        if len(h) >= _FEWEST_SHARING and h[0, 0] == h[-1, 0] and (h == h[0]).all():
            # After a first draw, executions with the same data differ in that value alone.
            gates = input_and_h[:, :width] @ self._gates.matrix[:, :width]
            gates += h[:1] @ self._gates.matrix[:, width:] + self._gates.bias
        else:
            gates = self._gates(input_and_h)
        np.tanh(gates, out=gates)
        sigmoids = gates[:3]
        sigmoids += _ONE
        sigmoids *= _HALF
        input_gate, forget_gate, output_gate, new_cell = gates
        new_cell *= input_gate
        forget_gate *= cell
        new_cell += forget_gate
        cell[:] = new_cell
        np.multiply(np.tanh(new_cell, out=new_cell), output_gate, out=h)
        outputs = self._trunk(input_and_h)
        if encoding.has_images:
            outputs += encoding.attend(input_and_h, data_rows)
        return _silu(outputs)

    def _copy_site(self, layers: SiteLayers) -> _SiteWeights:
        site = _SiteWeights(
            _Affine.from_layer(layers.prior_embedding, 0.5),
            _Affine.from_layer(layers.value_embedding, 0.5),
            _Affine.from_layer(layers.output_layer, 1) if isinstance(layers.output_layer, LinearView) else None,
        )
        if self._memory is None or layers.key is None:
            return site
        # The value's embedding and the memory's write layer are folded into one. Its second half always gives ones.
        write = _as_array(self._memory.write.weight).T
        matrix, bias = (array @ write for array in _Affine.from_layer(layers.value_embedding, 1))
        counts = torch.arange(len(self._memory.count_keys), device=layers.key.device)
        return site._replace(
            memory_write=_Affine(np.hstack([matrix, np.zeros_like(matrix)]), np.hstack([bias, np.ones_like(bias)])),
            memory_weights=np.tile(_as_array(self._memory.weights(layers.key, counts)), 2 * SLOT_WIDTH),
        )


def _silu(halved: Array) -> Array:
    """silu(x), given x / 2."""
    activated = np.tanh(halved)
    activated *= halved
    activated += halved
    return activated


def _as_array(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy()
