"""The layers that give a head its outputs, from the network's features for a draw."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pyprob_like.arrays import Array
from pyprob_like.distributions import Distribution
from pyprob_like.inference import FixedValues
from pyprob_like.nn.heads import Drawn, Head, Plan

#: The elements of a larger array are proposed independently.
LONGEST_CHAIN = 256
_SHORT_CHAIN = 16


def independent(head: Head, size: int, hidden: int) -> nn.Linear:
    """The outputs for `size` elements, which begin as the prior."""
    layer = nn.Linear(hidden, size * head.outputs)
    with torch.no_grad():
        layer.weight.zero_()
        layer.bias.copy_(head.initial_bias().repeat(size))
    return layer


class Chain(nn.Module):
    """Proposes the parts of an array one by one, each given those before it, as NADE does (Uria et al., 2016).

    A part reads the draw's features, its own index, a sum over the earlier parts, and what is `near` it: the last
    part, its own prior and the data at its index. Training takes all parts at once.
    """

    def __init__(self, head: Head, size: int, near: int, hidden: int) -> None:
        super().__init__()
        self._head, depth = head, 2 if size <= _SHORT_CHAIN else 1
        width = depth * hidden
        self.entry, self.near = nn.Linear(hidden, width), nn.Linear(near + head.echoes, width, bias=False)
        self.places = nn.Parameter(0.5 * torch.randn(size, 1, width))
        self.echoes = nn.Parameter(0.5 * torch.randn(size, head.echoes, width) / math.sqrt(size))
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width)) for _ in range(depth)
        )
        self.shared = independent(head, 1, width)
        self.own = nn.Parameter(torch.zeros(size, width, head.outputs))

    def matrices(self) -> list[nn.Parameter]:
        return [p for part in (self.entry, self.blocks) for p in part.parameters() if p.ndim == 2]

    def forward(self, features: Tensor, near: Tensor, echo: Tensor) -> Tensor:
        """From shapes (n, hidden), (n, size, near) and (n, size × echoes), a row of outputs for each element."""
        echo = echo.view(*near.shape[:2], -1).transpose(0, 1)
        last = torch.cat([torch.zeros_like(echo[:1]), echo[:-1]])
        earlier = (last @ self.echoes).cumsum(dim=0) + self.entry(features)
        return self._outputs(slice(None), earlier, near.transpose(0, 1), last).transpose(0, 1).flatten(0, 1)

    def draw(self, features: Array, near: Array, prior: Distribution, plan: Plan, rng: np.random.Generator) -> Drawn:
        n, size = near.shape[:2]
        earlier, last = self.entry(self._tensor(features)), self._tensor(np.zeros((1, n, self._head.echoes)))
        nearby, drawn = self._tensor(near).transpose(0, 1), list[Drawn]()
        parts: Any = np.zeros((n, size), dtype=np.int64 if prior.discrete else np.float64)
        fixed = None if plan.given is None else np.nan_to_num(prior.to_parts(plan.given.values), posinf=0, neginf=0)
        for index in range(size):
            place = slice(index, index + 1)
            earlier = earlier + last @ self.echoes[place]
            outputs = checked(self._outputs(place, earlier, nearby[place], last)[0].double().cpu().numpy())
            given = None if plan.given is None or fixed is None else FixedValues(plan.given.rows, fixed[:, index])
            drawn.append(self._head.draw(outputs, prior.part(index, parts[:, :index]), plan._replace(given=given), rng))
            parts[:, index], last = drawn[-1].values, self._tensor(drawn[-1].echo[None])
        values = prior.from_parts(parts)
        log_gain, echo = np.sum([own.log_gain for own in drawn], axis=0), np.hstack([own.echo for own in drawn])
        return Drawn(values if plan.given is None else plan.given.over(values), log_gain, echo)

    def _outputs(self, place: slice, earlier: Tensor, near: Tensor, last: Tensor) -> Tensor:
        """All shapes are (parts, n, ...)."""
        hidden = earlier + self.places[place] + self.near(torch.cat([near, last], dim=2))
        for block in self.blocks:
            hidden = hidden + block(hidden)
        hidden = hidden * 0.25
        return torch.baddbmm(self.shared(hidden), hidden, self.own[place])

    def _tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(np.array(array, dtype=np.float32)).to(self.own.device)


def checked(outputs: Array) -> Array:
    if np.count_nonzero(np.isfinite(outputs)) < outputs.size:
        raise FloatingPointError
    return outputs
