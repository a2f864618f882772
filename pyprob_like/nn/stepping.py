"""The network at inference: one LSTM step for all the draws of a round."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import InferenceError
from pyprob_like.execution import Events
from pyprob_like.inference.proposal import Description, Proposed, from_prior
from pyprob_like.inference.script import Given
from pyprob_like.nn.forward import Forward, one_thread
from pyprob_like.nn.heads import Drawn, Plan
from pyprob_like.nn.site_layers import SiteLayers
from pyprob_like.traces import Observations

if TYPE_CHECKING:
    from pyprob_like.nn.network import Network

#: About this share of traces has a draw from a widened proposal. Real data are never quite like simulated ones, and
#: a proposal that misses by one of its own standard deviations otherwise loses two thirds of its effective samples.
_HEDGE = 0.3
#: Products this small are never spread over threads.
_FEW_DRAWS = 4
#: The first sites, which are most often a simulator's parameters, have their log ratios summed apart.
_SITES_APART = 8
#: A share that has a logarithm.
_NEVER = 1e-100


class Stepper:
    """A `Proposer`. Each draw comes from the prior p with probability ε and from the network's q otherwise, so

    log ratio = log p(x) - log((1 - ε) q(x) + ε p(x)),

    which never exceeds -log ε. ε is the defensive share of a trace divided among its draws.
    """

    rewinds = True

    def __init__(self, network: "Network", observations: Observations, size: int, weighted: bool) -> None:
        self.unknown: Counter[str] = Counter()
        self._layers_for, self._series_of = cache(network.layers_for), network.encoder.series_of
        self._epsilon = network.architecture.defensive / max(1.0, network.draws_per_trace)
        self._hedge = _HEDGE / max(2.0, network.draws_per_trace)
        if not weighted:
            self._epsilon = self._hedge = _NEVER
        self._marks: list[Array] = []
        self._forward = Forward(network, observations)
        self._states = self._forward.initial_states(size)
        self._passed = [np.zeros(size, dtype=np.int64) for _ in network.encoder.series]
        self._log_ratios = np.zeros((size, min(len(network.sites), _SITES_APART)))
        self._apart = dict(zip(network.sites.values(), range(_SITES_APART), strict=False))

    def note(self, events: Events) -> None:
        series = self._series_of.get(events.site.label)
        if series is not None:
            self._passed[series][events.ids] += 1

    def propose(
        self, draws: Sequence[Events], rng: np.random.Generator, given: Sequence[Given | None]
    ) -> list[Proposed]:
        known = [index for index, events in enumerate(draws) if self._layers_for(events.site)]
        proposed = {}
        if known:
            groups = [draws[index] for index in known]
            with one_thread() if sum(map(len, groups)) > _FEW_DRAWS else nullcontext():
                proposed = dict(zip(known, self._step(groups, rng, [given[index] for index in known]), strict=True))
        for index, events in enumerate(draws):
            if index not in proposed:
                proposed[index] = from_prior(events, rng, given[index])
                fixed = given[index]
                if 0 not in events.site.shape and (count := len(events) if fixed is None else int((~fixed.rows).sum())):
                    self.unknown[events.site.label] += count
        return [proposed[index] for index in range(len(draws))]

    def describe(self, events: Events) -> Description:
        """What a head would read if these events were its next draws, and the log ratios of the first sites."""
        layers, ids = self._layers_for(events.site), events.ids
        with one_thread() if len(ids) > _FEW_DRAWS else nullcontext():
            asked = None if layers is None else self._forward.ask(layers, events.dist)
            features = self._forward.peek(self._states, ids, asked, events.counts, [own[ids] for own in self._passed])
        return Description(features, self._log_ratios[ids])

    def fork(self, parents: Array, children: Array) -> None:
        for array in (self._states, self._log_ratios, *self._passed, *self._marks):
            array[children] = array[parents]

    def mark(self, ids: Array, depth: int) -> None:
        state = np.hstack([self._states[ids], self._log_ratios[ids]])
        if depth == len(self._marks):
            self._marks.append(np.zeros((len(self._states), state.shape[1])))
        self._marks[depth][ids] = state

    def rewind(self, ids: Array, depth: int) -> None:
        self._states[ids], self._log_ratios[ids] = np.hsplit(self._marks[depth][ids], [self._states.shape[1]])

    def _step(self, draws: Sequence[Events], rng: np.random.Generator, given: Sequence[Given | None]) -> list[Proposed]:
        forward, layers = self._forward, [own for events in draws if (own := self._layers_for(events.site))]
        parts = [(e.ids, e.counts, forward.ask(own, e.dist)) for own, e in zip(layers, draws, strict=True)]
        ids, counts, asked = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        features = forward.step(self._states, ids, asked, counts, [passed[ids] for passed in self._passed])
        proposed, start = [], 0
        for own, events, fixed in zip(layers, draws, given, strict=True):
            rows = slice(start, start := start + len(events))
            drawn = self._draw(own, features[rows], events, fixed, rng)
            log_mixed = np.logaddexp(math.log1p(-self._epsilon) + drawn.log_gain, math.log(self._epsilon))
            proposed.append(Proposed(drawn.values, -log_mixed))
            if (column := self._apart.get(own)) is not None:
                self._log_ratios[:, column][events.ids] -= log_mixed
            forward.tell(own, drawn, self._states, events.ids, events.counts)
        return proposed

    def _draw(
        self, layers: SiteLayers, features: Array, events: Events, given: Given | None, rng: np.random.Generator
    ) -> Drawn:
        prior, defend = events.dist, rng.random(len(events)) < self._epsilon
        # A vector whose coordinates floats cannot hold is left to its prior.
        lost = prior.loses_parts() if prior.event_axes else None
        plan = Plan(defend if lost is None else defend | lost, self._hedge / layers.size, given)
        try:
            drawn = self._forward.draw(layers, features, prior, plan, rng)
        except FloatingPointError:
            raise InferenceError(f"The network's output at {events.site} is not finite. Train it again.") from None
        if lost is not None:
            drawn.log_gain[lost], drawn.echo[lost] = 0, 0
        return drawn
