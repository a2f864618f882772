"""The network in training: score the draws of finished traces, all at once."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad, silu

from pyprob_like.arrays import Array
from pyprob_like.nn.answers import Chain
from pyprob_like.nn.encoder import Encoding
from pyprob_like.nn.network import Network
from pyprob_like.nn.site_layers import SiteLayers
from pyprob_like.traces import Observations, Site, Traces
from pyprob_like.traces.columns import earlier

#: Traces with up to this many draws share a bucket. Longer ones are padded to at most twice their length.
_SHORT = 4


class Shown(NamedTuple):
    """What the network reads in place of the traces' own outputs."""

    data: Sequence[Observations]
    #: For each trace, an index into `data`.
    rows: Array


def log_ratios(
    network: Network, traces: Traces, rng: np.random.Generator | None = None, shown: Shown | None = None
) -> Tensor:
    """For each trace, Σ [log p(x) - log q(x | observations, earlier draws)] over the draws at known sites.

    Shape (traces,). Its mean over the prior is the sleep-phase loss, shifted so that the prior scores 0. It takes
    the same steps as `Stepper`, without the defensive and widened shares. With `rng`, some outputs are hidden.
    """
    total, losses = network.log_count.new_zeros(len(traces)), draw_losses(network, traces, rng, shown)
    if not losses:
        return total
    owners = np.concatenate([traces.columns[site].traces for site in losses], dtype=np.int64)
    return total.index_add(0, torch.from_numpy(owners).to(total.device), torch.cat(list(losses.values())))


def draw_losses(
    network: Network, traces: Traces, rng: np.random.Generator | None = None, shown: Shown | None = None
) -> dict[Site, Tensor]:
    """The terms of `log_ratios`: for each site with a learned proposal, one for each row of its column."""

    def tensor(array: Array) -> Tensor:
        dtype = np.int64 if array.dtype.kind == "i" else np.float32
        return torch.from_numpy(np.require(array, dtype, ["C", "W"])).to(network.log_count.device)

    known = {site: layers for site in traces.columns if (layers := network.layers_for(site)) is not None}
    if not known:
        return {}

    # Draws are numbered site by site, so that each site's layers run once, on one slice.
    columns = [traces.columns[site] for site in known]
    asked, told, targets, echoes = [], [], [], []
    for layers, column in zip(known.values(), columns, strict=True):
        assert column.prior is not None
        arrays, echo = list[Array](), np.zeros((len(column.values), 0))
        if layers.head is not None:
            arrays, echo = layers.head.targets(column.prior, column.values)
        targets.append([tensor(array) for array in arrays])
        echoes.append(echo)
        asked.append(layers.ask(tensor(layers.prior_features(column.prior))))
        told.append(layers.tell(tensor(layers.value_features(column.values, echo))))

    if shown is None:
        features, size, read = network.encoder.of_traces(traces, rng), len(traces), np.arange(len(traces))
    else:
        features, size, read = network.encoder.of_several(shown.data), len(shown.data), shown.rows
    encoding = network.encoder(size, {name: tensor(array) for name, array in features.items()})
    outputs = _recur(network, traces, known, encoding, read, _joined(asked), _joined(told), tensor)
    losses, slices = {}, outputs.split([len(column.traces) for column in columns])
    for (site, layers), column, rows, target, echo in zip(known.items(), columns, slices, targets, echoes, strict=True):
        if layers.head is None or layers.answer is None or column.prior is None:
            continue
        if isinstance(layers.answer, Chain):
            near = layers.near(column.prior, network.encoder.aligned(features, read[column.traces], layers.size))
            answers = layers.answer(rows, tensor(near), tensor(echo))
        else:
            answers = layers.answer(rows).view(-1, layers.head.outputs)
        losses[site] = layers.head.loss(answers, *target).view(len(rows), -1).sum(dim=1)
    return losses


def _recur(
    network: Network,
    traces: Traces,
    known: dict[Site, SiteLayers],
    encoding: Encoding,
    read: Array,
    asked: Tensor,
    told: Tensor,
    tensor: Callable[[Array], Tensor],
) -> Tensor:
    """The features that the answers read, shape (draws, hidden). Trace i has row `read[i]` of the encoding."""
    columns = [traces.columns[site] for site in known]
    owners = np.concatenate([column.traces for column in columns])
    buckets, order = _sequences(owners, np.concatenate(earlier(columns, columns)))
    counts = tensor(np.concatenate([column.counts for column in columns]))
    cursors = [*map(tensor, network.encoder.passed(traces, columns)), *[counts] * len(network.encoder.followers)]
    owners = read[owners]
    by_count = network.embed_counts(torch.arange(int(counts.max()) + 1, device=counts.device))
    asked = encoding.at(tensor(owners), cursors).add_(asked).add_(by_count.index_select(0, counts))
    memory, glimpse = network.memory, network.glimpse
    keys = [own.key.expand(len(traces.columns[site].traces), -1) for site, own in known.items() if own.key is not None]
    weights = None if memory is None else memory.weights(torch.cat(keys), counts)
    index = () if glimpse is None or encoding.cells is None else glimpse.index(encoding.cells)

    def laid_out(rows: Tensor, places: Array) -> Tensor:
        return rows.index_select(0, tensor(places.ravel())).view(*places.shape, rows.shape[1])

    def of_previous(rows: Tensor, bucket: Array) -> Tensor:
        return pad(laid_out(rows, bucket[:-1]), (0, 0, 0, 0, 1, 0))

    def features(bucket: Array) -> Tensor:
        recalled = of_previous(told, bucket)
        inputs = recalled + laid_out(asked, bucket)
        if memory is not None and weights is not None:
            inputs += memory(recalled, of_previous(weights, bucket))
        inputs = silu(inputs)
        hidden, (of_input, of_hidden) = network.lstm(inputs)[0], network.trunk.weight.T.chunk(2)
        # Two products cost less than joining their inputs.
        outputs = network.trunk.bias.addmm(inputs.flatten(0, 1), of_input).addmm_(hidden.flatten(0, 1), of_hidden)
        if glimpse is not None:
            cells = (own.index_select(0, tensor(owners[bucket[0]])) for own in index)
            outputs = outputs + glimpse(torch.cat([inputs, hidden], dim=2), *cells).flatten(0, 1)
        return silu(outputs)

    return _joined([features(bucket) for bucket in buckets]).index_select(0, tensor(order))


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _sequences(owners: Array, places: Array) -> tuple[list[Array], Array]:
    """Lay draws out for the LSTM, from each one's trace and its place among that trace's draws.

    Returns buckets of traces of similar length, as draw numbers of shape (steps, traces); and where each draw lies in
    the buckets once they are flattened and joined.
    """
    draws = np.arange(len(owners))
    order = np.empty(len(owners), dtype=np.int64)
    lengths = np.bincount(owners)
    classes = np.ceil(np.log2(np.maximum(lengths, _SHORT)))[owners]
    buckets, offset = [], 0
    for size_class in np.unique(classes):
        members = draws[classes == size_class]
        traces, slots = np.unique(owners[members], return_inverse=True)
        steps = places[members]
        # Padding repeats draw 0. It comes after a trace's own draws, so it changes nothing that is read.
        bucket = np.zeros((lengths[traces].max(), len(traces)), dtype=np.int64)
        bucket[steps, slots] = members
        order[members] = offset + steps * len(traces) + slots
        buckets.append(bucket)
        offset += bucket.size
    return buckets, order
