"""Two kinds of attention: to the earlier draws of a long trace, and to the parts of an image."""

import torch
from torch import Tensor, nn

SLOTS, PER_SLOT = 8, 4
#: Keys are learned in these units, so that a few hundred steps can lift one draw above thousands.
_KEY_UNIT = 8.0
_LARGEST_KEY = 20.0


class Memory(nn.Module):
    """Each slot holds a softmax average of the earlier draws' embeddings, with keys from their sites and counts.

    A draw that matters gets a high key, and then stays however many others follow. The state is two running sums, so
    a step costs the same anywhere in a trace.
    """

    def __init__(self, hidden: int, counts: int) -> None:
        super().__init__()
        self.count_keys = nn.Parameter(torch.zeros(counts, SLOTS))
        self.write = nn.Linear(hidden, PER_SLOT * SLOTS, bias=False)
        self.read = nn.Linear(PER_SLOT * SLOTS, hidden, bias=False)

    def weights(self, site_keys: Tensor, counts: Tensor) -> Tensor:
        """Shape (draws, SLOTS)."""
        keys = site_keys + self.count_keys.index_select(0, counts.clamp(max=len(self.count_keys) - 1))
        return (_KEY_UNIT * keys).clamp(-_LARGEST_KEY, _LARGEST_KEY).exp()

    def forward(self, told: Tensor, weights: Tensor) -> Tensor:
        """From each draw's predecessor, with a weight of zero where there is none. Shapes (steps, traces, ...)."""
        written = self.write(told).unflatten(2, (PER_SLOT, SLOTS)) * weights[:, :, None]
        return self.read((written.cumsum(dim=0) / (1 + weights.cumsum(dim=0))[:, :, None]).flatten(2))


class Glimpse(nn.Module):
    """Each draw looks at the cells that it asks for, by their content and their place."""

    def __init__(self, hidden: int, cells: int) -> None:
        super().__init__()
        self.places = nn.Parameter(torch.randn(cells, hidden) * 0.5)
        self.query, self.value = nn.Linear(2 * hidden, hidden), nn.Linear(hidden, hidden)
        self.key = nn.Linear(hidden, hidden)

    def index(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        """Keys and values, each in the shape of the cells: (traces, cells, hidden)."""
        return (self.key(cells) + self.places) * cells.shape[2] ** -0.5, self.value(cells + self.places)

    def forward(self, states: Tensor, keys: Tensor, values: Tensor) -> Tensor:
        """From shape (steps, traces, 2 hidden) to (steps, traces, hidden)."""
        return ((self.query(states).transpose(0, 1) @ keys.mT).softmax(dim=2) @ values).transpose(0, 1)
