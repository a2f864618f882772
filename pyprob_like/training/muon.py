"""Muon (Jordan et al., 2024): momentum whose update to each matrix is made nearly orthogonal.

Every direction then learns at the same pace, which matters in runs of a few hundred steps. Torch's own Muon
iterates in bfloat16, which most CPUs emulate slowly.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM = 0.9
#: Without it, such updates let the weights grow all through a long run.
_DECAY = 0.05
#: x ← a x + b x³ + c x⁵ on the singular values, which takes them near 1 in few iterations.
_A, _B, _C = 3.4445, -4.775, 2.0315
_ITERATIONS = 5


class Muon:
    """The kernel of a convolution counts as a matrix with a row for each output channel."""

    def __init__(self) -> None:
        self.momenta: dict[Tensor, Tensor] = {}

    def add(self, matrices: Iterable[Tensor]) -> None:
        self.momenta |= {matrix: torch.zeros_like(matrix) for matrix in matrices if matrix not in self.momenta}

    @torch.no_grad()
    def step(self, rate: float) -> None:
        for matrix, momentum in self.momenta.items():
            if matrix.grad is not None:
                momentum.lerp_(matrix.grad, 1 - _MOMENTUM)
                update = _orthogonalise(matrix.grad.lerp(momentum, _MOMENTUM).flatten(1))
                rows, columns = update.shape
                matrix.mul_(1 - rate * _DECAY).sub_(
                    update.reshape(matrix.shape), alpha=rate * max(1, rows / columns) ** 0.5
                )


def _orthogonalise(x: Tensor) -> Tensor:
    if x.shape[0] > x.shape[1]:
        return _orthogonalise(x.T).T
    x = x / (x.norm() + 1e-12)
    for _ in range(_ITERATIONS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=_B, alpha=_C), x, beta=_A)
    return x
