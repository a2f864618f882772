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
        draws = sum(len(column.traces) for site, column in traces.columns.items() if architecture.is_proposed(site))
        with _seeded(rng):
            network = cls(Encoder.fit_outputs(traces, architecture), architecture, draws / len(traces), traces.model)
        network.add_sites(traces, rng)
        return network

    def add_sites(self, traces: Traces, rng: np.random.Generator) -> list[nn.Parameter]:
        """Make layers for the sites of `traces` that have none. Returns the new parameters."""
        added: list[nn.Parameter] = []
        for site, column in traces.columns.items():
            if site not in self.sites and self.architecture.is_proposed(site) and column.values.size:
                if column.prior is None or not has_head(column.prior):
                    continue
                with _seeded(rng):
                    layers = SiteLayers.fit(site, column.prior, column.values, self.architecture)
                self._register(layers.to(self.log_count.device))
                added.extend(layers.parameters())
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
        content = {
            "model": self.model,
            "architecture": asdict(self.architecture),
            "draws_per_trace": self.draws_per_trace,
            "outputs": self.encoder.to_tree(),
            "sites": [layers.to_tree() for layers in self.sites.values()],
            "history": self.history,
            "weights": {name: tensor.cpu().numpy() for name, tensor in self.state_dict().items()},
        }
        storage.write_file(path, "network", content)

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Self:
        architecture = Architecture(**tree["architecture"])
        outputs = [Output.from_tree(output) for output in tree["outputs"]]
        with _seeded(np.random.default_rng(0)):
            network = cls(outputs, architecture, tree["draws_per_trace"], tree["model"])
            for site in tree["sites"]:
                network._register(SiteLayers.from_tree(site, architecture))
        network.load_state_dict({name: torch.from_numpy(array) for name, array in tree["weights"].items()})
        network.history = tree["history"]
        return network

    def __repr__(self) -> str:
        draws = listed(map(repr, dict.fromkeys(site.label for site in self.sites)))
        return f"<Network for {self.model}: proposes {draws} given {listed(map(repr, self.observed))}>"

    def _register(self, layers: SiteLayers) -> None:
        self.sites[layers.site] = layers
        self.site_layers.append(layers)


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
