"""One step of the network in NumPy, for inference.

A step is some forty small operations, and each costs a few times less here than in torch. silu(x) = u + u tanh(u)
and sigmoid(x) = (1 + tanh(u)) / 2 with u = x / 2, so the weights that feed those functions are halved beforehand.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import nn

from pyprob_like.arrays import Array
from pyprob_like.distributions import Distribution
from pyprob_like.nn.answers import checked
from pyprob_like.nn.attention import PER_SLOT, SLOTS
from pyprob_like.nn.sight import Sight, as_array
from pyprob_like.nn.site_layers import SiteLayers

if TYPE_CHECKING:
    from pyprob_like.nn.network import Network

#: Rows at a time, so that temporaries stay in the cache.
_BLOCK = 256
_KEPT = PER_SLOT * SLOTS
_HALF, _ONE = np.array(0.5, dtype=np.float32), np.array(1, dtype=np.float32)


class Draws(NamedTuple):
    """What a step reads, with a row for each draw."""

    #: The embeddings of the sites and their priors. A step uses them up.
    asked: Array
    #: As `Sight` takes them.
    owners: Array
    counts: Array
    passed: Sequence[Array]

    @classmethod
    def concatenate(cls, parts: Sequence["Draws"]) -> "Draws":
        asked, owners, counts, passed = zip(*parts, strict=True)
        joined = [np.concatenate(own) for own in zip(*passed, strict=True)]
        return cls(np.concatenate(asked), np.concatenate(owners), np.concatenate(counts), joined)

    def take(self, rows: slice) -> "Draws":
        return Draws(self.asked[rows], self.owners[rows], self.counts[rows], [own[rows] for own in self.passed])


class _Affine(NamedTuple):
    matrix: Array
    bias: Array

    @classmethod
    def of(cls, layer: nn.Linear, scale: float) -> "_Affine":
        return cls(np.ascontiguousarray(as_array(layer.weight).T * scale), as_array(layer.bias)[None] * scale)

    def __call__(self, inputs: Array) -> Array:
        outputs = inputs @ self.matrix
        outputs += self.bias
        return outputs


class _Site(NamedTuple):
    ask: _Affine
    tell: _Affine
    answer: _Affine | None
    #: For a memory: what a draw would add to its two sums at a weight of one, and the weights by the draw's count.
    write: _Affine | None = None
    weights: Array | None = None


class Forward:
    """A copy of a network's weights.

    A state is a row of three parts: the embedding of the previous draw, and the LSTM's h and c. With a `Memory`, its
    two sums follow.
    """

    def __init__(self, network: "Network") -> None:
        self._memory, self.hidden = network.memory, network.architecture.hidden
        self._read = None if self._memory is None else as_array(self._memory.read.weight).T * _HALF
        self._sites: dict[SiteLayers, _Site] = {}
        self._trunk = _Affine.of(network.trunk, 0.5)

        # Torch orders the gates as input, forget, cell, output. Here the three sigmoids come first, and each gate
        # has a matrix of its own, so that its values lie together.
        of_input, of_state, input_bias, state_bias = map(as_array, network.lstm.all_weights[0])
        order, scale = [0, 1, 3, 2], np.array([0.5, 0.5, 0.5, 1], dtype=np.float32)[:, None, None]
        matrices = np.concatenate([of_input, of_state], axis=1).reshape(4, self.hidden, -1)[order].mT * scale
        self._gates = _Affine(matrices.copy(), (input_bias + state_bias).reshape(4, 1, -1)[order] * scale)

    def initial_states(self, size: int) -> Array:
        return np.zeros((size, 3 * self.hidden + (0 if self._read is None else 2 * _KEPT)), dtype=np.float32)

    def ask(self, layers: SiteLayers, prior: Distribution, rows: Array | slice) -> Array:
        """The embedding of a site and some of its priors."""
        if layers not in self._sites:
            self._sites[layers] = self._site(layers)
        return self._sites[layers].ask(layers.prior_features(prior, rows))

    def step(self, states: Array, draws: Draws, sight: Sight) -> Array:
        """Advance `states` in place, and return what the heads read."""
        if len(states) <= _BLOCK:
            return self._cell(states, draws, sight)
        for start in range(0, len(states), _BLOCK):
            rows = slice(start, start + _BLOCK)
            draws.asked[rows] = self._cell(states[rows], draws.take(rows), sight)
        return draws.asked

    def answer(self, layers: SiteLayers, features: Array) -> Array:
        """The outputs for a site that has no `Chain`. A `FloatingPointError` if they are not finite."""
        answer = self._sites[layers].answer
        assert answer is not None
        return checked(answer(features).astype(np.float64))

    def tell(self, layers: SiteLayers, values: Array, echo: Array, counts: Array, states: Array) -> None:
        """Put the values just drawn into `states`."""
        site, features = self._sites[layers], layers.value_features(values, echo)
        states[:, : self.hidden] = site.tell(features)
        if site.write is not None and site.weights is not None:
            written = site.write(features)
            written *= site.weights.take(counts, axis=0, mode="clip")
            states[:, 3 * self.hidden :] += written

    def _cell(self, states: Array, draws: Draws, sight: Sight) -> Array:
        w, (inputs, owners, counts, passed) = self.hidden, draws
        sight.add_to(inputs, owners, counts, passed)
        inputs += states[:, :w]
        if self._read is not None:
            inputs += (states[:, 3 * w : -_KEPT] / (states[:, -_KEPT:] + _ONE)) @ self._read
        states[:, :w] = _silu(inputs)
        both, cell = states[:, : 2 * w], states[:, 2 * w : 3 * w]
        gates = self._gates(both)
        np.tanh(gates, out=gates)
        sigmoids = gates[:3]
        sigmoids += _ONE
        sigmoids *= _HALF
        admitted, kept, shown, new = gates
        new *= admitted
        kept *= cell
        new += kept
        cell[:] = new
        np.multiply(np.tanh(new, out=new), shown, out=both[:, w:])
        outputs = self._trunk(both)
        if sight.has_images:
            outputs += sight.glimpse(both, owners)
        return _silu(outputs)

    def _site(self, layers: SiteLayers) -> _Site:
        answer = _Affine.of(layers.answer, 1) if isinstance(layers.answer, nn.Linear) else None
        site = _Site(_Affine.of(layers.ask, 0.5), _Affine.of(layers.tell, 0.5), answer)
        if self._memory is None or layers.key is None:
            return site
        every = torch.arange(len(self._memory.count_keys), device=layers.key.device)
        matrix, bias = (own @ as_array(self._memory.write.weight).T for own in _Affine.of(layers.tell, 1))
        write = _Affine(np.hstack([matrix, np.zeros_like(matrix)]), np.hstack([bias, np.ones_like(bias)]))
        return site._replace(
            write=write, weights=np.tile(as_array(self._memory.weights(layers.key, every)), 2 * PER_SLOT)
        )


def _silu(halved: Array) -> Array:
    result = np.tanh(halved)
    result *= halved
    result += halved
    return result
