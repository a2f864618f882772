"""Gradient steps on a network, and the best of it so far."""

import copy
import math
from dataclasses import dataclass

import numpy as np
import torch

from pyprob_like.errors import ArgumentError, require_count
from pyprob_like.nn import Network
from pyprob_like.nn.scoring import log_ratios
from pyprob_like.traces import Traces

_WARM_UP = 0.1
_LARGEST_GRADIENT = 2.0
_VALIDATION_BATCH = 512


@dataclass(frozen=True)
class Optimizer:
    """Adam with clipped gradients, on a one-cycle schedule."""

    #: Traces in one step. By default 256, or fewer where that would leave a short run with too few steps.
    batch_size: int | None = None
    #: The peak of the schedule.
    learning_rate: float = 0.01

    def __post_init__(self) -> None:
        if self.batch_size is not None:
            object.__setattr__(self, "batch_size", require_count("Optimizer.batch_size", self.batch_size))
        if not 0 < self.learning_rate < math.inf:
            raise ArgumentError(f"Optimizer.learning_rate must be positive, not {self.learning_rate!r}.")

    def batch_for(self, num_traces: int) -> int:
        return self.batch_size or min(256, max(16, num_traces // 400))

    def rate_at(self, share: float) -> float:
        """The learning rate after a share of the run: a straight rise, then half a cosine down to zero."""
        if share < _WARM_UP:
            return self.learning_rate * (0.04 + 0.96 * share / _WARM_UP)
        return self.learning_rate * (1 + math.cos(math.pi * (share - _WARM_UP) / (1 - _WARM_UP))) / 2


class Learner:
    """Minimises the mean of `log_ratios`, and keeps a copy of the network that did best on held-out traces."""

    def __init__(self, network: Network, optimizer: Optimizer, held_out: Traces, rng: np.random.Generator) -> None:
        self.network, self._optimizer, self._rng = network, optimizer, rng
        self._adam = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99), fused=True)
        pieces = np.array_split(np.arange(len(held_out)), math.ceil(len(held_out) / _VALIDATION_BATCH))
        self._held_out = [held_out.take(piece) for piece in pieces]
        self._losses: list[float] = []
        self.traces_seen = 0
        self._best, self.best_loss = copy.deepcopy(network), self._held_out_loss()

    def step(self, traces: Traces, share: float) -> None:
        """Learn from a batch, a `share` of the way through the run. A gradient that is not finite is not applied."""
        if added := self.network.add_sites(traces, self._rng):
            self._adam.param_groups[0]["params"].extend(added)
        self._adam.param_groups[0]["lr"] = self._optimizer.rate_at(share)
        self._adam.zero_grad()
        with torch.enable_grad():
            loss = log_ratios(self.network, traces).mean()
        if loss.requires_grad:
            loss.backward()
            parameters = self._adam.param_groups[0]["params"]
            if torch.nn.utils.clip_grad_norm_(parameters, _LARGEST_GRADIENT, foreach=True).isfinite():
                self._adam.step()
                self._losses.append(loss.item())
        self.traces_seen += len(traces)

    def validate(self) -> dict[str, float]:
        """Score the network on the held-out traces, and add that to its history."""
        loss = self._held_out_loss()
        if loss < self.best_loss:
            self._best, self.best_loss = copy.deepcopy(self.network), loss
        training = sum(self._losses) / len(self._losses) if self._losses else math.nan
        self._losses.clear()
        self.network.history.append({"traces": self.traces_seen, "training_loss": training, "validation_loss": loss})
        return self.network.history[-1]

    def best(self) -> Network:
        """The best network so far, on the CPU, with the history of the whole run."""
        self._best.history = list(self.network.history)
        return self._best.cpu()

    @torch.no_grad()
    def _held_out_loss(self) -> float:
        return torch.cat([log_ratios(self.network, piece) for piece in self._held_out]).mean().item()
