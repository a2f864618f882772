"""The recurrent proposal: its layers, and its file."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from pyprob_like import storage
from pyprob_like.arrays import Array
from pyprob_like.errors import FileFormatError
from pyprob_like.global_generators import seeded_globals
from pyprob_like.inference import Constraints, Proposal, ProposalState, Refinement
from pyprob_like.nn.answers import Chain
from pyprob_like.nn.architecture import Architecture
from pyprob_like.nn.attention import Glimpse, Memory
from pyprob_like.nn.encoder import Encoder
from pyprob_like.nn.familiar import MOST_ROWS, Familiar, outlines
from pyprob_like.nn.graphs import Graph, state_of
from pyprob_like.nn.outputs import Output
from pyprob_like.nn.site_layers import SiteLayers, shared_site
from pyprob_like.nn.stepping import Fixed
from pyprob_like.text import listed
from pyprob_like.traces import Observations, Site, Traces

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The first turns of a loop each get an embedding. Later ones are told apart by the log of their count.
_EMBEDDED_COUNTS = 64
#: Over this many draws the LSTM remembers by itself. A simulator with longer traces gets a `Memory` too.
_SHORT_TRACE = 9


class Network(nn.Module):
    """An LSTM that takes one step for each controlled draw. `train` makes one, and `infer` uses it.

    A step's input sums embeddings of the observations, the site and its prior, the count, the previous draw,
    and in long traces a memory of the earlier ones.
    """

    draws_ahead = False

    def __init__(self, outputs: list[Output], architecture: Architecture, remembers: bool) -> None:
        super().__init__()
        self.architecture, self.draws_per_trace, self.model = architecture, 0.0, ""
        #: A dict for each validation during training: the `traces` so far, `training_loss` and `validation_loss`.
        self.history: list[dict[str, float]] = []
        #: False if `train` returned it before the end of its run.
        self.finished = True
        #: What `refine` measured, if it made this network.
        self.refinement: Refinement | None = None
        self.familiar: Familiar | None = None
        self.sites: dict[Site, SiteLayers] = {}
        hidden = architecture.hidden
        self.encoder = Encoder(outputs, architecture)
        self.site_layers = nn.ModuleList()
        self.early_counts = nn.Parameter(torch.zeros(_EMBEDDED_COUNTS + 1, hidden))
        self.log_count = nn.Parameter(torch.zeros(hidden))
        self.lstm = nn.LSTM(hidden, hidden)
        self.trunk = nn.Linear(2 * hidden, hidden)
        self.memory = Memory(hidden, _EMBEDDED_COUNTS + 1) if remembers else None
        self.glimpse = Glimpse(hidden, self.encoder.cell_count) if self.encoder.cell_count else None
        self.eval()

    @classmethod
    def for_traces(cls, traces: Traces, architecture: Architecture, rng: np.random.Generator) -> Self:
        """An untrained network with the encoders, sites and scaling that these traces call for."""
        owners = [column.traces for site, column in traces.columns.items() if architecture.is_proposed(site)]
        remembers = bool(owners) and np.bincount(np.concatenate(owners)).max() > _SHORT_TRACE
        with _seeded(rng):
            network = cls(Encoder.fit_outputs(traces, architecture), architecture, remembers)
            for reader in network.encoder.own_readers:
                reader.find_graph()
        network.take_in(traces)
        return network

    def take_in(self, traces: Traces) -> None:
        """Get ready to learn from traces like these."""
        proposed = [column for site, column in traces.columns.items() if self.architecture.is_proposed(site)]
        self.draws_per_trace, self.model = sum(len(own.traces) for own in proposed) / len(traces), traces.model
        self.add_sites(self.new_sites(traces))
        if self.familiar is None or min(len(traces), MOST_ROWS) >= len(self.familiar.simulated):
            few = traces.take(np.arange(min(len(traces), MOST_ROWS)))
            rows = outlines(self.encoder.outputs, self.encoder.of_traces(few, None), len(few))
            self.familiar = Familiar(np.nan_to_num(rows), None if self.familiar is None else self.familiar.real)

    def take_in_real(self, several: Sequence[Observations]) -> None:
        if self.familiar is not None:
            self.familiar = self.familiar.with_real(np.array(list(map(self._outline, several[:MOST_ROWS]))))

    def finds_unusual(self, observations: Observations) -> bool:
        """Whether they are far from all that it learned from."""
        return self.familiar is not None and self.familiar.is_unusual(self._outline(observations))

    def _outline(self, observations: Observations) -> Array:
        return outlines(self.encoder.outputs, self.encoder.of_observations(observations), 1)[0]

    def new_sites(self, traces: Traces) -> list[dict[str, Any]]:
        """What `add_sites` needs for the sites of `traces` that have no layers, as plain data."""
        return [
            SiteLayers.describe(site, column.prior, column.values)
            for site, column in traces.columns.items()
            if self.architecture.is_proposed(site) and column.values.size and column.prior is not None
            if self.layers_for(site) is None
        ]

    def add_sites(self, described: list[dict[str, Any]]) -> list[nn.Parameter]:
        """Make layers for those that have none, the same in any process. Returns the new parameters."""
        added: list[nn.Parameter] = []
        if described:
            with _seeded(np.random.default_rng(len(self.sites))):
                for tree in described:
                    if (site := Site(**tree["site"])) not in self.sites:
                        sizes = (self.architecture.hidden, self.architecture.components)
                        aligned = self.encoder.aligned_width(math.prod(site.shape))
                        layers = SiteLayers(tree, *sizes, aligned, remembers=self.memory is not None)
                        self.sites[site] = layers.to(self.log_count.device)
                        self.site_layers.append(self.sites[site])
                        added.extend(self.sites[site].parameters())
        return added

    def layers_for(self, site: Site) -> SiteLayers | None:
        return self.sites.get(shared_site(site))

    def matrices(self) -> list[nn.Parameter]:
        """The weights between hidden layers."""
        layers = [part for part in (self.encoder, self.lstm, self.trunk, self.glimpse) if part is not None]
        shared = [p for part in layers for name, p in part.named_parameters() if p.ndim > 1 and "weight" in name]
        chains = (own.answer for own in self.sites.values() if isinstance(own.answer, Chain))
        return [*shared, *(matrix for chain in chains for matrix in chain.matrices())]

    def embed_counts(self, counts: Tensor) -> Tensor:
        """Shape (draws, hidden)."""
        early = self.early_counts.index_select(0, counts.clamp(max=_EMBEDDED_COUNTS))
        return torch.addr(early, counts.float().log1p(), self.log_count)

    @property
    def observed(self) -> list[str]:
        """The names of the observations that the network reads."""
        return [output.name for output in self.encoder.outputs]

    def proposes(self, site: Site) -> bool:
        """Whether it has learned a proposal for this site."""
        return (layers := self.layers_for(site)) is not None and layers.proposes

    def begin(
        self, observations: Observations, size: int, weighted: bool = True, script: Constraints | None = None
    ) -> ProposalState:
        """Get ready to propose for a batch of `size` executions."""
        return self.fixed().begin(observations, size, weighted)

    def fixed(self) -> Proposal:
        """A quicker way to many batches, for as long as the weights do not change."""
        return Fixed(self)

    def plot(self) -> "Figure":
        """The losses during training."""
        from pyprob_like.plots import training

        return training(self.history).show()

    def save(self, path: storage.PathLike) -> None:
        """Write an HDF5 file that `load` opens."""
        storage.write_file(path, "network", self.to_tree())

    def to_tree(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "architecture": self.architecture.to_tree(),
            "remembers": self.memory is not None,
            "graphs": {reader.output.name: reader.graph for reader in self.encoder.own_readers},
            "draws_per_trace": self.draws_per_trace,
            "outputs": self.encoder.to_tree(),
            "sites": [layers.to_tree() for layers in self.sites.values()],
            "history": self.history,
            "finished": self.finished,
            "refinement": None if self.refinement is None else asdict(self.refinement),
            "familiar": None if self.familiar is None else asdict(self.familiar),
            "weights": {name: tensor.detach().cpu().numpy() for name, tensor in state_of(self)},
        }

    @classmethod
    def from_tree(cls, tree: dict[str, Any], encoders: Mapping[str, nn.Module] | None = None) -> Self:
        """The user's `encoders`, where given, stand in for the graphs that the tree has of them."""
        given, graphs = dict(encoders or {}), tree["graphs"]
        if unused := [name for name in given if name not in graphs]:
            raise FileFormatError(f"The network has no encoder of the user's for {listed(map(repr, unused))}.")
        if lacking := [name for name, graph in graphs.items() if graph is None and name not in given]:
            raise FileFormatError(
                f"The file has only the weights of the encoder of {lacking[0]!r}. Open it with "
                f"load(path, encoders={{{lacking[0]!r}: a module of the same kind}})."
            )
        modules = {name: given[name] if name in given else Graph(graph) for name, graph in graphs.items()}
        architecture = Architecture(**tree["architecture"] | {"encoders": modules})
        with _seeded(np.random.default_rng(0)):
            network = cls([Output.from_tree(output) for output in tree["outputs"]], architecture, tree["remembers"])
        network.add_sites(tree["sites"])
        for reader in network.encoder.own_readers:
            reader.graph = graphs[reader.output.name]
        state = dict(state_of(network))
        if given and {n: w.shape for n, w in tree["weights"].items()} != {n: w.shape for n, w in state.items()}:
            raise FileFormatError(f"The file's weights do not fit the encoders given for {listed(map(repr, given))}.")
        # Not load_state_dict, whose time is quadratic in the number of sites.
        with torch.no_grad():
            for name, tensor in state.items():
                tensor.copy_(torch.from_numpy(tree["weights"][name]).view(tensor.shape))
        network.draws_per_trace, network.model = tree["draws_per_trace"], tree["model"]
        network.history, network.finished = tree["history"], tree["finished"]
        network.familiar = Familiar(**tree["familiar"]) if tree["familiar"] else None
        network.refinement = Refinement(**tree["refinement"]) if tree["refinement"] else None
        return network

    def __repr__(self) -> str:
        draws = listed(map(repr, dict.fromkeys(site.label for site in self.sites)))
        return f"<Network for {self.model}: proposes {draws} given {listed(map(repr, self.observed))}>"


@contextmanager
def _seeded(rng: np.random.Generator) -> Iterator[None]:
    """Torch initialises layers from its global generator, and in its default type. Neither may leak in or out."""
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with seeded_globals(rng):
            yield
    finally:
        torch.set_default_dtype(dtype)
