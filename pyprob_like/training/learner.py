"""Gradient steps on a network, and the best of it so far."""

import copy
import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from pyprob_like.global_generators import seeded_globals
from pyprob_like.nn import Network
from pyprob_like.nn.graphs import state_of
from pyprob_like.nn.scoring import draw_losses, log_ratios
from pyprob_like.nn.site_layers import shared_site
from pyprob_like.traces import Site, Traces
from pyprob_like.training.muon import Muon
from pyprob_like.training.team import Team

#: Muon's learning rate, as a multiple of Adam's.
_MUON_RATE = 4.0
_LARGEST_GRADIENT = 2.0
_VALIDATION_BATCH = 512
_SITES_ALWAYS_SENT = 32


class Validation(NamedTuple):
    """Mean losses for each trace."""

    training_loss: float
    loss: float
    by_site: dict[Site, float]


class Learner:
    """Minimises the mean of `log_ratios` over all ranks, and keeps the network that did best on held-out traces."""

    def __init__(self, network: Network, held_out: Traces, team: Team) -> None:
        self.network, self._team = network, team
        self._muon = Muon()
        self._adam = torch.optim.Adam(self._left_to_adam(list(network.parameters())), betas=(0.9, 0.99), fused=True)
        of_sites = set(network.site_layers.parameters())
        self._shared = [p for p in network.parameters() if p not in of_sites and p.requires_grad]
        self._held_out = held_out.split(_VALIDATION_BATCH)
        self._losses: list[float] = []
        self._best, self.best_loss = network, math.inf
        #: False while a step is half applied.
        self.is_whole = True

    def step(self, traces: Traces | None, rate: float, rng: np.random.Generator) -> bool:
        """Learn from a batch on each rank. If any has None, nothing changes, and all return False.

        A gradient that is not finite is not applied. Sites that are new get their layers after the step.
        """
        network, team = self.network, self._team
        loss = torch.zeros(())
        if traces is not None:
            with torch.enable_grad(), self._training(rng):
                loss = log_ratios(network, traces, rng).mean()
            if loss.requires_grad:
                loss.backward()
        new = [] if traces is None else network.new_sites(traces)
        reached = set() if traces is None else set(map(shared_site, traces.columns))
        used = [site in reached for site in network.sites]
        own = [traces is None, len(new), loss.requires_grad, loss.item() if loss.requires_grad else 0]
        parameters, (stopping, any_new, learning, total_loss) = self._exchange(own, used)
        try:
            if stopping:
                return False
            new = [site for found in team.gather(new) for site in found] if any_new else []
            self.is_whole = False
            if learning and torch.nn.utils.clip_grad_norm_(parameters, _LARGEST_GRADIENT, foreach=True).isfinite():
                self._adam.param_groups[0]["lr"] = rate
                self._adam.step()
                self._muon.step(_MUON_RATE * rate)
                self._losses.append(total_loss / learning)
            self._adam.param_groups[0]["params"].extend(self._left_to_adam(network.add_sites(new)))
            self.is_whole = True
            return True
        finally:
            for parameter in parameters:
                parameter.grad = None

    def _left_to_adam(self, parameters: list[nn.Parameter]) -> list[nn.Parameter]:
        """Of some new parameters, after Muon has taken its own."""
        if parameters:
            self._muon.add(self.network.matrices())
        return [parameter for parameter in parameters if parameter not in self._muon.momenta]

    @contextmanager
    def _training(self, rng: np.random.Generator) -> Iterator[None]:
        """A user's encoder may have dropout or batch statistics, and cuDNN's LSTM has no gradient in other modes."""
        modules = [self.network.lstm, *self.network.encoder.own_readers]
        with ExitStack() as stack:
            if self.network.encoder.own_readers:
                stack.enter_context(seeded_globals(rng))
            for module in modules:
                stack.callback(module.train().eval)
            yield

    def _exchange(self, numbers: list[float], used: list[bool]) -> tuple[list[Tensor], list[float]]:
        """Average the gradients and sum the numbers. Returns the parameters that some rank used, and those sums.

        Each message costs a wait for the slowest rank, so the first has all that most simulators need. Of many
        thousand sites a batch has few, and only those go into a second.
        """
        layers = list(self.network.sites.values())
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

    @torch.no_grad()
    def validate(self) -> Validation:
        """Score the network on the held-out traces of all ranks."""
        self._team.align([tensor for _, tensor in state_of(self.network) if tensor.is_floating_point()])
        sums = dict.fromkeys(self.network.sites, 0.0)
        for piece in self._held_out:
            for site, losses in draw_losses(self.network, piece).items():
                sums[shared_site(site)] += losses.sum().item()
        count, *totals = self._team.total([sum(map(len, self._held_out)), *sums.values()]).tolist()
        if (loss := sum(totals) / count) < self.best_loss or self._best is self.network:
            self._best, self.best_loss = copy.deepcopy(self.network), loss if loss == loss else math.inf
        training = sum(self._losses) / len(self._losses) if self._losses else math.nan
        self._losses.clear()
        return Validation(
            float(training), loss, {site: total / count for site, total in zip(sums, totals, strict=True)}
        )

    def best(self) -> Network:
        """The best network so far, on the CPU, with the history of the whole run."""
        self._best.history = list(self.network.history)
        return self._best.cpu()

    def to_tree(self) -> dict[str, Any]:
        adam = {
            name: {key: value.cpu().numpy() for key, value in self._adam.state[parameter].items()}
            for name, parameter in self.network.named_parameters()
            if parameter in self._adam.state
        }
        return {
            "network": self.network.to_tree(),
            "best": self._best.to_tree(),
            "best_loss": self.best_loss,
            "losses": self._losses,
            "adam": adam,
            "muon": {
                name: self._muon.momenta[parameter].cpu().numpy()
                for name, parameter in self.network.named_parameters()
                if parameter in self._muon.momenta
            },
        }

    @classmethod
    def from_tree(
        cls, tree: dict[str, Any], held_out: Traces, team: Team, encoders: Mapping[str, nn.Module]
    ) -> "Learner":
        self = cls(Network.from_tree(tree["network"], encoders).to(team.device), held_out, team)
        self._best = Network.from_tree(tree["best"], encoders)
        self.best_loss, self._losses = tree["best_loss"], tree["losses"]
        for name, parameter in self.network.named_parameters():
            if name in tree["adam"]:
                own = tree["adam"][name]
                self._adam.state[parameter] = {key: torch.tensor(own[key], device=team.device) for key in own}
            if name in tree["muon"]:
                self._muon.momenta[parameter] = torch.tensor(tree["muon"][name], device=team.device)
        return self
