"""Gradient steps on a network, and the best of it so far."""

import copy
import math

import numpy as np
import torch

from pyprob_like.nn import Network
from pyprob_like.nn.scoring import log_ratios
from pyprob_like.traces import Traces
from pyprob_like.training.muon import Muon

#: Muon's learning rate, as a multiple of Adam's.
_MUON_RATE = 4.0
_LARGEST_GRADIENT = 2.0
_VALIDATION_BATCH = 512


class Learner:
    """Minimises the mean of `log_ratios`, and keeps a copy of the network that did best on held-out traces."""

    def __init__(self, network: Network, held_out: Traces, rng: np.random.Generator) -> None:
        self.network, self._rng = network, rng
        self._muon = Muon(network.shared_matrices())
        others = [p for p in network.parameters() if not any(p is matrix for matrix in self._muon.matrices)]
        self._adam = torch.optim.Adam(others, betas=(0.9, 0.99), fused=True)
        pieces = np.array_split(np.arange(len(held_out)), math.ceil(len(held_out) / _VALIDATION_BATCH))
        self._held_out = [held_out.take(piece) for piece in pieces]
        self._losses: list[float] = []
        self._best, self.best_loss = copy.deepcopy(network), self._held_out_loss()

    def step(self, traces: Traces, rate: float) -> None:
        """Learn from a batch. A gradient that is not finite is not applied."""
        if added := self.network.add_sites(traces, self._rng):
            self._adam.param_groups[0]["params"].extend(added)
        self._adam.param_groups[0]["lr"] = rate
        with torch.enable_grad():
            loss = log_ratios(self.network, traces, self._rng).mean()
        if loss.requires_grad:
            loss.backward()
            parameters = [*self._adam.param_groups[0]["params"], *self._muon.matrices]
            if torch.nn.utils.clip_grad_norm_(parameters, _LARGEST_GRADIENT, foreach=True).isfinite():
                self._adam.step()
                self._muon.step(_MUON_RATE * rate)
                self._losses.append(loss.item())
            for parameter in parameters:
                parameter.grad = None

    def validate(self, traces_seen: int) -> dict[str, float]:
        """Score the network on the held-out traces, and add that to its history."""
        loss = self._held_out_loss()
        if loss < self.best_loss:
            self._best, self.best_loss = copy.deepcopy(self.network), loss
        training = sum(self._losses) / len(self._losses) if self._losses else math.nan
        self._losses.clear()
        self.network.history.append({"traces": traces_seen, "training_loss": training, "validation_loss": loss})
        return self.network.history[-1]

    def best(self) -> Network:
        """The best network so far, on the CPU, with the history of the whole run."""
        self._best.history = list(self.network.history)
        return self._best.cpu()

    @torch.no_grad()
    def _held_out_loss(self) -> float:
        return torch.cat([log_ratios(self.network, piece) for piece in self._held_out]).mean().item()
