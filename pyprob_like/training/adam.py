"""Adam, by torch's function. Its class would import torch's compiler, which takes over two seconds."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor
from torch.optim.adam import adam

from pyprob_like.arrays import Array


class Adam:
    """Parameters may join at any step. Only `fused` is fast, and it needs gradients that are laid out as they are."""

    def __init__(self, fused: bool) -> None:
        self._fused = fused
        self.states: dict[Tensor, dict[str, Tensor]] = {}

    @torch.no_grad()
    def step(self, parameters: Iterable[Tensor], rate: float) -> None:
        """On those that have a gradient."""
        gradients = {parameter: parameter.grad for parameter in parameters if parameter.grad is not None}
        for own in gradients:
            if own not in self.states:
                step = torch.zeros((), dtype=torch.float32, device=own.device)
                self.states[own] = {"step": step, "exp_avg": torch.zeros_like(own), "exp_avg_sq": torch.zeros_like(own)}
        means, squares, steps = (
            [self.states[own][key] for own in gradients] for key in ("exp_avg", "exp_avg_sq", "step")
        )
        adam(
            *(list(gradients), list(gradients.values()), means, squares, [], steps),
            foreach=False,
            fused=self._fused,
            amsgrad=False,
            beta1=0.9,
            beta2=0.99,
            lr=rate,
            weight_decay=0,
            eps=1e-8,
            maximize=False,
        )

    def to_tree(self, named: Mapping[str, Tensor]) -> dict[str, dict[str, Array]]:
        states = {name: self.states[own] for name, own in named.items() if own in self.states}
        return {name: {key: value.cpu().numpy() for key, value in state.items()} for name, state in states.items()}

    def restore(self, named: Mapping[str, Tensor], tree: dict[str, dict[str, Array]]) -> None:
        for name, state in tree.items():
            self.states[named[name]] = {key: torch.tensor(state[key], device=named[name].device) for key in state}
