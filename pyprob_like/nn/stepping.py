"""The network at inference: one LSTM step for all the draws of a round."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import InferenceError
from pyprob_like.execution import Events
from pyprob_like.inference import Constraints, Description, FixedValues, ProposalState, Proposed, from_prior
from pyprob_like.nn.answers import Chain
from pyprob_like.nn.forward import Draws, Forward
from pyprob_like.nn.heads import Drawn, Plan
from pyprob_like.nn.sight import Sight
from pyprob_like.nn.site_layers import SiteLayers
from pyprob_like.nn.states import Kinds, States
from pyprob_like.nn.threads import evaluating, one_numpy_thread
from pyprob_like.traces import Observations, Site

if TYPE_CHECKING:
    from pyprob_like.nn.network import Network

#: About this share of traces has a draw from a widened proposal, or half of it if there is one draw. Real data are
#: never quite like simulated ones, and a proposal that misses by one of its own standard deviations otherwise loses
#: two thirds of its effective samples.
_HEDGE = 0.3
#: Products this small are never spread over threads.
_FEW_DRAWS = 4
#: The first sites, which are most often a simulator's parameters, have their log ratios summed apart.
_SITES_APART = 8
#: A share that has a logarithm.
_NEVER = 1e-100


class Fixed:
    """A `Proposal`: a network that will not change. Its batches share its weights and what it makes of the data."""

    draws_ahead = False

    def __init__(self, network: "Network") -> None:
        self.network = network
        self._seen: tuple[Observations, Sight] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Fixed, (self.network,)

    @property
    def observed(self) -> Collection[str]:
        return self.network.observed

    def proposes(self, site: Site) -> bool:
        return self.network.proposes(site)

    def begin(
        self, observations: Observations, size: int, weighted: bool = True, script: Constraints | None = None
    ) -> ProposalState:
        with one_numpy_thread:
            if self._seen is None or self._seen[0] is not observations:
                self._seen = observations, Sight(self.network, observations.members)
            return Stepper(self.network, self._forward, self._seen[1], observations.owners(size), weighted)

    @cached_property
    def _forward(self) -> Forward:
        return Forward(self.network)


class Stepper:
    """A `ProposalState`. Each draw comes from the prior p with probability ε and from the network's q otherwise, so

    log ratio = log p(x) - log((1 - ε) q(x) + ε p(x)),

    which never exceeds -log ε. ε is the defensive share of a trace divided among its draws.
    """

    rewinds = True

    def __init__(self, network: "Network", forward: Forward, sight: Sight, owners: Array, weighted: bool) -> None:
        self.unknown: Counter[str] = Counter()
        self._layers_for, self._series_of = cache(network.layers_for), network.encoder.series_of
        self._epsilon = network.architecture.defensive / max(1.0, network.draws_per_trace)
        self._hedge = _HEDGE / max(2.0, network.draws_per_trace)
        if not weighted:
            self._epsilon = self._hedge = _NEVER
        self._marks: list[Array] = []
        self._forward, self._sight, self._owners = forward, sight, owners
        self._states = States(forward.initial_states(int(owners[-1]) + 1), owners.copy())
        self._passed = [np.zeros(len(owners), dtype=np.int64) for _ in network.encoder.series]
        self._log_ratios = np.zeros((len(owners), min(len(network.sites), _SITES_APART)))
        self._apart = dict(zip(network.sites.values(), self._log_ratios.T, strict=False))

    def note(self, events: Events) -> None:
        series = self._series_of.get(events.site.label)
        if series is not None:
            self._passed[series][events.ids] += 1

    def propose(
        self, draws: Sequence[Events], rng: np.random.Generator, given: Sequence[FixedValues | None]
    ) -> list[Proposed]:
        known = [index for index, events in enumerate(draws) if self._layers_for(events.site)]
        proposed = {}
        if known:
            groups = [draws[index] for index in known]
            with _one_thread(sum(map(len, groups))):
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
        with _one_thread(len(events)):
            kinds, states, draws = self._gather(self._layers_for(events.site), events)
            features = self._forward.step(states, draws, self._sight)
        return Description(kinds.spread(features), self._log_ratios[events.ids])

    def fork(self, parents: Array, children: Array) -> None:
        for array in (self._states.rows, self._log_ratios, *self._passed, *self._marks):
            array[children] = array[parents]

    def mark(self, ids: Array, depth: int) -> None:
        state = np.hstack([self._states[ids], self._log_ratios[ids]])
        if depth == len(self._marks):
            self._marks.append(np.zeros((len(self._owners), state.shape[1])))
        self._marks[depth][ids] = state

    def rewind(self, ids: Array, depth: int) -> None:
        marks = self._marks[depth]
        states, self._log_ratios[ids] = np.hsplit(marks[ids], [marks.shape[1] - self._log_ratios.shape[1]])
        self._states.put(ids, states.astype(np.float32))

    def _gather(self, layers: SiteLayers | None, events: Events) -> tuple[Kinds, Array, Draws]:
        """The kinds of these draws, and for one of each its state and what a step reads."""
        passed = [own[events.ids] for own in self._passed]
        priors = () if layers is None else events.dist.arrays
        kinds = Kinds.find(self._states.rows[events.ids], (events.counts, *passed, *priors))
        rows, ids = kinds.examples, events.ids[kinds.examples]
        if layers is None:
            asked = np.zeros((len(ids), self._forward.hidden), dtype=np.float32)
        else:
            asked = self._forward.ask(layers, events.dist, rows)
        draws = Draws(asked, self._owners[ids], events.counts[rows], [own[rows] for own in passed])
        return kinds, self._states[ids], draws

    def _step(
        self, groups: Sequence[Events], rng: np.random.Generator, given: Sequence[FixedValues | None]
    ) -> list[Proposed]:
        layers = [own for events in groups if (own := self._layers_for(events.site))]
        every_kinds, parts, inputs = zip(*map(self._gather, layers, groups), strict=True)
        states, draws = (parts[0], inputs[0]) if len(parts) == 1 else (np.concatenate(parts), Draws.concatenate(inputs))
        features = self._forward.step(states, draws, self._sight)
        proposed, start = [], 0
        for own, events, fixed, kinds, part in zip(layers, groups, given, every_kinds, parts, strict=True):
            rows = slice(start, start := start + len(part))
            drawn = self._draw(own, features[rows], kinds, events, fixed, rng)
            log_ratio = -np.logaddexp(math.log1p(-self._epsilon) + drawn.log_gain, math.log(self._epsilon))
            proposed.append(Proposed(drawn.values, log_ratio))
            if (column := self._apart.get(own)) is not None:
                column[events.ids] += log_ratio
            self._tell(own, states[rows], kinds, events, drawn)
        return proposed

    def _draw(
        self,
        layers: SiteLayers,
        features: Array,
        kinds: Kinds,
        events: Events,
        given: FixedValues | None,
        rng: np.random.Generator,
    ) -> Drawn:
        prior, defend = events.dist, rng.random(len(events)) < self._epsilon
        if layers.head is None:
            return Drawn(*from_prior(events, rng, given), np.zeros((len(events), 0)))
        # A vector whose coordinates floats cannot hold is left to its prior.
        lost = prior.loses_parts() if prior.event_axes else None
        plan = Plan(defend if lost is None else defend | lost, self._hedge / layers.size, given)
        try:
            if isinstance(layers.answer, Chain):
                near = layers.near(prior, self._sight.aligned(layers.size, self._owners[events.ids]))
                with evaluating():
                    drawn = layers.answer.draw(kinds.spread(features), near, prior, plan, rng)
            else:
                outputs = kinds.spread(self._forward.answer(layers, features))
                drawn = layers.head.draw(outputs.reshape(-1, layers.head.outputs), prior, plan, rng)
        except FloatingPointError:
            raise InferenceError(f"The network's output at {events.site} is not finite. Train it again.") from None
        if lost is not None:
            drawn.log_gain[lost], drawn.echo[lost] = 0, 0
        return drawn

    def _tell(self, layers: SiteLayers, states: Array, kinds: Kinds, events: Events, drawn: Drawn) -> None:
        """From the `states` of the kinds. Executions of one kind that drew the same value stay alike."""
        rows, of_row = kinds.split(drawn.values)
        if not isinstance(kinds.of_row, slice):
            states = states.take(kinds.of_row[rows], axis=0)
        self._forward.tell(layers, drawn.values[rows], drawn.echo[rows], events.counts[rows], states)
        self._states.put(events.ids, states, of_row)


def _one_thread(draws: int) -> AbstractContextManager[Any]:
    return one_numpy_thread if draws > _FEW_DRAWS else nullcontext()
