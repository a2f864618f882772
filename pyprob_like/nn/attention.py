"""Two kinds of attention: to the earlier draws of a long trace, and to the parts of an image."""

import torch
from torch import Tensor, nn

SLOTS = 8
#: Keys are learned in these units, so that a few hundred steps can lift one draw above thousands.
KEY_UNIT = 8.0
LARGEST_KEY = 20.0


class Memory(nn.Module):
    """Each slot holds a softmax average of the earlier draws' embeddings, with keys from their sites and counts.

    A draw that matters gets a high key, and then stays however many others follow. The state is two running sums, so
    a step costs the same anywhere in a trace.
    """

    def __init__(self, hidden: int, counts: int) -> None:
        super().__init__()
        self.count_keys = nn.Parameter(torch.zeros(counts, SLOTS))
        self.read = nn.Linear(hidden, hidden, bias=False)
        self.register_buffer("slot_of", torch.arange(hidden) % SLOTS)
        self.slot_of: Tensor

    def weights(self, site_keys: Tensor, counts: Tensor) -> Tensor:
        """Shape (draws, hidden)."""
        keys = site_keys + self.count_keys.index_select(0, counts.clamp(max=len(self.count_keys) - 1))
        return (KEY_UNIT * keys).clamp(-LARGEST_KEY, LARGEST_KEY).exp().index_select(1, self.slot_of)

    def forward(self, told: Tensor, weights: Tensor) -> Tensor:
        """From each draw's predecessor, with a weight of zero where there is none. Shapes (steps, traces, hidden)."""
        return self.read((told * weights).cumsum(dim=0) / (1 + weights.cumsum(dim=0)))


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
