"""The two update rules, Adam and Muon, and weight averaging. Parameters may join at any step, as new sites appear.

Muon (Jordan et al., 2024) is momentum whose update to each matrix is made nearly orthogonal. Every direction then
learns at the same pace, which matters in runs of a few hundred steps.

Torch's classes are not used. Its Adam would import torch's compiler, which takes over two seconds, and its Muon
iterates in bfloat16, which most CPUs emulate slowly.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

from pyprob_like.arrays import Array

#: Muon's learning rate, as a multiple of Adam's.
MUON_RATE = 4.0
#: The gradient is clipped to this norm.
LARGEST_GRADIENT = 2.0
_MUON_MOMENTUM = 0.9
#: Without weight decay, Muon's updates let the weights grow all through a long run.
_MUON_DECAY = 0.05
#: The Newton-Schulz iteration maps each singular value x to a x + b x³ + c x⁵, which soon takes it near 1.
_A, _B, _C = 3.4445, -4.775, 2.0315
_NEWTON_SCHULZ_ITERATIONS = 5
#: In the average of the weights, step t counts in proportion to this power of t.
_AVERAGING_POWER = 10


class Adam:
    """Adam, by torch's function. Only `fused` is fast, and it needs gradients laid out as their parameters are."""

    def __init__(self, fused: bool) -> None:
        self._fused = fused
        self.states: dict[Tensor, dict[str, Tensor]] = {}

    @torch.no_grad()
    def step(self, parameters: Iterable[Tensor], rate: float) -> None:
        """Update those of the parameters that have a gradient."""
        gradients = {parameter: parameter.grad for parameter in parameters if parameter.grad is not None}
        for parameter in gradients:
            if parameter not in self.states:
                self.states[parameter] = {
                    "step": torch.zeros((), dtype=torch.float32, device=parameter.device),
                    "exp_avg": torch.zeros_like(parameter),
                    "exp_avg_sq": torch.zeros_like(parameter),
                }
        means, squares, steps = (
            [self.states[parameter][key] for parameter in gradients] for key in ("exp_avg", "exp_avg_sq", "step")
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
        """The moments and the step count of each parameter that has any, under its key in `named`."""
        states = {name: self.states[parameter] for name, parameter in named.items() if parameter in self.states}
        return {name: {key: value.cpu().numpy() for key, value in state.items()} for name, state in states.items()}

    def restore(self, named: Mapping[str, Tensor], tree: dict[str, dict[str, Array]]) -> None:
        for name, state in tree.items():
            self.states[named[name]] = {key: torch.tensor(state[key], device=named[name].device) for key in state}


class Muon:
    """Muon, for matrices. The kernel of a convolution counts as a matrix with a row for each output channel."""

    def __init__(self) -> None:
        self.momenta: dict[Tensor, Tensor] = {}

    def add(self, matrices: Iterable[Tensor]) -> None:
        """Take on those of the matrices that are new."""
        self.momenta |= {matrix: torch.zeros_like(matrix) for matrix in matrices if matrix not in self.momenta}

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Update the matrices that have a gradient."""
        for matrix, momentum in self.momenta.items():
            if matrix.grad is not None:
                momentum.lerp_(matrix.grad, 1 - _MUON_MOMENTUM)
                update = _orthogonalise(matrix.grad.lerp(momentum, _MUON_MOMENTUM).flatten(1))
                rows, columns = update.shape
                matrix.mul_(1 - rate * _MUON_DECAY)
                matrix.sub_(update.reshape(matrix.shape), alpha=rate * max(1, rows / columns) ** 0.5)

    def to_tree(self, named: Mapping[str, Tensor]) -> dict[str, Array]:
        """The momentum of each matrix, under its key in `named`."""
        return {name: self.momenta[matrix].cpu().numpy() for name, matrix in named.items() if matrix in self.momenta}

    def restore(self, named: Mapping[str, Tensor], tree: dict[str, Array]) -> None:
        for name, matrix in named.items():
            if name in tree:
                self.momenta[matrix] = torch.tensor(tree[name], device=matrix.device)


class WeightAverage:
    """A running average of the weights, mostly over the last tenth of the steps so far (Shamir and Zhang, 2013).

    At any step it is about as good as if the learning rate had just been taken down to zero. So a run on few traces can
    stop wherever it begins to overfit.
    """

    def __init__(self) -> None:
        self._averages: dict[Tensor, Tensor] = {}
        self._steps = 0

    @torch.no_grad()
    def update(self, parameters: Iterable[Tensor]) -> None:
        """Take in the present values of the parameters."""
        self._steps += 1
        share = (_AVERAGING_POWER + 1) / (_AVERAGING_POWER + self._steps)
        for parameter in parameters:
            if parameter in self._averages:
                self._averages[parameter].lerp_(parameter, share)
            else:
                self._averages[parameter] = parameter.detach().clone()

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Inside this block, the parameters have their averaged values."""
        self._swap()
        try:
            yield
        finally:
            self._swap()

    def _swap(self) -> None:
        for parameter, average in self._averages.items():
            parameter.data, average.data = average.data, parameter.data

    def to_tree(self, named: Mapping[str, Tensor]) -> dict[str, Any]:
        """The number of steps, and the average of each parameter under its key in `named`."""
        weights = {name: self._averages[key].cpu().numpy() for name, key in named.items() if key in self._averages}
        return {"steps": self._steps, "weights": weights}

    def restore(self, named: Mapping[str, Tensor], tree: dict[str, Any]) -> None:
        self._steps = tree["steps"]
        for name, weights in tree["weights"].items():
            self._averages[named[name]] = torch.tensor(weights, device=named[name].device)


def _orthogonalise(matrix: Tensor) -> Tensor:
    """A matrix with the same singular vectors, and singular values near 1."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalise(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(_NEWTON_SCHULZ_ITERATIONS):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=_B, alpha=_C), matrix, beta=_A)
    return matrix
