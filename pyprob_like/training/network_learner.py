"""The `Learner` of the inference network, and its factory.

The network grows as it trains, because a site gets layers when it first appears. Torch's `DistributedDataParallel`
cannot take such parameters, so the learner exchanges gradients itself.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from pyprob_like.errors import ArgumentError, InferenceError, warn
from pyprob_like.global_generators import seeded_globals
from pyprob_like.nn import Architecture, Network
from pyprob_like.nn.graphs import named_tensors
from pyprob_like.nn.network import by_name_in_files
from pyprob_like.nn.scoring import log_ratios, score_draws, sums_by_name
from pyprob_like.nn.site_tables import Rows
from pyprob_like.text import listed, suggest
from pyprob_like.traces import Observations, Structure, Traces
from pyprob_like.training.data import require_possible
from pyprob_like.training.learner import Backward, Learner, TrainingExamples, Validation, pop_mean
from pyprob_like.training.optimizers import MUON_RATE, Adam, Muon, RowAdam, RowGradient, WeightAverage, clip_gradients
from pyprob_like.training.ranks import ProcessGroup

#: Held-out traces are scored so many at a time.
_VALIDATION_BATCH = 512


@dataclass(frozen=True)
class NetworkFactory:
    """The `LearnerFactory` for a new network, or for a copy of `start`, which is itself never changed."""

    architecture: Architecture
    start: Network | None
    tunes_threads = True

    def __post_init__(self) -> None:
        if self.start is not None and self.start.record.focus is not None:
            raise ArgumentError("This network is focused on one set of data. Only focus can train it further.")

    def fingerprint(self) -> str | None:
        return None if self.start is None else self.start.digest()

    def create(
        self,
        group: ProcessGroup,
        first_traces: Callable[[], Traces],
        seed: np.random.SeedSequence,
        real_data: Sequence[Observations] = (),
    ) -> Learner:
        """Rank 0 builds the network from its first traces, and sends it to the others."""
        tree: dict[str, Any] = {}
        if group.rank == 0:
            network = self._network_for(require_possible(first_traces()), np.random.default_rng(seed))
            _check_against_simulator(network, self.architecture)
            if real_data:
                network.count_as_usual(real_data)
            tree = network.to_tree()
        network = Network.from_tree(group.broadcast(tree), self.architecture.encoders)
        return NetworkLearner(network.to(group.device), group)

    def restore(self, tree: dict[str, Any], group: ProcessGroup) -> Learner:
        return NetworkLearner.from_tree(tree, group, self.architecture.encoders)

    def _network_for(self, traces: Traces, rng: np.random.Generator) -> Network:
        if self.start is None:
            return Network.for_traces(traces, self.architecture, rng)
        network = self.start.snapshot()
        network.prepare_for(traces)
        outputs = dict.fromkeys(site.label for site in traces.columns if self.architecture.is_observed(site))
        if unread := [name for name in outputs if name not in network.observed]:
            warn(f"The network cannot read {listed(map(repr, unread))}, which it was not built for. A new one could.")
        return network


def _check_against_simulator(network: Network, architecture: Architecture) -> None:
    """Refuse names that the simulator's first traces did not have, and warn of what the network cannot learn."""
    if absent := [name for name in architecture.observed if name not in network.observed]:
        raise ArgumentError(f"Architecture.observed has {listed(map(repr, absent))}, which the simulator never drew.")
    if absent := [name for name in (*architecture.sets, *architecture.encoders) if name not in network.observed]:
        raise ArgumentError(
            f"Architecture names {listed(map(repr, absent))}, which the simulator never emitted."
            f"{suggest(str(absent[0]), network.observed)}"
        )
    if not network.sites:
        raise InferenceError(
            f"There is nothing to learn: {network.model} made no controlled draw"
            f"{' besides those in Architecture.observed' if architecture.observed else ''}. "
            "Mark its latents with sample."
        )
    if unproposed := dict.fromkeys(site.label for site in network.sites if not network.proposes(site)):
        warn(
            f"No proposal can be learned for the prior of {listed(map(repr, unproposed))}, so it is drawn from itself. "
            "Weights stay right, but fewer samples are effective if the data say much about it. The page "
            "Simulators lists the priors that get a proposal."
        )
    if not network.observed:
        warn(
            f"{network.model} never called observe, so the network can learn only the prior. If data will be given to "
            "a sample, name it in Architecture(observed=...)."
        )


class NetworkLearner:
    """The `Learner` of a `Network`. Its loss is Σ weights × [log p(draws) - log q(draws | data)], from `log_ratios`.

    Muon updates the matrices between hidden layers, and Adam the rest. A deep network is validated and returned with
    its averaged weights.
    """

    def __init__(self, network: Network, group: ProcessGroup) -> None:
        self.current = network
        self.losses: list[float] = []
        self.best_loss = math.inf
        self.is_consistent = True
        self._best = network
        self._group = group
        #: The structure that each rank had seen at the last validation.
        self._structures: list[Structure | None] = []
        self._adam = Adam(fused=True)
        self._row_adam = RowAdam()
        self._muon = Muon()
        self._average = WeightAverage(network)
        self._list_parameters()

    def _list_parameters(self) -> None:
        """Sort the network's parameters by their optimiser, at first and whenever it has grown."""
        network = self.current
        modules = network.tables.named_modules(prefix="tables")
        self._tables = {f"{path}.values": module.values for path, module in modules if isinstance(module, Rows)}
        tables = set(self._tables.values())
        self._dense = [p for p in network.parameters() if p.requires_grad and p not in tables]
        self._muon.add(network.hidden_matrices())

    def step(
        self,
        examples: Sequence[TrainingExamples] | None,
        rate: float,
        rng: np.random.Generator,
        backward: Backward = Tensor.backward,
    ) -> bool:
        """Take a step as `Learner.step` says. Sites that are new to the network get their layers after it."""
        network, wants_to_stop = self.current, examples is None
        examples = [example._replace(traces=network.pack(example.traces)) for example in examples or ()]
        loss = network.log_count.new_zeros(())
        with torch.enable_grad(), self._training_mode(rng):
            for traces, weights, data in examples:
                loss = loss + log_ratios(network, traces, rng, data) @ loss.new_tensor(weights)
        has_gradient, parameters = loss.requires_grad, [*self._dense, *self._tables.values()]
        try:
            if has_gradient:
                backward(loss)
            new_sites = [description for traces, _, _ in examples for description in network.new_sites(traces)]
            ranks_stopping, num_new_sites, ranks_learning, total_loss = self._exchange(
                [wants_to_stop, len(new_sites), has_gradient, loss.item() if has_gradient else 0]
            )
            if ranks_stopping:
                return False
            if num_new_sites:
                new_sites = [description for of_rank in self._group.gather(new_sites) for description in of_rank]
            self.is_consistent = False
            if ranks_learning and self._update(rate):
                self.losses.append(total_loss / ranks_learning)
            if new_sites:
                network.add_sites(new_sites)
                self._list_parameters()
            self.is_consistent = True
            return True
        finally:
            for parameter in parameters:
                parameter.grad = None

    def _update(self, rate: float) -> bool:
        """Follow the gradients that the parameters have, unless they are not finite. Returns whether they were."""
        by_table = {name: RowGradient.of(t.grad) for name, t in self._tables.items() if t.grad is not None}
        gradients = [parameter.grad for parameter in self._dense if parameter.grad is not None]
        if not clip_gradients(gradients + [gradient.values for gradient in by_table.values()]):
            return False
        self._adam.step((parameter for parameter in self._dense if parameter not in self._muon.momenta), rate)
        self._muon.step(MUON_RATE * rate)
        for name, gradient in by_table.items():
            self._row_adam.step(name, self._tables[name], gradient, rate)
        if self.current.is_deep:
            self._average.update()
        return True

    @contextmanager
    def _training_mode(self, rng: np.random.Generator) -> Iterator[None]:
        """Put the modules that need it into training mode.

        A user's encoder may have dropout or batch statistics, and cuDNN's LSTM has no gradient in other modes.
        """
        user_embeddings = self.current.encoder.user_embeddings
        with ExitStack() as stack:
            if user_embeddings:
                stack.enter_context(seeded_globals(rng))
            for module in (self.current.lstm, *user_embeddings):
                stack.callback(module.train().eval)
            yield

    def _exchange(self, numbers: list[float]) -> list[float]:
        """Average the gradients over the ranks, and sum the numbers."""
        if self._group.size > 1:
            for table in self._tables.values():
                table.grad = None if table.grad is None else table.grad.to_dense()
        return self._group.average_gradients([*self._dense, *self._tables.values()], numbers)

    def for_inference(self) -> Network:
        return self.current if self.current.device.type == "cpu" else self.current.snapshot().cpu()

    def note_structure(self, traces: Traces) -> None:
        self.current.note_structure(traces)

    def synchronise(self) -> None:
        tensors = [tensor for _, tensor in named_tensors(self.current) if tensor.is_floating_point()]
        self._group.broadcast_tensors(tensors)

    @torch.no_grad()
    def validate(self, held_out: Traces) -> Validation:
        self.synchronise()
        self._structures = self._group.gather(self.current.structure)
        with self._average.applied():
            if self.current.is_deep:
                self.synchronise()
            return self._score_and_keep_best(held_out)

    def _score_and_keep_best(self, held_out: Traces) -> Validation:
        network = self.current
        sums = Counter(dict.fromkeys((site.label for site in network.sites), 0))
        for batch in map(network.pack, network.pack(held_out).split(_VALIDATION_BATCH)):
            for draws in score_draws(network, batch):
                sums.update(sums_by_name(batch, draws.column, draws.log_ratios().cpu().numpy()))
        count, *totals = self._group.sum([len(held_out), *sums.values()]).tolist()
        loss = sum(totals) / count
        if loss < self.best_loss or self._best is self.current:
            self._best = self.current.snapshot()
            self.best_loss = math.inf if math.isnan(loss) else loss
        by_name = {name: total / count for name, total in zip(sums, totals, strict=True)}
        return Validation(pop_mean(self.losses), loss, by_name)

    def best(self) -> Network:
        self._best.history = list(self.current.history)
        others = [structure for rank, structure in enumerate(self._structures) if rank != self._group.rank]
        self._best.structure = self.current.structure and reduce(Structure.merged, others, self.current.structure)
        return self._best.cpu()

    def warn_of_problems(self) -> None:
        pass

    def to_tree(self) -> dict[str, Any]:
        named = by_name_in_files(self.current.named_parameters())
        return {
            "network": self.current.to_tree(),
            "best": None if self._best is self.current else self._best.to_tree(),
            "best_loss": self.best_loss,
            "losses": self.losses,
            "adam": self._adam.to_tree(named),
            "row_adam": self._row_adam.to_tree(),
            "muon": self._muon.to_tree(named),
            "average": self._average.to_tree(named),
        }

    @classmethod
    def from_tree(cls, tree: dict[str, Any], group: ProcessGroup, encoders: Mapping[str, nn.Module]) -> Self:
        learner = cls(Network.from_tree(tree["network"], encoders).to(group.device), group)
        if tree["best"] is not None:
            learner._best = Network.from_tree(tree["best"], encoders)
        learner.best_loss = tree["best_loss"]
        learner.losses = tree["losses"]
        named = by_name_in_files(learner.current.named_parameters())
        learner._adam.restore(named, tree["adam"])
        learner._row_adam.restore(tree["row_adam"], group.device)
        learner._muon.restore(named, tree["muon"])
        learner._average.restore(named, tree["average"])
        return learner
