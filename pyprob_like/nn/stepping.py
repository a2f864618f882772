"""The network at inference: one LSTM step for all the draws of a round."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from pyprob_like.arrays import Array
from pyprob_like.errors import InferenceError
from pyprob_like.execution import Events
from pyprob_like.inference.proposal import Proposed, from_prior
from pyprob_like.traces import Observations

if TYPE_CHECKING:
    from pyprob_like.nn.network import Network

#: About this share of traces has a draw from a widened proposal. Real data are never quite like simulated ones, and
#: a proposal that misses by one of its own standard deviations otherwise loses two thirds of its effective samples.
_HEDGE = 0.3


class Stepper:
    """A `Proposer`. Each draw comes from the prior p with probability ε and from the network's q otherwise, so

    log ratio = log p(x) - log((1 - ε) q(x) + ε p(x)),

    which never exceeds -log ε. ε is the defensive share of a trace divided among its draws.
    """

    def __init__(self, network: "Network", observations: Observations, size: int) -> None:
        self.unknown: Counter[str] = Counter()
        self._network, self._device = network, network.log_count.device
        self._epsilon = network.architecture.defensive / max(1.0, network.draws_per_trace)
        self._hedge = _HEDGE / max(2.0, network.draws_per_trace)
        self._passed = np.zeros((len(network.encoder.series), size), dtype=np.int64)
        with _evaluating():
            features = network.encoder.of_observations(observations)
            self._encoding = network.encoder(1, {name: self._tensor(array) for name, array in features.items()})
            #: For each execution: the LSTM's two states, and the embedding of its previous draw.
            self._hidden, self._cell, self._previous = network.log_count.new_zeros(3, size, network.architecture.hidden)

    def note(self, events: Events) -> None:
        series = self._network.encoder.series_of.get(events.site.label)
        if series is not None:
            self._passed[series, events.ids] += 1

    def propose(self, draws: Sequence[Events], rng: np.random.Generator) -> list[Proposed]:
        sites = self._network.sites
        known = [events for events in draws if events.site in sites]
        with _evaluating():
            proposed = iter(self._step(known, rng) if known else ())
        for events in draws:
            if events.site not in sites and 0 not in events.site.shape:
                self.unknown[events.site.label] += len(events)
        return [next(proposed) if events.site in sites else from_prior(events, rng) for events in draws]

    def _step(self, draws: Sequence[Events], rng: np.random.Generator) -> list[Proposed]:
        network, lstm = self._network, self._network.lstm
        layers = [network.sites[events.site] for events in draws]
        executions = np.concatenate([events.ids for events in draws])
        ids = self._tensor(executions)
        asked = [own.ask(self._tensor(own.prior_features(e.dist))) for own, e in zip(layers, draws, strict=True)]
        seen = self._encoding.at(torch.zeros_like(ids), [self._tensor(row[executions]) for row in self._passed])
        counts = self._tensor(np.concatenate([events.counts for events in draws]))
        inputs = network.step_input(torch.cat(asked) + seen + self._previous.index_select(0, ids), counts)
        state = [self._hidden.index_select(0, ids), self._cell.index_select(0, ids)]
        hidden, cell = torch.lstm_cell(inputs, state, *lstm.all_weights[0])
        features = network.step_output(inputs, hidden).split([len(events) for events in draws])
        proposed, told = [], []
        for own, events, feature in zip(layers, draws, features, strict=True):
            outputs = own.answer(feature).cpu().numpy().astype(np.float64)
            if not np.isfinite(outputs).all():
                raise InferenceError(f"The network's output at {events.site} is not finite. Train it again.")
            with np.errstate(under="ignore"):
                drawn = own.head.draw(outputs, events.dist, rng.random(len(events)) < self._epsilon, self._hedge, rng)
                log_mixed = np.logaddexp(math.log1p(-self._epsilon) + drawn.log_gain, math.log(self._epsilon))
            proposed.append(Proposed(drawn.values, -log_mixed))
            told.append(own.tell(self._tensor(own.value_features(drawn.values, drawn.echo))))
        for store, rows in ((self._hidden, hidden), (self._cell, cell), (self._previous, torch.cat(told))):
            store.index_copy_(0, ids, rows)
        return proposed

    def _tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(array).to(self._device)


@contextmanager
def _evaluating() -> Iterator[None]:
    """No gradients, and one thread: the last bits of a result must not depend on which process computed it."""
    threads = torch.get_num_threads()
    if threads > 1:
        torch.set_num_threads(1)
    try:
        with torch.inference_mode():
            yield
    finally:
        if threads > 1:
            torch.set_num_threads(threads)
