"""More training traces from few simulations: the same draws, with outputs from a learned likelihood.

A posterior is often far harder to learn than its likelihood, and a network that is short of simulations then learns
their noise by heart. An emulator q(outputs | draws, covariates) gives each draw new noise. The network is still judged
on real held-out simulations, and is kept as it was unless it does better on those.
"""

import copy
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from pyprob_like.arrays import Array
from pyprob_like.distributions import Distribution, Normal
from pyprob_like.nn.features import Scaling
from pyprob_like.nn.heads import AutoregressiveLayer, DrawSettings, GatedBlock, MixtureHead
from pyprob_like.nn.network import seeded_layers
from pyprob_like.traces import Site, Structure, Traces
from pyprob_like.training.optimizers import MUON_RATE, Adam, Muon, WeightAverage, clip_gradients
from pyprob_like.training.options import Optimizer

#: An emulator is tried for at most so many simulations, with so many numbers going in, and coming out.
MOST_SIMULATIONS, _MOST_DRAWN, _MOST_EMITTED = 50_000, 256, 32
_HIDDEN, _COMPONENTS, _BATCH = 64, 8, 128
#: It takes so many passes, within these bounds on the steps, and is validated so many times.
_PASSES, _FEWEST_STEPS, _MOST_STEPS, _VALIDATIONS = 15, 300, 2000, 20
#: Each simulation gets as many emulated copies as make about so many traces, within these bounds.
_EMULATED_TRACES, _FEWEST_COPIES, _MOST_COPIES = 80_000, 4, 40
#: The real simulations come once for every so many emulated copies.
_COPIES_PER_REAL = 4
_DRAWING_BATCH = 2000


def can_emulate(structure: Structure | None) -> bool:
    """Whether traces with this structure are a few numbers in, and a few numbers out."""
    if structure is None or not structure.draws or not structure.outputs:
        return False
    outputs = structure.outputs.values()
    if not all(len(output.sites) == 1 and output.has_fixed_size and not output.allows_nan for output in outputs):
        return False
    sizes = [(output.is_covariate, output.most * math.prod(output.sites[0].shape)) for output in outputs]
    emitted = sum(size for is_covariate, size in sizes if not is_covariate)
    drawn = sum(len(events.counts) * math.prod(site.shape) for site, events in structure.draws.items())
    return drawn + sum(size for _, size in sizes) - emitted <= _MOST_DRAWN and 0 < emitted <= _MOST_EMITTED


def with_emulated_outputs(
    blocks: Iterable[Traces], held_out: Traces, structure: Structure, rng: np.random.Generator
) -> Traces:
    """Fit an emulator to finished simulations. Returns those, and copies with emulated outputs, in random order."""
    output_sites = [output.sites[0] for output in structure.outputs.values() if not output.is_covariate]
    input_sites = [*structure.draws, *(structure.outputs[name].sites[0] for name in structure.covariates)]

    def essentials(traces: Traces) -> Traces:
        columns = {site: column for site, column in traces.columns.items() if site in (*input_sites, *output_sites)}
        return Traces(columns, traces.endings, np.zeros(len(traces)), traces.model)

    traces = Traces.concatenate(list(map(essentials, blocks)))
    with_held_out = Traces.concatenate([traces, essentials(held_out)])
    draws, held_out_draws = np.split(_table(with_held_out, input_sites), [len(traces)])
    outputs, held_out_outputs = np.split(_table(with_held_out, output_sites), [len(traces)])
    with seeded_layers(rng):
        emulator = _Emulator(Scaling.fit(draws), Scaling.fit(outputs))
    emulator = _fit(emulator, (draws, outputs), (held_out_draws, held_out_outputs), rng)
    num_copies = min(_MOST_COPIES, max(_FEWEST_COPIES, _EMULATED_TRACES // len(traces)))
    parts = [traces] * (num_copies // _COPIES_PER_REAL)
    for _ in range(num_copies):
        emulated = np.clip(emulator.draw(draws, rng), outputs.min(axis=0), outputs.max(axis=0))
        columns, start = dict(traces.columns), 0
        for site in output_sites:
            real = columns[site].values
            values = emulated[:, start : (start := start + real.size // len(traces))].reshape(real.shape)
            columns[site] = replace(
                columns[site], values=values if real.dtype.kind == "f" else values.round().astype(real.dtype)
            )
        parts.append(Traces(columns, traces.endings, traces.returned, traces.model))
    pooled = Traces.concatenate(parts)
    return pooled.take(rng.permutation(len(pooled)))


def _table(traces: Traces, sites: Iterable[Site]) -> Array:
    """The values at some sites that every trace reaches equally often, with a row for each trace. Text is one-hot."""
    arrays = [traces.columns[site].values for site in sites]
    arrays = [values[..., None] == np.unique(values) if values.dtype == object else values for values in arrays]
    return np.hstack([values.reshape(len(traces), -1) for values in arrays], dtype=np.float64)


class _Emulator(nn.Module):
    """q(outputs | draws), as a mixture of normals for each scaled output given the earlier ones."""

    def __init__(self, draw_scaling: Scaling, output_scaling: Scaling) -> None:
        super().__init__()
        self._draw_scaling, self._output_scaling = draw_scaling, output_scaling
        self._size, self._head = len(output_scaling.center), MixtureHead(_COMPONENTS)
        self.entry = nn.Linear(len(draw_scaling.center), _HIDDEN)
        self.block = GatedBlock(_HIDDEN)
        self.output_layer = AutoregressiveLayer(self._head, self._size, 0, _HIDDEN, True, None)

    def hidden_matrices(self) -> list[nn.Parameter]:
        matrices = [p for module in (self.entry, self.block) for p in module.parameters() if p.ndim == 2]
        return matrices + self.output_layer.hidden_matrices()

    def loss(self, draws: Array, outputs: Array) -> Tensor:
        """The mean of -log q(outputs | draws) over the rows, up to a constant."""
        scaled, base = self._output_scaling(outputs), self._base(len(draws))
        proposed = self.output_layer(self._features(draws), torch.zeros(*scaled.shape, 0), base, scaled, scaled)
        zero = torch.zeros(1)
        return self._head.loss(proposed, torch.from_numpy(scaled).flatten(), zero, zero).sum() / len(draws)

    @torch.no_grad()
    def draw(self, draws: Array, rng: np.random.Generator) -> Array:
        """Draw outputs, with a row for each row of `draws`."""
        parts = []
        for batch in np.array_split(draws, math.ceil(len(draws) / _DRAWING_BATCH)):
            settings = DrawSettings(np.zeros(len(batch), dtype=bool), 0.0, is_scored=False)
            features, local = self._features(batch).numpy(), torch.zeros(len(batch), self._size, 0)
            parts.append(self.output_layer.draw(features, local, self._base(len(batch)), settings, rng).values)
        return self._output_scaling.invert(np.concatenate(parts))

    def _features(self, draws: Array) -> Tensor:
        hidden = self.entry(torch.from_numpy(self._draw_scaling(draws)))
        return hidden + self.block(hidden)

    def _base(self, size: int) -> Distribution:
        """Standard normals, under which a scaled output is its own z-score."""
        return Normal.of(Normal.names, [np.zeros((size, self._size)), np.ones((size, self._size))])


def _fit(
    emulator: _Emulator, tables: tuple[Array, Array], held_out: tuple[Array, Array], rng: np.random.Generator
) -> _Emulator:
    """Train on tables of draws and outputs. Returns the averaged weights that did best on the held-out ones."""
    draws, outputs = tables
    steps = min(_MOST_STEPS, max(_FEWEST_STEPS, _PASSES * len(draws) // _BATCH))
    adam, muon, average, parameters = Adam(fused=True), Muon(), WeightAverage(emulator), list(emulator.parameters())
    muon.add(emulator.hidden_matrices())
    best, best_loss = emulator, math.inf
    for step in range(steps):
        rows, rate = rng.integers(len(draws), size=_BATCH), Optimizer().rate_at(step, steps, 1)
        with torch.enable_grad():
            emulator.loss(draws[rows], outputs[rows]).backward()
        if clip_gradients([parameter.grad for parameter in parameters if parameter.grad is not None]):
            adam.step((parameter for parameter in parameters if parameter not in muon.momenta), rate)
            muon.step(MUON_RATE * rate)
        emulator.zero_grad()
        average.update()
        if (steps - 1 - step) % (steps // _VALIDATIONS) == 0:
            with torch.no_grad(), average.applied():
                if (loss := emulator.loss(*held_out).item()) < best_loss:
                    best, best_loss = copy.deepcopy(emulator), loss
    return best
