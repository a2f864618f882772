"""Gradient steps on a network, and the best of it so far."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pyprob_like.global_generators import seeded_globals
from pyprob_like.nn import Network
from pyprob_like.nn.graphs import state_of
from pyprob_like.nn.scoring import draw_losses, log_ratios
from pyprob_like.nn.site_layers import shared_site
from pyprob_like.traces import Traces
from pyprob_like.training.adam import Adam
from pyprob_like.training.lessons import Examples, Validation, take_mean
from pyprob_like.training.muon import Muon
from pyprob_like.training.team import Team

#: Muon's learning rate, as a multiple of Adam's.
_MUON_RATE = 4.0
_LARGEST_GRADIENT = 2.0
_VALIDATION_BATCH = 512
_SITES_ALWAYS_SENT = 32


class NetworkLearner:
    """A `Learner`. Its loss is that of `log_ratios`."""

    def __init__(self, network: Network, team: Team) -> None:
        self.fitted, self._team = network, team
        self._adam, self._muon = Adam(fused=True), Muon()
        self._muon.add(network.matrices())
        of_sites = set(network.site_layers.parameters())
        self._shared = [p for p in network.parameters() if p not in of_sites and p.requires_grad]
        self.losses: list[float] = []
        self._best, self.best_loss = network, math.inf
        self.is_whole = True
        self.backward: Callable[[Tensor], None] = Tensor.backward

    def step(self, lesson: Sequence[Examples] | None, rate: float, rng: np.random.Generator) -> bool:
        """Sites that are new get their layers after the step."""
        network, team = self.fitted, self._team
        loss = network.log_count.new_zeros(())
        with torch.enable_grad(), self._training(rng):
            for traces, weights, shown in lesson or ():
                loss = loss + log_ratios(network, traces, rng, shown) @ loss.new_tensor(weights)
        if loss.requires_grad:
            self.backward(loss)
        new = [site for examples in lesson or () for site in network.new_sites(examples.traces)]
        reached = {shared_site(site) for examples in lesson or () for site in examples.traces.columns}
        used = [site in reached for site in network.sites]
        own = [lesson is None, len(new), loss.requires_grad, loss.item() if loss.requires_grad else 0]
        parameters, (stopping, any_new, learning, total_loss) = self._exchange(own, used)
        try:
            if stopping:
                return False
            new = [site for found in team.gather(new) for site in found] if any_new else []
            self.is_whole = False
            if learning and torch.nn.utils.clip_grad_norm_(parameters, _LARGEST_GRADIENT, foreach=True).isfinite():
                self._adam.step((own for own in parameters if own not in self._muon.momenta), rate)
                self._muon.step(_MUON_RATE * rate)
                self.losses.append(total_loss / learning)
            if network.add_sites(new):
                self._muon.add(network.matrices())
            self.is_whole = True
            return True
        finally:
            for parameter in parameters:
                parameter.grad = None

    @contextmanager
    def _training(self, rng: np.random.Generator) -> Iterator[None]:
        """A user's encoder may have dropout or batch statistics, and cuDNN's LSTM has no gradient in other modes."""
        modules = [self.fitted.lstm, *self.fitted.encoder.own_readers]
        with ExitStack() as stack:
            if self.fitted.encoder.own_readers:
                stack.enter_context(seeded_globals(rng))
            for module in modules:
                stack.callback(module.train().eval)
            yield

    def _exchange(self, numbers: list[float], used: list[bool]) -> tuple[list[Tensor], list[float]]:
        """Average the gradients and sum the numbers. Returns the parameters that some rank used, and those sums.

        Each message costs a wait for the slowest rank, so the first has all that most simulators need. Of many
        thousand sites a batch has few, and only those go into a second.
        """
        layers = list(self.fitted.sites.values())
        first = [parameter for own in layers[:_SITES_ALWAYS_SENT] for parameter in own.parameters()]
        sums = self._team.average_gradients([*self._shared, *first], [*numbers, *used])
        parameters: list[Tensor] = list(self._shared)
        later: list[Tensor] = []
        for index, (own, count) in enumerate(zip(layers, sums[len(numbers) :], strict=True)):
            if count:
                (parameters if index < _SITES_ALWAYS_SENT else later).extend(own.parameters())
            elif index < _SITES_ALWAYS_SENT:
                own.zero_grad()
        self._team.average_gradients(later)
        return parameters + later, sums[: len(numbers)]

    def align(self) -> None:
        self._team.align([tensor for _, tensor in state_of(self.fitted) if tensor.is_floating_point()])

    def report(self) -> None:
        pass

    @torch.no_grad()
    def validate(self, held_out: Traces) -> Validation:
        self.align()
        sums = dict.fromkeys((site.label for site in self.fitted.sites), 0.0)
        for piece in held_out.split(_VALIDATION_BATCH):
            for site, losses in draw_losses(self.fitted, piece).items():
                sums[site.label] += losses.sum().item()
        count, *totals = self._team.total([len(held_out), *sums.values()]).tolist()
        if (loss := sum(totals) / count) < self.best_loss or self._best is self.fitted:
            self._best, self.best_loss = copy.deepcopy(self.fitted), loss if loss == loss else math.inf
        by_name = {name: total / count for name, total in zip(sums, totals, strict=True)}
        return Validation(take_mean(self.losses), loss, by_name)

    def best(self) -> Network:
        self._best.history = list(self.fitted.history)
        return self._best.cpu()

    def to_tree(self) -> dict[str, Any]:
        return {
            "network": self.fitted.to_tree(),
            "best": None if self._best is self.fitted else self._best.to_tree(),
            "best_loss": self.best_loss,
            "losses": self.losses,
            "adam": self._adam.to_tree(dict(self.fitted.named_parameters())),
            "muon": {
                name: self._muon.momenta[parameter].cpu().numpy()
                for name, parameter in self.fitted.named_parameters()
                if parameter in self._muon.momenta
            },
        }

    @classmethod
    def from_tree(cls, tree: dict[str, Any], team: Team, encoders: Mapping[str, nn.Module]) -> "NetworkLearner":
        self = cls(Network.from_tree(tree["network"], encoders).to(team.device), team)
        if tree["best"] is not None:
            self._best = Network.from_tree(tree["best"], encoders)
        self.best_loss, self.losses = tree["best_loss"], tree["losses"]
        self._adam.restore(named := dict(self.fitted.named_parameters()), tree["adam"])
        for name, parameter in named.items():
            if name in tree["muon"]:
                self._muon.momenta[parameter] = torch.tensor(tree["muon"][name], device=team.device)
        return self
