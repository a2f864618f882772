"""One step of the network in NumPy, for inference.

A step is some forty small operations, and each costs a few times less here than in torch. Whatever is the same for
every execution is computed once. silu(x) = u + u tanh(u) and sigmoid(x) = (1 + tanh(u)) / 2 with u = x / 2, so the
weights that feed those functions are halved beforehand.
"""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from scipy import special
from threadpoolctl import ThreadpoolController
from torch import Tensor, nn

from pyprob_like.arrays import Array
from pyprob_like.distributions import Distribution
from pyprob_like.nn.answers import Chain, checked
from pyprob_like.nn.attention import PER_SLOT, SLOTS
from pyprob_like.nn.heads import Drawn, Plan
from pyprob_like.nn.site_layers import SiteLayers
from pyprob_like.traces import Observations

if TYPE_CHECKING:
    from pyprob_like.nn.network import Network

#: Rows at a time, so that temporaries stay in the cache and below the size at which malloc maps fresh pages.
_BLOCK = 120
_KEPT = PER_SLOT * SLOTS
_HALF, _ONE = np.float32(0.5), np.float32(1)


class _Affine(NamedTuple):
    matrix: Array
    bias: Array

    @classmethod
    def of(cls, layer: nn.Linear, scale: float) -> "_Affine":
        return cls(np.ascontiguousarray(_array(layer.weight).T * scale), _array(layer.bias)[None] * scale)

    def __call__(self, inputs: Array) -> Array:
        outputs = inputs @ self.matrix
        outputs += self.bias
        return outputs


class _Site(NamedTuple):
    ask: _Affine
    tell: _Affine
    answer: _Affine | None
    #: For a memory, the weights of a draw by its count.
    weights: Array | None


class Forward:
    """The network for one set of observations.

    An execution's state is a row of three parts: the embedding of its previous draw, and the LSTM's h and c. With
    a `Memory`, its two sums follow.
    """

    def __init__(self, network: "Network", observations: Observations) -> None:
        self._network, self._width = network, network.architecture.hidden
        self._features = features = network.encoder.of_observations(observations)
        device = network.log_count.device
        with _evaluating():
            encoding = network.encoder(1, {name: torch.from_numpy(x).to(device) for name, x in features.items()})
            self._glimpse = None
            if network.glimpse is not None and encoding.cells is not None:
                keys, values = (_array(own[0]) for own in network.glimpse.index(encoding.cells))
                query = _Affine.of(network.glimpse.query, 1)
                self._glimpse = _Affine(query.matrix @ keys.T, query.bias @ keys.T), values * _HALF
        self._write = self._read = None
        if (memory := network.memory) is not None:
            self._write, self._read = (_array(own.weight).T.copy() for own in (memory.write, memory.read))
        self._threads = torch.get_num_threads()
        self._summary = _array(encoding.summary)
        self._views = [_array(view[0]) * _HALF for view in encoding.views]
        self._by_count = self._summary[:0]
        self._sites: dict[SiteLayers, _Site] = {}
        self._trunk = _Affine.of(network.trunk, 0.5)

        # Torch orders the gates as input, forget, cell, output. Here the three sigmoids come first.
        of_input, of_state, input_bias, state_bias = map(_array, network.lstm.all_weights[0])
        order = np.arange(4 * self._width).reshape(4, -1)[[0, 1, 3, 2]].ravel()
        scale = np.repeat(np.array([0.5, 0.5, 0.5, 1], dtype=np.float32), self._width)
        matrix = np.ascontiguousarray(np.concatenate([of_input, of_state], axis=1)[order].T * scale)
        self._gates = _Affine(matrix, (input_bias + state_bias)[None, order] * scale)

    def initial_states(self, size: int) -> Array:
        return np.zeros((size, 3 * self._width + (0 if self._read is None else 2 * _KEPT)), dtype=np.float32)

    def ask(self, layers: SiteLayers, prior: Distribution) -> Array:
        """The embedding of a site and its priors."""
        if layers not in self._sites:
            memory, weights = self._network.memory, None
            if memory is not None and layers.key is not None:
                every = torch.arange(len(memory.count_keys), device=layers.key.device)
                weights = np.tile(_array(memory.weights(layers.key, every)), PER_SLOT)
            answer = _Affine.of(layers.answer, 1) if isinstance(layers.answer, nn.Linear) else None
            self._sites[layers] = _Site(_Affine.of(layers.ask, 0.5), _Affine.of(layers.tell, 0.5), answer, weights)
        return self._sites[layers].ask(layers.prior_features(prior))

    def step(self, states: Array, ids: Array, asked: Array, counts: Array, passed: Sequence[Array]) -> Array:
        """Advance the rows `ids` of `states`, and return what the heads read. `asked` is used up."""
        by_count = self._count_table(max(counts.tolist()))
        cursors = [*passed, *[counts] * (len(self._views) - len(passed))]

        def advance(starts: range) -> None:
            for start in starts:
                rows = slice(start, start + _BLOCK)
                own, inputs = states.take(ids[rows], axis=0), asked[rows]
                inputs += by_count.take(counts[rows], axis=0)
                for view, cursor in zip(self._views, cursors, strict=True):
                    inputs += view.take(cursor[rows], axis=0, mode="clip")
                asked[rows] = self._cell(own, inputs)
                states[ids[rows]] = own

        starts = range(0, len(ids), _BLOCK)
        if len(starts) < 2 or self._threads < 2:
            advance(starts)
        else:
            # NumPy lets go of the GIL. The blocks are the same on any number of threads, and so are the results.
            other_half = _helper(os.getpid()).submit(advance, starts[1::2])
            advance(starts[::2])
            other_half.result()
        return asked

    def _cell(self, states: Array, asked: Array) -> Array:
        w = self._width
        asked += states[:, :w]
        if self._read is not None:
            asked += (states[:, 3 * w : -_KEPT] / (states[:, -_KEPT:] + _ONE)) @ self._read
        states[:, :w] = _silu(asked)
        gates = self._gates(states[:, : 2 * w])
        np.tanh(gates, out=gates)
        sigmoids = gates[:, : 3 * w] + _ONE
        sigmoids *= _HALF
        cell = sigmoids[:, :w] * gates[:, 3 * w :]
        cell += sigmoids[:, w : 2 * w] * states[:, 2 * w : 3 * w]
        states[:, 2 * w : 3 * w] = cell
        np.multiply(np.tanh(cell, out=cell), sigmoids[:, 2 * w :], out=states[:, w : 2 * w])
        outputs = self._trunk(states[:, : 2 * w])
        if self._glimpse is not None:
            scores, values = self._glimpse
            outputs += special.softmax(scores(states[:, : 2 * w]), axis=1) @ values
        return _silu(outputs)

    def peek(self, states: Array, ids: Array, asked: Array | None, counts: Array, passed: Sequence[Array]) -> Array:
        """What `step` would return, with no change to `states`. Without `asked`, for a site that it does not know."""
        asked = np.zeros((len(ids), self._width), dtype=np.float32) if asked is None else asked
        return self.step(states[ids], np.arange(len(ids)), asked, counts, passed)

    def draw(
        self, layers: SiteLayers, features: Array, prior: Distribution, plan: Plan, rng: np.random.Generator
    ) -> Drawn:
        """A `FloatingPointError` if the network's outputs are not finite."""
        if isinstance(layers.answer, Chain):
            aligned = self._network.encoder.aligned(self._features, np.zeros(1, dtype=int), layers.size)
            with _evaluating():
                return layers.answer.draw(features, layers.near(prior, aligned), prior, plan, rng)
        answer = self._sites[layers].answer
        if layers.head is not None and answer is not None:
            outputs = checked(answer(features).astype(np.float64))
            return layers.head.draw(outputs.reshape(-1, layers.head.outputs), prior, plan, rng)
        values = prior.draw(rng)
        values = values if plan.given is None else plan.given.over(values)
        return Drawn(values, np.zeros(len(values)), np.zeros((len(values), 0)))

    def tell(self, layers: SiteLayers, drawn: Drawn, states: Array, ids: Array, counts: Array) -> None:
        """Put the values just drawn into `states`."""
        site, w = self._sites[layers], self._width
        states[ids, :w] = told = site.tell(layers.value_features(drawn.values, drawn.echo))
        if site.weights is not None:
            weights = site.weights.take(counts, axis=0, mode="clip")
            states[ids, 3 * w :] += np.concatenate([(told @ self._write) * weights, weights], axis=1)

    def _count_table(self, largest: int) -> Array:
        """The embedding of each count up to at least `largest`, with the summary of the observations."""
        if largest >= len(self._by_count):
            with _evaluating():
                every = torch.arange(2 * largest + 32, device=self._network.log_count.device)
                self._by_count = (_array(self._network.embed_counts(every)) + self._summary) * _HALF
        return self._by_count


def _silu(halved: Array) -> Array:
    result = np.tanh(halved)
    result *= halved
    result += halved
    return result


def _array(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy()


@cache
def _helper(pid: int) -> ThreadPoolExecutor:
    """One for each process, because a thread does not survive a fork."""
    return ThreadPoolExecutor(1, thread_name_prefix="pyprob-like")


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def one_thread() -> Any:
    """A context in which the last bits of a product do not depend on how many threads this process has."""
    return _blas().limit(limits=1)


@contextmanager
def _evaluating() -> Iterator[None]:
    """The same for torch, and no gradients."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.inference_mode():
            yield
    finally:
        torch.set_num_threads(threads)
