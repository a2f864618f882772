"""The training pass: score the draws of finished traces under the network's proposal, all at once and in torch.

Draws are numbered table by table, so that each table's layers run once, on one slice. For the LSTM they are rearranged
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
from pyprob_like.nn.heads import ProposalHead
from pyprob_like.nn.layers import NetworkLayers
from pyprob_like.nn.packing import PackedColumn, PackedTraces
from pyprob_like.nn.site_tables import KEY, OUTPUT, PRIOR, VALUE, GatheredLayers, SiteTable
from pyprob_like.traces import Observations, Traces
from pyprob_like.traces.columns import count_earlier

#: Traces with up to this many draws share a bucket. Longer ones are padded to at most twice their length.
_SHORT_TRACE = 4


class ConditioningData(NamedTuple):
    """Real data that a proposal reads in place of the traces' simulated outputs."""

    observations: Sequence[Observations]
    #: For each trace, an index into `observations`.
    rows: Array


class ScoredDraws(NamedTuple):
    """Some draws that have one head, and the proposal q for each, given the earlier draws of its trace."""

    column: PackedColumn
    head: ProposalHead
    outputs: Tensor
    targets: list[Tensor]

    def log_ratios(self) -> Tensor:
        """log p(x) - log q(x), of shape (draws,)."""
        return self.head.loss(self.outputs, *self.targets).view(len(self.column.traces), -1).sum(dim=1)

    def ranks(self, rng: np.random.Generator) -> Array:
        """The mass of q below each value, of shape (draws, elements). Ties are broken at random."""
        below, including = (mass.cpu().numpy() for mass in self.head.cdf(self.outputs, *self.targets))
        return (below + rng.random(len(below)) * (including - below)).reshape(len(self.column.traces), -1)


class _TableDraws(NamedTuple):
    """Some draws whose sites are in one table, with their layers."""

    column: PackedColumn
    table: SiteTable
    layers: GatheredLayers


def log_ratios(
    network: NetworkLayers, traces: Traces, rng: np.random.Generator | None = None, data: ConditioningData | None = None
) -> Tensor:
    """For each trace, Σ [log p(x) - log q(x | observations, earlier draws)] over the draws at known sites.

    The result has shape (traces,). Its mean over the prior is the sleep-phase loss, shifted so that the prior scores
    0. The q is that of inference, without the defensive and widened shares. With `rng`, some outputs are masked.
    """
    totals = network.log_count.new_zeros(len(traces))
    scored = score_draws(network, network.pack(traces), rng, data)
    if not scored:
        return totals
    trace_of_draw = _as_tensor(totals.device, np.concatenate([draws.column.traces for draws in scored]))
    return totals.index_add(0, trace_of_draw, _cat([draws.log_ratios() for draws in scored]))


def sums_by_name(traces: PackedTraces, column: PackedColumn, terms: Array) -> dict[str, float]:
    """Add up a term for each draw of a column, under the label of its site."""
    (site_ids, inverse), sums = column.distinct_sites(), dict[str, float]()
    for site_id, total in zip(site_ids, np.bincount(inverse, terms).tolist(), strict=True):
        label = traces.sites[site_id].label
        sums[label] = sums.get(label, 0.0) + total
    return sums


def score_draws(
    network: NetworkLayers,
    traces: PackedTraces,
    rng: np.random.Generator | None = None,
    data: ConditioningData | None = None,
) -> list[ScoredDraws]:
    """What the network would propose for each draw of the traces, at the sites that have a learned proposal."""
    tensor, encoder = partial(_as_tensor, network.device), network.encoder
    known = [draws for column in traces.draws for draws in _by_table(network, traces, column)]
    if not known:
        return []

    embedded_priors, embedded_values, targets, codes = [], [], [], []
    for column, table, layers in known:
        assert column.prior is not None
        no_targets: tuple[list[Array], Array] = [], np.zeros((len(column.values), 0))
        arrays, column_codes = table.head.targets(column.prior, column.values) if table.head else no_targets
        targets.append([tensor(array) for array in arrays])
        codes.append(column_codes)
        embedded_priors.append(layers.apply(PRIOR, tensor(table.prior_features(column.prior.arrays, layers.rows))))
        value_features = table.value_features(column.values, column_codes, layers.rows)
        embedded_values.append(layers.apply(VALUE, tensor(value_features)))

    if data is None:
        observed = encoder.trace_features(traces.others, rng)
        num_rows, data_rows = len(traces), np.arange(len(traces))
    else:
        observed = encoder.data_features(data.observations)
        num_rows, data_rows = len(data.observations), data.rows
    columns = [draws.column for draws in known]
    counts = np.concatenate([column.counts for column in columns])
    cursors = [*encoder.series_positions(traces.others, columns), *[counts] * len(encoder.loop_arrays)]
    last_positions = [int(cursor.max()) for cursor in cursors]
    encoding = encoder(num_rows, {name: tensor(array) for name, array in observed.items()}, last_positions)
    features = _run_lstm(network, known, encoding, cursors, data_rows, _cat(embedded_priors), _cat(embedded_values))

    grouped = [index for index, draws in enumerate(known) if draws.table.groups]
    earlier_codes = earlier_draws([known[index].column for index in grouped], [codes[index] for index in grouped])
    earlier, scored = dict(zip(grouped, earlier_codes, strict=True)), []
    by_table = features.split([len(draws.column.traces) for draws in known]) if len(known) > 1 else [features]
    for index, ((column, table, layers), inputs) in enumerate(zip(known, by_table, strict=True)):
        if table.head is None or column.prior is None:
            continue
        if table.array_layer is None:
            outputs = layers.apply(OUTPUT, inputs).view(-1, table.head.num_outputs)
        else:
            aligned, rows = partial(encoder.aligned, observed), data_rows[column.traces]
            local = table.local_features(column.prior, rows, aligned, encoding.groups, earlier.get(index))
            inputs = inputs if table.offsets is None else inputs + layers.bias(OUTPUT)
            outputs = table.array_layer(inputs, local, column.prior, column.values, codes[index])
        scored.append(ScoredDraws(column, table.head, outputs, targets[index]))
    return scored


def _by_table(network: NetworkLayers, traces: PackedTraces, column: PackedColumn) -> list[_TableDraws]:
    """Split a column by the tables of its sites, in the order of their first draws. Unknown sites are left out."""
    site_ids, inverse = column.distinct_sites()
    site_layers = [network.layers_for(traces.sites[site_id]) for site_id in site_ids]
    numbers: dict[SiteTable | None, int] = {}
    tables = [layers.table if layers else None for layers in site_layers]
    table_numbers = np.array([numbers.setdefault(table, len(numbers)) for table in tables])[inverse]
    indices = np.array([layers.index if layers else 0 for layers in site_layers])[inverse]
    parts = {}
    for table, number in numbers.items():
        if table is not None:
            rows = np.flatnonzero(table_numbers == number)
            of_table = column if len(numbers) == 1 else column.select(rows)
            parts[rows[0]] = _TableDraws(of_table, table, GatheredLayers(table, indices[rows]))
    return [parts[first_row] for first_row in sorted(parts)]


def _run_lstm(
    network: NetworkLayers,
    known: list[_TableDraws],
    encoding: Encoding,
    cursors: list[Array],
    data_rows: Array,
    embedded_priors: Tensor,
    embedded_values: Tensor,
) -> Tensor:
    """The features for the output layers, of shape (draws, hidden).

    Trace i reads `encoding` at `data_rows[i]`, and `cursors` has the position of each draw in each of its windows.
    """
    tensor = partial(_as_tensor, network.device)
    memory, attention = network.memory, network.image_attention
    columns = [draws.column for draws in known]
    trace_of_draw = np.concatenate([column.traces for column in columns])
    buckets, order = _bucket_by_length(trace_of_draw, np.concatenate(count_earlier(columns, columns)))
    counts = tensor(np.concatenate([column.counts for column in columns]))
    data_of_draw = data_rows[trace_of_draw]
    by_count = network.embed_counts(torch.arange(int(counts.max()) + 1, device=counts.device))
    context = encoding.at(tensor(data_of_draw), list(map(tensor, cursors)))
    context = context.add_(embedded_priors).add_(by_count.index_select(0, counts))
    memory_weights = None if memory is None else memory.weights(_cat([d.layers.bias(KEY) for d in known]), counts)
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
