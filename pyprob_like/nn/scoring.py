"""The training pass: score the draws of finished traces under the network's proposal, all at once and in torch.

Draws are numbered site by site, so that each site's layers run once, on one slice. For the LSTM they are rearranged
into sequences, in buckets of traces of similar length.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad, silu

from pyprob_like.arrays import Array
from pyprob_like.nn.embeddings import Encoding
from pyprob_like.nn.groups import earlier_draws
from pyprob_like.nn.heads import AutoregressiveLayer, ProposalHead
from pyprob_like.nn.layers import NetworkLayers, SiteLayers
from pyprob_like.traces import Observations, Site, Traces
from pyprob_like.traces.columns import count_earlier

#: Traces with up to this many draws share a bucket. Longer ones are padded to at most twice their length.
_SHORT_TRACE = 4


class ConditioningData(NamedTuple):
    """Real data that a proposal reads in place of the traces' simulated outputs."""

    observations: Sequence[Observations]
    #: For each trace, an index into `observations`.
    rows: Array


class SiteProposals(NamedTuple):
    """The proposals q for the draws at one site, each given the earlier draws of its trace, and the values drawn."""

    head: ProposalHead
    outputs: Tensor
    targets: list[Tensor]
    num_draws: int

    def log_ratios(self) -> Tensor:
        """log p(x) - log q(x), of shape (draws,)."""
        return self.head.loss(self.outputs, *self.targets).view(self.num_draws, -1).sum(dim=1)

    def ranks(self, rng: np.random.Generator) -> Array:
        """The mass of q below each value, of shape (draws, elements). Ties are broken at random."""
        below, including = (mass.cpu().numpy() for mass in self.head.cdf(self.outputs, *self.targets))
        return (below + rng.random(len(below)) * (including - below)).reshape(self.num_draws, -1)


def log_ratios(
    network: NetworkLayers, traces: Traces, rng: np.random.Generator | None = None, data: ConditioningData | None = None
) -> Tensor:
    """For each trace, Σ [log p(x) - log q(x | observations, earlier draws)] over the draws at known sites.

    The result has shape (traces,). Its mean over the prior is the sleep-phase loss, shifted so that the prior scores
    0. The q is that of inference, without the defensive and widened shares. With `rng`, some outputs are masked.
    """
    totals = network.log_count.new_zeros(len(traces))
    losses = site_log_ratios(network, traces, rng, data)
    if not losses:
        return totals
    trace_of_draw = np.concatenate([traces.columns[site].traces for site in losses], dtype=np.int64)
    return totals.index_add(0, torch.from_numpy(trace_of_draw).to(totals.device), torch.cat(list(losses.values())))


def site_log_ratios(
    network: NetworkLayers, traces: Traces, rng: np.random.Generator | None = None, data: ConditioningData | None = None
) -> dict[Site, Tensor]:
    """The terms of `log_ratios`: for each site with a learned proposal, one for each row of its column."""
    return {site: proposals.log_ratios() for site, proposals in site_proposals(network, traces, rng, data).items()}


def site_proposals(
    network: NetworkLayers, traces: Traces, rng: np.random.Generator | None = None, data: ConditioningData | None = None
) -> dict[Site, SiteProposals]:
    """What the network would propose for each draw of the traces, at the sites that have a learned proposal."""
    tensor, encoder = partial(_as_tensor, network.device), network.encoder
    known = {site: layers for site in traces.columns if (layers := network.layers_for(site)) is not None}
    if not known:
        return {}

    embedded_priors, embedded_values = [], []
    targets: dict[Site, list[Tensor]] = {}
    codes: dict[Site, Array] = {}
    for site, layers in known.items():
        column = traces.columns[site]
        assert column.prior is not None
        if layers.head is None:
            codes[site] = np.zeros((len(column.values), 0))
        else:
            arrays, codes[site] = layers.head.targets(column.prior, column.values)
            targets[site] = [tensor(array) for array in arrays]
        embedded_priors.append(layers.prior_embedding(tensor(layers.prior_features(column.prior))))
        embedded_values.append(layers.value_embedding(tensor(layers.value_features(column.values, codes[site]))))

    if data is None:
        observed = encoder.trace_features(traces, rng)
        num_rows, data_rows = len(traces), np.arange(len(traces))
    else:
        observed = encoder.data_features(data.observations)
        num_rows, data_rows = len(data.observations), data.rows
    encoding = encoder(num_rows, {name: tensor(array) for name, array in observed.items()})
    features = _run_lstm(network, traces, known, encoding, data_rows, _cat(embedded_priors), _cat(embedded_values))

    proposals = {}
    earlier = earlier_draws(traces, {site: codes[site] for site, layers in known.items() if layers.groups})
    features_by_site = features.split([len(traces.columns[site].traces) for site in known])
    for (site, layers), site_features in zip(known.items(), features_by_site, strict=True):
        column = traces.columns[site]
        if layers.head is None or layers.output_layer is None or column.prior is None:
            continue
        if isinstance(layers.output_layer, AutoregressiveLayer):
            aligned, rows = partial(encoder.aligned, observed), data_rows[column.traces]
            local = layers.local_features(column.prior, rows, aligned, encoding.groups, earlier.get(site))
            outputs = layers.output_layer(site_features, local, column.prior, column.values, codes[site])
        else:
            outputs = layers.output_layer(site_features).view(-1, layers.head.num_outputs)
        proposals[site] = SiteProposals(layers.head, outputs, targets[site], len(site_features))
    return proposals


def _run_lstm(
    network: NetworkLayers,
    traces: Traces,
    known: dict[Site, SiteLayers],
    encoding: Encoding,
    data_rows: Array,
    embedded_priors: Tensor,
    embedded_values: Tensor,
) -> Tensor:
    """The features for the output layers, of shape (draws, hidden). Trace i reads `encoding` at `data_rows[i]`."""
    tensor, encoder = partial(_as_tensor, network.device), network.encoder
    memory, attention = network.memory, network.image_attention
    columns = [traces.columns[site] for site in known]
    trace_of_draw = np.concatenate([column.traces for column in columns])
    buckets, order = _bucket_by_length(trace_of_draw, np.concatenate(count_earlier(columns, columns)))
    counts = tensor(np.concatenate([column.counts for column in columns]))
    cursors = [*map(tensor, encoder.series_positions(traces, columns)), *[counts] * len(encoder.loop_arrays)]
    data_of_draw = data_rows[trace_of_draw]
    by_count = network.embed_counts(torch.arange(int(counts.max()) + 1, device=counts.device))
    context = encoding.at(tensor(data_of_draw), cursors).add_(embedded_priors).add_(by_count.index_select(0, counts))
    site_keys = [
        layers.key.expand(len(traces.columns[site].traces), -1)
        for site, layers in known.items()
        if layers.key is not None
    ]
    memory_weights = None if memory is None else memory.weights(torch.cat(site_keys), counts)
    keys_and_values = () if attention is None or encoding.cells is None else attention.keys_and_values(encoding.cells)

    def at_each_step(rows: Tensor, bucket: Array) -> Tensor:
        return rows.index_select(0, tensor(bucket.ravel())).view(*bucket.shape, rows.shape[1])

    def at_previous_step(rows: Tensor, bucket: Array) -> Tensor:
        return pad(at_each_step(rows, bucket[:-1]), (0, 0, 0, 0, 1, 0))

    def features(bucket: Array) -> Tensor:
        previous_values = at_previous_step(embedded_values, bucket)
        inputs = previous_values + at_each_step(context, bucket)
        if memory is not None and memory_weights is not None:
            inputs += memory(previous_values, at_previous_step(memory_weights, bucket))
        inputs = silu(inputs)
        hidden = network.lstm(inputs)[0]
        # The trunk as two products, which cost less than joining their inputs.
        for_input, for_hidden = network.trunk.weight.T.chunk(2)
        outputs = network.trunk.bias.addmm(inputs.flatten(0, 1), for_input).addmm_(hidden.flatten(0, 1), for_hidden)
        if attention is not None:
            cells = (table.index_select(0, tensor(data_of_draw[bucket[0]])) for table in keys_and_values)
            outputs = outputs + attention(torch.cat([inputs, hidden], dim=2), *cells).flatten(0, 1)
        return silu(outputs)

    return _cat([features(bucket) for bucket in buckets]).index_select(0, tensor(order))


def _bucket_by_length(trace_of_draw: Array, step_of_draw: Array) -> tuple[list[Array], Array]:
    """Lay draws out for the LSTM, from each one's trace and its position among that trace's draws.

    Returns buckets of traces of similar length, as draw numbers of shape (steps, traces); and where each draw lies in
    the buckets once they are flattened and joined.
    """
    draws = np.arange(len(trace_of_draw))
    order = np.empty(len(trace_of_draw), dtype=np.int64)
    lengths = np.bincount(trace_of_draw)
    length_classes = np.ceil(np.log2(np.maximum(lengths, _SHORT_TRACE)))[trace_of_draw]
    buckets, offset = [], 0
    for length_class in np.unique(length_classes):
        members = draws[length_classes == length_class]
        traces, slots = np.unique(trace_of_draw[members], return_inverse=True)
        steps = step_of_draw[members]
        # Padding repeats draw 0. It comes after a trace's own draws, so it changes nothing that is read.
        bucket = np.zeros((lengths[traces].max(), len(traces)), dtype=np.int64)
        bucket[steps, slots] = members
        order[members] = offset + steps * len(traces) + slots
        buckets.append(bucket)
        offset += bucket.size
    return buckets, order


def _as_tensor(device: torch.device, array: Array) -> Tensor:
    dtype = np.int64 if array.dtype.kind == "i" else np.float32
    return torch.from_numpy(np.require(array, dtype, ["C", "W"])).to(device)


def _cat(parts: list[Tensor]) -> Tensor:
    """Concatenate tensors, with no copy if there is only one."""
    return parts[0] if len(parts) == 1 else torch.cat(parts)
