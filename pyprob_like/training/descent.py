"""Adam on tensors that belong to the user: a simulator's parameters, or a guide's. They change in place."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyprob_like.arrays import Array
from pyprob_like.errors import ArgumentError
from pyprob_like.training.team import Team


class Descent:
    """All ranks begin from the values of the first."""

    def __init__(self, parameters: Sequence[Tensor], team: Team) -> None:
        self.parameters, self._team = list(parameters), team
        self._adam = torch.optim.Adam([{"params": self.parameters}], betas=(0.9, 0.99))
        self.assign(team.share(self.values()))

    def gradients(self, loss: Tensor) -> list[Tensor | None]:
        if not (loss.requires_grad and self.parameters):
            return [None] * len(self.parameters)
        try:
            return list(torch.autograd.grad(loss, self.parameters, allow_unused=True))
        except RuntimeError as error:
            raise ArgumentError(
                "The parameters have no gradient. Whatever depends on them must be computed anew in each execution, "
                f"and not changed in place after a statement has used it. Torch says: {error!s:.200}"
            ) from error

    def step(self, gradients: Sequence[Tensor | None], rate: float) -> None:
        """With their mean over the ranks, unless that is not finite."""
        for parameter, gradient in zip(self.parameters, gradients, strict=True):
            parameter.grad = gradient
        used = self._team.average_gradients(self.parameters, [gradient is not None for gradient in gradients])
        for parameter, count in zip(self.parameters, used, strict=True):
            parameter.grad = parameter.grad if count else None
        if all(parameter.grad is None or parameter.grad.isfinite().all() for parameter in self.parameters):
            self._adam.param_groups[0]["lr"] = rate
            self._adam.step()
        self._adam.zero_grad()

    def unmoved(self) -> list[int]:
        """The parameters that no step has had a gradient for."""
        return [index for index, parameter in enumerate(self.parameters) if parameter not in self._adam.state]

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
        states = self._adam.state_dict()["state"]
        adam = {index: {key: value.cpu().numpy() for key, value in own.items()} for index, own in states.items()}
        return {"values": self.values(), "adam": adam}

    def restore(self, tree: dict[str, Any]) -> None:
        self.assign(tree["values"])
        states = {index: {key: torch.tensor(own[key]) for key in own} for index, own in tree["adam"].items()}
        self._adam.load_state_dict(self._adam.state_dict() | {"state": states})
