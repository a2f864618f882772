"""The weights of the inference network, which both of its passes read.

An LSTM takes one step for each controlled draw. With silu as the activation, a step is

    input    = silu(observations + site and prior + count + previous value + memory of earlier values)
    features = silu(trunk(input, LSTM(input)) + attention to images)
    proposal = head(output layer(features), prior)

where each term of the input is an embedding of `Architecture.hidden` numbers. `scoring.py` computes this in torch for
whole traces, and `forward.py` in NumPy for one round of draws. The order in which layers are made decides what a seed
gives, and `network.py` says under which names they are saved.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pyprob_like.arrays import Array
from pyprob_like.nn.architecture import Architecture
from pyprob_like.nn.embeddings import ObservationEncoder
from pyprob_like.nn.features import OutputSpec
from pyprob_like.nn.packing import PackedColumn, PackedTraces
from pyprob_like.nn.readings import Readings
from pyprob_like.nn.site_tables import SiteLayers as SiteLayers
from pyprob_like.nn.site_tables import SiteTable, describe_table, fit_scalings, shared_site
from pyprob_like.nn.threads import evaluating
from pyprob_like.traces import Site, Traces

#: The first iterations of a loop each get an embedding. Later ones are told apart by the log of their count.
_EMBEDDED_COUNTS = 64
#: So many sites of one family and shape get layers of their own however rare they are: of single numbers, of arrays.
_UNSHARED_NUMBERS, _UNSHARED_ARRAYS = 128, 16
#: Any other needs a draw for every so many of the traces in which it is first met, and so many draws in all.
_TRACES_PER_DRAW, _FEWEST_DRAWS = 16, 8
#: The memory has so many slots, each of so many numbers.
SLOTS, SLOT_WIDTH = 8, 4
#: The memory's keys are learned in these units, so that a few hundred steps can lift one draw above thousands.
_KEY_UNIT = 8.0
_LARGEST_KEY = 20.0


class NetworkLayers(nn.Module):
    """The layers that all sites share, and the tables of their own. `Network` adds fitting, inference and files."""

    def __init__(
        self,
        outputs: list[OutputSpec],
        readings: list[Readings],
        architecture: Architecture,
        has_memory: bool,
        is_deep: bool,
    ) -> None:
        super().__init__()
        self.architecture = architecture
        #: Whether it has more layers, for outputs with no likelihood. No weight will correct its draws.
        self.is_deep = is_deep
        #: The mean number of controlled draws in a training trace.
        self.draws_per_trace = 0.0
        #: Where each site has its layers in the `tables`, by its `shared_site`.
        self.sites: dict[Site, SiteLayers] = {}
        hidden = architecture.hidden
        self.encoder = ObservationEncoder(outputs, readings, architecture, is_deep)
        self.tables = nn.ModuleList()
        self.site_tables: list[SiteTable] = []  # The same modules, in a list that keeps their type.
        self.early_counts = nn.Parameter(torch.zeros(_EMBEDDED_COUNTS + 1, hidden))
        self.log_count = nn.Parameter(torch.zeros(hidden))
        self.lstm = nn.LSTM(hidden, hidden)
        self.trunk = nn.Linear(2 * hidden, hidden)
        self.memory = DrawMemory(hidden, _EMBEDDED_COUNTS + 1) if has_memory else None
        self.image_attention = ImageAttention(hidden, self.encoder.num_cells) if self.encoder.num_cells else None
        self.eval()

    @property
    def device(self) -> torch.device:
        return self.log_count.device

    @property
    def observed(self) -> list[str]:
        """The names of the observations that the network reads."""
        return [output.name for output in self.encoder.outputs]

    def proposes(self, site: Site) -> bool:
        """Whether the network has a learned proposal for this site."""
        return (layers := self.layers_for(site)) is not None and layers.proposes

    def layers_for(self, site: Site) -> SiteLayers | None:
        """The layers of a site, or None if training never met it."""
        return self.sites.get(site) or self.sites.get(shared_site(site))

    def pack(self, traces: Traces) -> PackedTraces:
        """The traces in the form that the training pass reads."""
        return PackedTraces.of(traces, self.architecture.is_observed)

    def new_sites(self, traces: Traces) -> list[dict[str, Any]]:
        """Describe the sites of `traces` that have no layers yet, for `add_sites`. The earliest draws come first."""
        packed, described = self.pack(traces), dict[tuple[int, int], dict[str, Any]]()
        for column in packed.draws:
            site_ids, inverse = column.distinct_sites()
            is_new = np.array([self.layers_for(packed.sites[site_id]) is None for site_id in site_ids])
            if is_new.any() and column.values.size:
                described |= self._describe_sites(packed, column.select(np.flatnonzero(is_new[inverse])))
        return [described[first_draw] for first_draw in sorted(described)]

    def _describe_sites(self, traces: PackedTraces, column: PackedColumn) -> dict[tuple[int, int], dict[str, Any]]:
        """Describe the sites of a column, each under the step and the trace of its earliest draw."""
        assert column.prior is not None
        rows_by_site, example = column.rows_by_site(), traces.sites[column.site_ids[0]]
        unshared, shared = (describe_table(example, column.prior, is_shared) for is_shared in (False, True))
        room = _UNSHARED_ARRAYS if example.shape else _UNSHARED_NUMBERS
        room -= sum(len(table.rows) for table in self.site_tables if table.description == unshared)
        enough = max(_FEWEST_DRAWS, len(traces) / _TRACES_PER_DRAW)
        first_draws = {
            site_id: min(zip(column.steps[rows].tolist(), column.traces[rows].tolist(), strict=True))
            for site_id, rows in rows_by_site.items()
        }
        commonest_first = sorted(rows_by_site, key=lambda site_id: (-len(rows_by_site[site_id]), first_draws[site_id]))
        loses_parts, pooled_scalings, described = column.prior.loses_parts(), None, {}
        for rank, site_id in enumerate(commonest_first):
            rows = rows_by_site[site_id]
            if rank < room or len(rows) >= enough:
                table, scalings = unshared, fit_scalings(example, column.prior.take(rows), column.values[rows])
            else:
                pooled_scalings = pooled_scalings or fit_scalings(example, column.prior, column.values)
                table, scalings = shared, pooled_scalings
            site, proposes = shared_site(traces.sites[site_id]), table["has_head"] and not loses_parts[rows].any()
            described[first_draws[site_id]] = {"site": site, "proposes": proposes, "table": table, "scalings": scalings}
        return described

    def add_sites(self, descriptions: Sequence[dict[str, Any]]) -> None:
        """Make layers for those of the sites from `new_sites` that have none, with torch's global generator."""
        added: dict[SiteTable, list[dict[str, Any]]] = {}
        sizes = Counter({table: len(table.offsets or table.rows) for table in self.site_tables})
        for description in descriptions:
            if (site := description["site"]) not in self.sites:
                fitting = (t for t in self.site_tables if t.description == description["table"] and not t.is_full)
                table = next(fitting, None) or self.add_table(description["table"], description["scalings"])
                self.sites[site] = SiteLayers(site, table, sizes[table], description["proposes"])
                added.setdefault(table, []).append(description["scalings"])
                sizes[table] += 1
        for table, scalings in added.items():
            table.add_sites(scalings)

    def add_table(self, description: dict[str, Any], scalings: dict[str, Any]) -> SiteTable:
        """Add an empty table. The arguments are as for `SiteTable`."""
        key_width = 0 if self.memory is None else SLOTS
        table = SiteTable(description, scalings, self.architecture, self.encoder, key_width, self.is_deep)
        self.tables.append(table.to(self.device))
        self.site_tables.append(table)
        return table

    def embed_outputs(self, num_rows: int, features: dict[str, Array]) -> Array:
        """The summary of each row of features, which are by name as the encoder makes them. Shape (rows, hidden)."""
        with evaluating():
            tensors = {name: torch.from_numpy(array).to(self.device) for name, array in features.items()}
            return self.encoder(num_rows, tensors).summary.cpu().numpy()

    def embed_counts(self, counts: Tensor) -> Tensor:
        """Embed how often each draw's address was reached before it. The result has shape (draws, hidden)."""
        early = self.early_counts.index_select(0, counts.clamp(max=_EMBEDDED_COUNTS))
        return torch.addr(early, counts.float().log1p(), self.log_count)

    def hidden_matrices(self) -> list[nn.Parameter]:
        """The weights between hidden layers, which Muon trains."""
        modules = (self.encoder, self.lstm, self.trunk, self.image_attention)
        matrices = [
            parameter
            for module in modules
            if module is not None
            for name, parameter in module.named_parameters()
            if parameter.ndim > 1 and "weight" in name
        ]
        for table in self.site_tables:
            if table.array_layer is not None:
                matrices += table.array_layer.hidden_matrices()
        return matrices


class DrawMemory(nn.Module):
    """Attention to the earlier draws of a long trace, with a fixed query for each slot.

    Each slot holds a softmax average of the earlier draws' embeddings, with keys from their sites and counts. A draw
    that matters gets a high key, and then stays however many others follow. The state is two running sums, so a step
    costs the same anywhere in a trace.
    """

    def __init__(self, hidden: int, num_counts: int) -> None:
        super().__init__()
        self.count_keys = nn.Parameter(torch.zeros(num_counts, SLOTS))
        self.write = nn.Linear(hidden, SLOT_WIDTH * SLOTS, bias=False)
        self.read = nn.Linear(SLOT_WIDTH * SLOTS, hidden, bias=False)

    def weights(self, site_keys: Tensor, counts: Tensor) -> Tensor:
        """The unnormalised weight exp(key) of each draw in each slot, of shape (draws, SLOTS)."""
        keys = site_keys + self.count_keys.index_select(0, counts.clamp(max=len(self.count_keys) - 1))
        return (_KEY_UNIT * keys).clamp(-_LARGEST_KEY, _LARGEST_KEY).exp()

    def forward(self, previous_values: Tensor, weights: Tensor) -> Tensor:
        """What each step reads from the memory: Σ weight × value / (1 + Σ weight), over the draws before it.

        The arguments are the embedding and the weights of each step's previous draw, with weights of zero where there
        is none. All shapes are (steps, traces, ...).
        """
        written = self.write(previous_values).unflatten(2, (SLOT_WIDTH, SLOTS)) * weights[:, :, None]
        return self.read((written.cumsum(dim=0) / (1 + weights.cumsum(dim=0))[:, :, None]).flatten(2))


class ImageAttention(nn.Module):
    """Lets each draw attend to the cells of the observed images, by their content and their position."""

    def __init__(self, hidden: int, num_cells: int) -> None:
        super().__init__()
        self.positions = nn.Parameter(torch.randn(num_cells, hidden) * 0.5)
        self.query = nn.Linear(2 * hidden, hidden)
        self.value = nn.Linear(hidden, hidden)
        self.key = nn.Linear(hidden, hidden)

    def keys_and_values(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        """The scaled keys and the values, each in the shape of the cells: (traces, cells, hidden)."""
        return (self.key(cells) + self.positions) * cells.shape[2] ** -0.5, self.value(cells + self.positions)

    def forward(self, states: Tensor, keys: Tensor, values: Tensor) -> Tensor:
        """Map the LSTM's inputs and outputs, of shape (steps, traces, 2 hidden), to shape (steps, traces, hidden)."""
        return ((self.query(states).transpose(0, 1) @ keys.mT).softmax(dim=2) @ values).transpose(0, 1)
