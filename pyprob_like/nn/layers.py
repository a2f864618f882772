"""The weights of the inference network, which both of its passes read.

An LSTM takes one step for each controlled draw. With silu as the activation, a step is

    input    = silu(observations + site and prior + count + previous value + memory of earlier values)
    features = silu(trunk(input, LSTM(input)) + attention to images)
    proposal = head(output layer(features), prior)

where each term of the input is an embedding of `Architecture.hidden` numbers. `scoring.py` computes this in torch for
whole traces, and `forward.py` in NumPy for one round of draws. The order in which layers are made decides what a seed
gives, and `network.py` says under which names they are saved.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pyprob_like.arrays import Array
from pyprob_like.distributions import Distribution
from pyprob_like.nn.architecture import Architecture
from pyprob_like.nn.embeddings import ObservationEncoder
from pyprob_like.nn.features import OutputSpec, Scaling
from pyprob_like.nn.groups import GroupInputs
from pyprob_like.nn.heads import AutoregressiveLayer, GroupedLayer, has_head, head_for, output_layer_for
from pyprob_like.nn.pooling import GroupFeatures
from pyprob_like.nn.readings import Readings
from pyprob_like.nn.threads import evaluating
from pyprob_like.traces import Site

#: The first iterations of a loop each get an embedding. Later ones are told apart by the log of their count.
_EMBEDDED_COUNTS = 64
#: The layers of a categorical site have room for at least this many categories.
_FEWEST_CATEGORIES = 8
#: Only so many elements of each of a prior's parameters are read.
_MOST_PARAMETERS = 2048
#: The memory has so many slots, each of so many numbers.
SLOTS, SLOT_WIDTH = 8, 4
#: The memory's keys are learned in these units, so that a few hundred steps can lift one draw above thousands.
_KEY_UNIT = 8.0
_LARGEST_KEY = 20.0


class NetworkLayers(nn.Module):
    """The layers that all sites share, and the `SiteLayers` of each. `Network` adds fitting, inference and files."""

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
        #: The members of `site_layers`, by their `shared_site`.
        self.sites: dict[Site, SiteLayers] = {}
        hidden = architecture.hidden
        self.encoder = ObservationEncoder(outputs, readings, architecture, is_deep)
        self.site_layers = nn.ModuleList()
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

    def layers_for(self, site: Site) -> "SiteLayers | None":
        """The layers of a site, or None if training never met it."""
        return self.sites.get(shared_site(site))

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
        for layers in self.sites.values():
            if isinstance(layers.output_layer, AutoregressiveLayer):
                matrices += layers.output_layer.hidden_matrices()
        return matrices


def shared_site(site: Site) -> Site:
    """The site whose layers this one uses. Categoricals share them up to the next power of two."""
    if site.family != "Categorical":
        return site
    return site._replace(categories=max(_FEWEST_CATEGORIES, 1 << (site.categories - 1).bit_length()))


class SiteLayers(nn.Module):
    """The layers that belong to one site. Every iteration of a loop shares them.

    `prior_embedding` embeds the site and its prior, `output_layer` gives the head its outputs, and `value_embedding`
    embeds the value that was drawn. A site with no `head` is drawn from its prior, and later draws still read it.
    """

    def __init__(self, description: dict[str, Any], network: NetworkLayers) -> None:
        """Build layers that suit a network, from what `describe` gives."""
        super().__init__()
        hidden, components = network.architecture.hidden, network.architecture.components
        self._description = description
        self.site = Site(**description["site"])
        self._prior_scaling, self._value_scaling, self._element_scaling = (
            None if description[key] is None else Scaling(**description[key]) for key in ("prior", "value", "element")
        )
        #: False if some draws here, or all, are left to the prior.
        self.proposes: bool = description["proposes"]
        self.size = math.prod(self.site.shape)
        #: What its elements are shown of their groups, if the data are grouped as they are.
        self.groups = GroupInputs.of(self.site, network.encoder.groupings) if description["has_head"] else None
        group_axes = self.groups.side_by_side_axes if self.groups else 0
        self.head = head_for(self.site, components, group_axes > 0) if description["has_head"] else None
        code_width = self.head.code_size * self.size if self.head else 0
        self.prior_embedding = nn.Linear(_width(self._prior_scaling), hidden)
        self.value_embedding = nn.Linear(code_width + _width(self._value_scaling), hidden)
        #: The site's part of the keys with which its draws enter a `DrawMemory`.
        self.key = nn.Parameter(torch.zeros(SLOTS)) if network.memory is not None else None
        num_local = _width(self._element_scaling) + (self.groups.width if self.groups else 0)
        self.output_layer: AutoregressiveLayer | nn.Linear | None = None
        if self.head and group_axes:
            self.output_layer = GroupedLayer(self.head, self.site.shape, group_axes, num_local, hidden)
        elif self.head:
            num_local += network.encoder.aligned_width(self.size)
            scaling = self._value_scaling
            self.output_layer = output_layer_for(self.head, self.size, num_local, hidden, network.is_deep, scaling)

    @staticmethod
    def describe(site: Site, prior: Distribution, values: Array) -> dict[str, Any]:
        """Describe, as plain data, layers whose scaling suits these first draws at the site."""
        site, elements = shared_site(site), _element_parameters(prior)
        return {
            "site": site._asdict(),
            "has_head": has_head(prior),
            "proposes": has_head(prior) and not prior.loses_parts().any(),
            "prior": asdict(Scaling.fit(_prior_parameters(site, prior.arrays))),
            "value": None if site.categories else asdict(Scaling.fit(_flat_rows(values))),
            "element": asdict(Scaling.fit(np.concatenate(elements))) if site.shape and elements.size else None,
        }

    def to_tree(self) -> dict[str, Any]:
        return self._description

    def prior_features(self, prior: Distribution, rows: Array | slice = slice(None)) -> Array:
        """The input of `prior_embedding`: the scaled parameters of some rows of a batch of priors."""
        assert self._prior_scaling is not None
        return self._prior_scaling(_prior_parameters(self.site, [array[rows] for array in prior.arrays]))

    def local_features(
        self,
        prior: Distribution,
        data_rows: Array,
        aligned: Callable[[int, Array], Array],
        groups: Sequence[GroupFeatures],
        earlier: Array | None,
    ) -> Tensor:
        """The data and the prior at each element, for an `AutoregressiveLayer`: shape (n, size, features).

        Draw i reads row `data_rows[i]` of the data. `aligned` gives what `ObservationEncoder.aligned` does for some
        such rows, or one row for all. The last two arguments are for `GroupInputs.features`.
        """
        parts = [np.zeros((prior.shape[0], self.size, 0), dtype=np.float32)]
        if not isinstance(self.output_layer, GroupedLayer):
            parts.append(aligned(self.size, data_rows))
        if self._element_scaling is not None:
            parts.append(self._element_scaling(_element_parameters(prior)))
        joined = np.concatenate([np.broadcast_to(part, (len(parts[0]), *part.shape[1:])) for part in parts], axis=2)
        local = torch.from_numpy(joined).to(self.prior_embedding.weight.device)
        if self.groups is None or earlier is None:
            return local
        return torch.cat([local, *self.groups.features(prior, data_rows, groups, earlier)], dim=2)

    def value_features(self, values: Array, codes: Array) -> Array:
        """The input of `value_embedding`: the head's codes, and the scaled values unless they are categories."""
        parts = [codes] if self._value_scaling is None else [codes, self._value_scaling(_flat_rows(values))]
        return np.concatenate(parts, axis=1, dtype=np.float32)


def _width(scaling: Scaling | None) -> int:
    return 0 if scaling is None else len(scaling.center)


def _prior_parameters(site: Site, arrays: Sequence[Array]) -> Array:
    """The parameters of n priors side by side. A categorical's are padded, and followed by their number."""
    if site.family != "Categorical":
        return np.concatenate([_flat_rows(array)[:, :_MOST_PARAMETERS] for array in arrays], axis=1)
    (log_masses,) = arrays
    padded = np.full((*log_masses.shape[:-1], site.categories), np.nan)
    padded[..., : log_masses.shape[-1]] = log_masses
    categories = np.full((len(padded), 1), float(log_masses.shape[-1]))
    return np.concatenate([_flat_rows(padded)[:, :_MOST_PARAMETERS], categories], axis=1)


def _element_parameters(prior: Distribution) -> Array:
    """The parameters that each element of an array has for itself, of shape (n, size, parameters)."""
    elementwise = [_flat_rows(array) for array in prior.arrays if array.shape == prior.shape]
    return np.stack(elementwise, axis=2) if elementwise else np.zeros((0, 0, 0))


def _flat_rows(array: Array) -> Array:
    return array.reshape(len(array), -1).astype(np.float64, copy=False)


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
