"""The layers that belong to sites, kept as rows of tables so that a step gathers them and updates only those it used.

A site has three linear layers: `prior_embedding` embeds it and its prior, `output_layer` gives the head its outputs,
and `value_embedding` embeds the value that was drawn. With a `DrawMemory` it has a `key` too. All iterations of a loop
share them. Sites that differ only in prefix and name have one `SiteTable`, with a row for each:

    row = prior matrix, value matrix, output matrix | prior bias, value bias, output bias, key

Of thousands of sites most are rare, and would never have the draws to learn a matrix. So once a kind of site has many
rows, its further rare ones go to a shared table. That has one row for all, and for each site an offset to its biases.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from pyprob_like.arrays import Array
from pyprob_like.distributions import Distribution
from pyprob_like.nn.architecture import Architecture
from pyprob_like.nn.devices import has_all_operations
from pyprob_like.nn.embeddings import ObservationEncoder
from pyprob_like.nn.features import Scaling
from pyprob_like.nn.groups import GroupInputs
from pyprob_like.nn.heads import AutoregressiveLayer, GroupedLayer, has_head, head_for
from pyprob_like.nn.pooling import GroupFeatures
from pyprob_like.nn.readings import LARGEST_AUTOREGRESSIVE
from pyprob_like.traces import Site

#: The three linear layers of a site, and its key, as indices of the parts of a row.
PRIOR, VALUE, OUTPUT, KEY = range(4)
#: The layers of a categorical site have room for at least this many categories.
_FEWEST_CATEGORIES = 8
#: Only so many elements of each of a prior's parameters are read.
_MOST_PARAMETERS = 2048
_SCALED_INPUTS = ("prior", "value", "element")


def shared_site(site: Site) -> Site:
    """The site whose layers this one uses. Categoricals share them up to the next power of two."""
    if site.family != "Categorical":
        return site
    categories = max(_FEWEST_CATEGORIES, 1 << (site.categories - 1).bit_length())
    return site if categories == site.categories else Site(*site[:-1], categories)


def describe_table(site: Site, prior: Distribution, is_shared: bool) -> dict[str, Any]:
    """Describe, as plain data, the table for draws like these. Sites with equal descriptions may have one table."""
    first, site = prior.take(slice(1)), shared_site(site)._replace(prefix="", name=None)
    return {
        "site": site._asdict(),
        "has_head": has_head(prior),
        "shared": is_shared,
        "prior_width": _prior_parameters(site, first.arrays).shape[1],
        "element_width": _element_parameters(first).shape[2] if site.shape else 0,
    }


def fit_scalings(site: Site, prior: Distribution, values: Array) -> dict[str, Any]:
    """The scalings of a row's inputs that suit these first draws, as plain data."""
    site, elements = shared_site(site), _element_parameters(prior)
    return {
        "prior": asdict(Scaling.fit(_prior_parameters(site, prior.arrays))),
        "value": None if site.categories else asdict(Scaling.fit(_flat_rows(values))),
        "element": asdict(Scaling.fit(np.concatenate(elements))) if site.shape and elements.size else None,
    }


class Rows(nn.Module):
    """A matrix that grows by rows. Unless a step reads them all, its gradient is sparse where the device allows."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.values = nn.Parameter(torch.zeros(0, width))

    def __len__(self) -> int:
        return len(self.values)

    def append(self, rows: Tensor) -> None:
        """Add rows. The parameter is replaced, since autograd remembers the shape of one that it has met."""
        self.values = nn.Parameter(torch.cat([self.values.detach(), rows.to(self.values)]))

    def gather(self, rows: Array) -> Tensor:
        """The rows at these indices, which are distinct and ascending."""
        if len(rows) == len(self):
            return self.values
        device = self.values.device
        return nn.functional.embedding(
            torch.from_numpy(rows).to(device), self.values, sparse=has_all_operations(device)
        )


class SiteTable(nn.Module):
    """The layers of sites of one family and shape. Sites with no `head` are drawn from the prior, and are still read.

    An array whose parts are proposed one by one has an `array_layer` in place of a linear output layer. Such a table
    has one row. The output bias of a shared one is added to the features that this layer reads.
    """

    def __init__(
        self,
        description: dict[str, Any],
        scalings: dict[str, Any],
        architecture: Architecture,
        encoder: ObservationEncoder,
        key_width: int,
        is_deep: bool,
    ) -> None:
        """Build a table with no rows, from what `describe_table` gave and the `fit_scalings` of its first row."""
        super().__init__()
        self.description, hidden = description, architecture.hidden
        self.site = site = Site(**description["site"])
        self.size = math.prod(site.shape)
        #: What its elements are shown of their groups, if the data are grouped as they are.
        self.groups = GroupInputs.of(site, encoder.groupings) if description["has_head"] else None
        group_axes = self.groups.side_by_side_axes if self.groups else 0
        self.head = head_for(site, architecture.components, group_axes > 0) if description["has_head"] else None
        #: The `fit_scalings` of each row, and the same as arrays with a first axis for the rows.
        self.row_scalings: list[dict[str, Any]] = []
        self._scalings: dict[str, Scaling] = {}

        num_local = description["element_width"] + (self.groups.width if self.groups else 0)
        self.array_layer: AutoregressiveLayer | None = None
        if self.head and group_axes:
            self.array_layer = GroupedLayer(self.head, site.shape, group_axes, num_local, hidden)
        elif self.head and 1 < self.size <= LARGEST_AUTOREGRESSIVE:
            num_local += encoder.aligned_width(self.size)
            scaling = scalings["value"] and Scaling(**scalings["value"])
            self.array_layer = AutoregressiveLayer(self.head, self.size, num_local, hidden, is_deep, scaling)

        value_width = (self.head.code_size * self.size if self.head else 0) + (0 if site.categories else self.size)
        num_outputs = self.size * self.head.num_outputs if self.head and self.array_layer is None else 0
        #: The shapes (inputs, outputs) of the three matrices, and the widths of the four biases.
        self.matrix_shapes = [(description["prior_width"], hidden), (value_width, hidden), (hidden, num_outputs)]
        self.bias_widths = [hidden, hidden, num_outputs, key_width]
        if description["shared"] and self.array_layer is not None:
            self.bias_widths[OUTPUT] = hidden
        self.part_widths = [*map(math.prod, self.matrix_shapes), *self.bias_widths]
        self.rows = Rows(sum(self.part_widths))
        self.offsets = Rows(sum(self.bias_widths)) if description["shared"] else None

    @property
    def is_full(self) -> bool:
        """Whether a further site needs a table of its own."""
        return self.array_layer is not None and self.offsets is None

    def add_sites(self, scalings: Sequence[dict[str, Any]]) -> None:
        """Make room for a site with each of these `fit_scalings`. A shared table keeps the first that it is given."""
        if self.offsets is not None:
            self.offsets.append(torch.zeros(len(scalings), sum(self.bias_widths)))
            scalings = scalings[: 1 - len(self.rows)]
        if scalings:
            self._add_rows(scalings)

    def _add_rows(self, scalings: Sequence[dict[str, Any]]) -> None:
        """Add a row for each of these `fit_scalings`. Embeddings begin as `nn.Linear` does, and proposals as priors."""
        rows = torch.zeros(len(scalings), sum(self.part_widths))
        parts = rows.split(self.part_widths, dim=1)
        matrices, biases = parts[: len(self.matrix_shapes)], parts[len(self.matrix_shapes) :]
        for layer in (PRIOR, VALUE):
            bound = max(1, self.matrix_shapes[layer][0]) ** -0.5
            matrices[layer].uniform_(-bound, bound)
            biases[layer].uniform_(-bound, bound)
        if self.head and self.array_layer is None:
            biases[OUTPUT].copy_(self.head.initial_bias().repeat(self.size))
        self.rows.append(rows)
        self.row_scalings += scalings
        self._scalings = {
            name: Scaling(*(np.stack([row[name][key] for row in self.row_scalings]) for key in ("center", "scale")))
            for name in _SCALED_INPUTS
            if self.row_scalings[0][name] is not None
        }

    def prior_features(self, arrays: Sequence[Array], rows: Array | int) -> Array:
        """The input of the prior embedding: the `arrays` of n priors, scaled for one row or for n rows."""
        return self._scalings["prior"][rows](_prior_parameters(self.site, arrays))

    def value_features(self, values: Array, codes: Array, rows: Array | int) -> Array:
        """The input of the value embedding: the head's codes, and the scaled values unless they are categories."""
        parts = [codes] if self.site.categories else [codes, self._scalings["value"][rows](_flat_rows(values))]
        return np.concatenate(parts, axis=1, dtype=np.float32)

    def local_features(
        self,
        prior: Distribution,
        data_rows: Array,
        aligned: Callable[[int, Array], Array],
        groups: Sequence[GroupFeatures],
        earlier: Array | None,
    ) -> Tensor:
        """The data and the prior at each element, for the `array_layer`: shape (n, size, features).

        Draw i reads row `data_rows[i]` of the data. `aligned` gives what `ObservationEncoder.aligned` does for some
        such rows, or one row for all. The last two arguments are for `GroupInputs.features`.
        """
        parts = [np.zeros((prior.shape[0], self.size, 0), dtype=np.float32)]
        if not isinstance(self.array_layer, GroupedLayer):
            parts.append(aligned(self.size, data_rows))
        if "element" in self._scalings:
            parts.append(self._scalings["element"][0](_element_parameters(prior)))
        joined = np.concatenate([np.broadcast_to(part, (len(parts[0]), *part.shape[1:])) for part in parts], axis=2)
        local = torch.from_numpy(joined).to(self.rows.values.device)
        if self.groups is None or earlier is None:
            return local
        return torch.cat([local, *self.groups.features(prior, data_rows, groups, earlier)], dim=2)


class GatheredLayers:
    """The layers of n draws in one table, for the training pass. Draw i is at the site with the index `indices[i]`.

    Draws that use the same row are put side by side in tiles, so that a layer is one batched product. A tile holds the
    mean number of draws that a row has, which at most doubles the work however unequal the rows are.
    """

    def __init__(self, table: SiteTable, indices: Array) -> None:
        self._shapes, self._num_draws = table.matrix_shapes, len(indices)
        counts, device = np.bincount(indices), table.rows.values.device
        used = np.flatnonzero(counts)
        inverse, counts = (np.cumsum(counts > 0) - 1)[indices], counts[used]
        #: The row of each draw, or the one that all have.
        self.rows: Array | int = 0 if table.offsets is not None else int(used[0]) if len(used) == 1 else indices
        self._offsets = self._tiling = None
        weights: Tensor = table.rows.values
        if table.offsets is not None:
            offsets = table.offsets.gather(used).index_select(0, torch.from_numpy(inverse).to(device))
            self._offsets = offsets.split(table.bias_widths, dim=1)
        else:
            weights = table.rows.gather(used)
        if len(weights) > 1:
            self._tiling = _Tiling(*(torch.from_numpy(array).to(device) for array in _tile(inverse, counts)))
            weights = weights.index_select(0, self._tiling.rows)
        parts = weights.split(table.part_widths, dim=1)
        self._matrices, self._biases = parts[: len(self._shapes)], parts[len(self._shapes) :]

    def apply(self, layer: int, inputs: Tensor) -> Tensor:
        """Give each row of `inputs` to the linear layer of its draw: `PRIOR`, `VALUE` or `OUTPUT`."""
        matrices, biases = self._matrices[layer], self._biases[layer]
        if self._tiling is None:
            bias = biases if self._offsets is None else biases + self._offsets[layer]
            return torch.addmm(bias, inputs, matrices.view(self._shapes[layer]))
        tiles = inputs.index_select(0, self._tiling.draws).unflatten(0, (len(matrices), -1))
        outputs = torch.baddbmm(biases[:, None], tiles, matrices.view(len(matrices), *self._shapes[layer]))
        return outputs.flatten(0, 1).index_select(0, self._tiling.slots)

    def bias(self, part: int) -> Tensor:
        """One of the biases of each draw, such as its `KEY`. The shape is (n, width)."""
        biases = self._biases[part]
        if self._tiling is not None:
            return biases.index_select(0, self._tiling.slots // (len(self._tiling.draws) // len(biases)))
        return biases.expand(self._num_draws, -1) if self._offsets is None else biases + self._offsets[part]


class _Tiling(NamedTuple):
    """Each tile's row, the draw in each slot of the tiles, and the slot of each draw."""

    rows: Tensor
    draws: Tensor
    slots: Tensor


def _tile(row_of_draw: Array, counts: Array) -> tuple[Array, Array, Array]:
    """The fields of a `_Tiling`, given how many draws each row has. Spare slots repeat draw 0, and are never read."""
    size = math.ceil(len(row_of_draw) / len(counts))
    num_tiles = -(-counts // size)
    padding = num_tiles * size - counts
    slots = np.empty(len(row_of_draw), dtype=np.int64)
    slots[np.argsort(row_of_draw, kind="stable")] = np.arange(len(slots)) + (padding.cumsum() - padding).repeat(counts)
    draws = np.zeros(num_tiles.sum() * size, dtype=np.int64)
    draws[slots] = np.arange(len(slots))
    return np.arange(len(counts)).repeat(num_tiles), draws, slots


class LinearView:
    """One linear layer of one site, with the `weight` and the `bias` that an `nn.Linear` would have."""

    def __init__(self, layers: "SiteLayers", layer: int) -> None:
        self._layers, self._layer = layers, layer

    @property
    def weight(self) -> Tensor:
        table = self._layers.table
        matrix = table.rows.values[self._layers.row].split(table.part_widths)[self._layer]
        return matrix.view(table.matrix_shapes[self._layer]).T

    @property
    def bias(self) -> Tensor:
        return self._layers.bias(self._layer)


class SiteLayers:
    """One site's place in its table, and its layers as the inference pass reads them."""

    def __init__(self, site: Site, table: SiteTable, index: int, proposes: bool) -> None:
        self.site, self.table = site, table
        #: The site's row; or in a shared table, that of its offsets.
        self.index = index
        #: False if some draws here, or all, are left to the prior.
        self.proposes = proposes
        self.row = 0 if table.description["shared"] else index
        self.size, self.head, self.groups = table.size, table.head, table.groups

    @property
    def prior_embedding(self) -> LinearView:
        return LinearView(self, PRIOR)

    @property
    def value_embedding(self) -> LinearView:
        return LinearView(self, VALUE)

    @cached_property
    def output_layer(self) -> AutoregressiveLayer | LinearView | None:
        return None if self.head is None else self.table.array_layer or LinearView(self, OUTPUT)

    @property
    def key(self) -> Tensor | None:
        """The site's part of the keys with which its draws enter a `DrawMemory`."""
        return self.bias(KEY) if self.table.bias_widths[KEY] else None

    def bias(self, part: int) -> Tensor:
        """One of the site's biases. It is a view of the table unless that is shared."""
        table = self.table
        bias = table.rows.values[self.row].split(table.part_widths)[len(table.matrix_shapes) + part]
        return bias if table.offsets is None else bias + table.offsets.values[self.index].split(table.bias_widths)[part]

    def unshared_weights(self) -> list[Tensor]:
        """The key, and then each layer's weights. A site in a shared table has none."""
        if self.table.offsets is not None:
            return []
        weights = [self.bias(KEY)]
        for layer in (LinearView(self, layer) for layer in (PRIOR, VALUE, OUTPUT)):
            weights += [layer.weight, layer.bias]
        return [*weights, *(self.table.array_layer.parameters() if self.table.array_layer else ())]

    def prior_features(self, prior: Distribution, rows: Array | slice = slice(None)) -> Array:
        """The input of `prior_embedding`: the scaled parameters of some rows of a batch of priors."""
        return self._prior_scaling(_prior_parameters(self.site, [array[rows] for array in prior.arrays]))

    def value_features(self, values: Array, codes: Array) -> Array:
        """The input of `value_embedding`, as `SiteTable.value_features` gives it."""
        return self.table.value_features(values, codes, self.row)

    def array_features(self, features: Array) -> Array:
        """What the table's `array_layer` reads of the network's features for draws at this site."""
        return features if self.table.offsets is None else features + self.bias(OUTPUT).detach().cpu().numpy()

    @cached_property
    def _prior_scaling(self) -> Scaling:
        return Scaling(**self.table.row_scalings[self.row]["prior"])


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
