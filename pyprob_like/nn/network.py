"""The recurrent proposal: its layers, and its file."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from pyprob_like import storage
from pyprob_like.errors import listed
from pyprob_like.execution.global_generators import seeded_globals
from pyprob_like.inference import Proposer
from pyprob_like.nn.architecture import Architecture
from pyprob_like.nn.encoder import Encoder
from pyprob_like.nn.heads import has_head
from pyprob_like.nn.outputs import Output
from pyprob_like.nn.site_layers import SiteLayers
from pyprob_like.nn.stepping import Stepper
from pyprob_like.traces import Observations, Site, Traces

#: The first turns of a loop each get an embedding. Later ones are told apart by the log of their count.
_EMBEDDED_COUNTS = 64


class Network(nn.Module):
    """An LSTM that takes one step for each controlled draw. `train` makes one, and `infer` uses it.

    A step's input sums embeddings of the observations, the site and its prior, the count, and the previous draw.
    """

    def __init__(self, outputs: list[Output], architecture: Architecture, draws_per_trace: float, model: str) -> None:
        super().__init__()
        self.architecture, self.draws_per_trace, self.model = architecture, draws_per_trace, model
        #: A dict for each validation during training: the `traces` so far, `training_loss` and `validation_loss`.
        self.history: list[dict[str, float]] = []
        #: False if `train` returned it before the end of its run.
        self.finished = True
        self.sites: dict[Site, SiteLayers] = {}
        hidden = architecture.hidden
        self.encoder = Encoder(outputs, architecture)
        self.site_layers = nn.ModuleList()
        self.early_counts = nn.Parameter(torch.zeros(_EMBEDDED_COUNTS + 1, hidden))
        self.log_count = nn.Parameter(torch.zeros(hidden))
        self.lstm = nn.LSTM(hidden, hidden)
        self.trunk = nn.Linear(2 * hidden, hidden)

    @classmethod
    def for_traces(cls, traces: Traces, architecture: Architecture, rng: np.random.Generator) -> Self:
        """An untrained network with the encoders, sites and scaling that these traces call for."""
        with _seeded(rng):
            network = cls(Encoder.fit_outputs(traces, architecture), architecture, 0, traces.model)
        network.take_in(traces)
        return network

    def take_in(self, traces: Traces) -> None:
        """Get ready to learn from traces like these."""
        proposed = [column for site, column in traces.columns.items() if self.architecture.is_proposed(site)]
        self.draws_per_trace, self.model = sum(len(own.traces) for own in proposed) / len(traces), traces.model
        self.add_sites(self.new_sites(traces))

    def new_sites(self, traces: Traces) -> list[dict[str, Any]]:
        """What `add_sites` needs for the sites of `traces` that have no layers, as plain data."""
        return [
            SiteLayers.describe(site, column.prior, column.values)
            for site, column in traces.columns.items()
            if site not in self.sites and self.architecture.is_proposed(site) and column.values.size
            if column.prior is not None and has_head(column.prior)
        ]

    def add_sites(self, described: list[dict[str, Any]]) -> list[nn.Parameter]:
        """Make layers for those that have none, the same in any process. Returns the new parameters."""
        added: list[nn.Parameter] = []
        if described:
            with _seeded(np.random.default_rng(len(self.sites))):
                for tree in described:
                    if (site := Site(**tree["site"])) not in self.sites:
                        self.sites[site] = SiteLayers.from_tree(tree, self.architecture).to(self.log_count.device)
                        self.site_layers.append(self.sites[site])
                        added.extend(self.sites[site].parameters())
        return added

    def shared_matrices(self) -> list[nn.Parameter]:
        """The weight matrices that every site uses."""
        return [p for part in (self.encoder, self.lstm, self.trunk) for p in part.parameters() if p.ndim == 2]

    def embed_counts(self, counts: Tensor) -> Tensor:
        """Shape (draws, hidden)."""
        early = self.early_counts.index_select(0, counts.clamp(max=_EMBEDDED_COUNTS))
        return torch.addr(early, counts.float().log1p(), self.log_count)

    @property
    def observed(self) -> list[str]:
        """The names of the observations that the network reads."""
        return [output.name for output in self.encoder.outputs]

    def begin(self, observations: Observations, size: int) -> Proposer:
        """Get ready to propose for a batch of `size` executions."""
        return Stepper(self, observations, size)

    def save(self, path: storage.PathLike) -> None:
        """Write an HDF5 file that `load` opens."""
        storage.write_file(path, "network", self.to_tree())

    def to_tree(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "architecture": asdict(self.architecture),
            "draws_per_trace": self.draws_per_trace,
            "outputs": self.encoder.to_tree(),
            "sites": [layers.to_tree() for layers in self.sites.values()],
            "history": self.history,
            "finished": self.finished,
            "weights": {name: tensor.cpu().numpy() for name, tensor in self.state_dict().items()},
        }

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Self:
        architecture = Architecture(**tree["architecture"])
        outputs = [Output.from_tree(output) for output in tree["outputs"]]
        with _seeded(np.random.default_rng(0)):
            network = cls(outputs, architecture, tree["draws_per_trace"], tree["model"])
        network.add_sites(tree["sites"])
        # Not load_state_dict, whose time is quadratic in the number of sites.
        with torch.no_grad():
            for name, parameter in network.named_parameters():
                parameter.copy_(torch.from_numpy(tree["weights"][name]).view(parameter.shape))
        network.history, network.finished = tree["history"], tree["finished"]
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
