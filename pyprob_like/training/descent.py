"""Adam on tensors that belong to the user: a simulator's parameters, or a guide's. They change in place."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyprob_like.arrays import Array
from pyprob_like.errors import ArgumentError, warn
from pyprob_like.text import listed
from pyprob_like.training.adam import Adam
from pyprob_like.training.team import Team

#: So many numbers are taken to have a meaning each, and not to be the weights of a layer.
FEW_NUMBERS = 64


class Descent:
    """All ranks begin from the values of the first."""

    def __init__(self, parameters: Sequence[Tensor], team: Team) -> None:
        self.parameters, self._team = list(parameters), team
        self._adam, self._named = Adam(fused=False), {str(index): own for index, own in enumerate(parameters)}
        self._dropped = self._calls = 0
        self._first_nodes: set[Any] = set()
        self.align()

    def align(self) -> None:
        self.assign(self._team.share(self.values()))

    def gradients(self, loss: Tensor) -> list[Tensor | None]:
        if not (loss.requires_grad and self.parameters):
            return [None] * len(self.parameters)
        self._refuse_stale(loss)
        try:
            return list(torch.autograd.grad(loss, self.parameters, allow_unused=True))
        except RuntimeError as error:
            raise ArgumentError(f"Torch cannot find the parameters' gradient: {error!s:.300}") from error

    def step(self, gradients: Sequence[Tensor | None], rate: float) -> None:
        """With their mean over the ranks, unless that is not finite."""
        for parameter, gradient in zip(self.parameters, gradients, strict=True):
            parameter.grad = gradient
        used = self._team.average_gradients(self.parameters, [gradient is not None for gradient in gradients])
        for parameter, count in zip(self.parameters, used, strict=True):
            parameter.grad = parameter.grad if count else None
        if all(parameter.grad is None or parameter.grad.isfinite().all() for parameter in self.parameters):
            self._adam.step(self.parameters, rate)
        else:
            self._dropped += 1
        for parameter in self.parameters:
            parameter.grad = None

    def report(self, owner: str) -> None:
        """Warn of what a finished run has not fitted."""
        unmoved = []
        for index, parameter in enumerate(self.parameters):
            squares = self._adam.states.get(parameter, {}).get("exp_avg_sq", torch.zeros_like(parameter))
            if not squares.any():
                unmoved.append(f"parameter {index}")
            elif squares.numel() <= FEW_NUMBERS:
                unmoved += [f"parameter {index} at {place}" for place in (squares == 0).nonzero().tolist()]
        if self._dropped:
            warn(
                f"{self._dropped:,} steps left the {owner}'s parameters alone, because their gradient was not finite. "
                "The fit ignores whatever caused that: look for a root or a logarithm of zero."
            )
        elif unmoved:
            warn(
                f"Part of the {owner} never had a gradient, and was not fitted: {listed(unmoved)}. It must reach a "
                "distribution as a tensor, not through float or NumPy; and a guide's draw must have a latent's name."
            )

    def _refuse_stale(self, loss: Tensor) -> None:
        """What was computed before the run is in the graphs of both of its first two steps, and never changes."""
        self._calls += 1
        if self._calls <= 2:
            nodes = _nodes([loss.grad_fn])
            old = _nodes(node for node in nodes & self._first_nodes if not hasattr(node, "variable"))
            self._first_nodes = nodes if self._calls == 1 else set()
            if {id(getattr(node, "variable", None)) for node in old} & set(map(id, self.parameters)):
                raise ArgumentError(
                    "Something that depends on the parameters was computed once, outside of the function, and so "
                    "cannot follow them. Compute it anew in each execution."
                )

    def distance(self, values: Sequence[Array]) -> float:
        """The largest root mean square by which a parameter differs from these."""
        pairs = zip(self.values(), values, strict=True)
        return max((math.sqrt(np.mean((now - then) ** 2)) for now, then in pairs if now.size), default=0.0)

    def values(self) -> list[Array]:
        return [parameter.detach().cpu().double().numpy().copy() for parameter in self.parameters]

    @torch.no_grad()
    def assign(self, values: Sequence[Array]) -> None:
        for parameter, value in zip(self.parameters, values, strict=True):
            parameter.copy_(torch.tensor(value))

    def to_tree(self) -> dict[str, Any]:
        return {"values": self.values(), "adam": self._adam.to_tree(self._named), "dropped": self._dropped}

    def restore(self, tree: dict[str, Any]) -> None:
        self.assign(tree["values"])
        self._adam.restore(self._named, tree["adam"])
        self._dropped = tree["dropped"]


def _nodes(roots: Iterable[Any]) -> set[Any]:
    """All of the autograd graph from these on."""
    found, waiting = set(), list(roots)
    while waiting:
        if (node := waiting.pop()) is not None and node not in found:
            found.add(node)
            waiting.extend(later for later, _ in node.next_functions)
    return found
