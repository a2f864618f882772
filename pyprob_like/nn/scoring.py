"""The network in training: score the draws of finished traces, all at once."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

from pyprob_like.arrays import Array
from pyprob_like.nn.network import Network
from pyprob_like.traces import Site, Traces
from pyprob_like.traces.columns import earlier

#: Traces with up to this many draws share a bucket. Longer ones are padded to at most twice their length.
_SHORT = 4


def log_ratios(network: Network, traces: Traces, rng: np.random.Generator | None = None) -> Tensor:
    """For each trace, Σ [log p(x) - log q(x | observations, earlier draws)] over the draws at known sites.

    Shape (traces,). Its mean over the prior is the sleep-phase loss, shifted so that the prior scores 0. It takes
    the same steps as `Stepper`, without the defensive and widened shares. With `rng`, some observed values are hidden.
    """
    total, losses = network.log_count.new_zeros(len(traces)), draw_losses(network, traces, rng)
    if not losses:
        return total
    owners = np.concatenate([traces.columns[site].traces for site in losses], dtype=np.int64)
    return total.index_add(0, torch.from_numpy(owners).to(total.device), torch.cat(list(losses.values())))


def draw_losses(network: Network, traces: Traces, rng: np.random.Generator | None = None) -> dict[Site, Tensor]:
    """The terms of `log_ratios`: for each known site, one for each row of its column."""

    def tensor(array: Array) -> Tensor:
        dtype = np.int64 if array.dtype.kind == "i" else np.float32
        return torch.from_numpy(np.ascontiguousarray(array, dtype=dtype)).to(network.log_count.device)

    known = [(network.sites[site], column) for site, column in traces.columns.items() if site in network.sites]
    if not known:
        return {}

    # Draws are numbered site by site, so that each site's layers run once, on one slice.
    columns = [column for _, column in known]
    asked, told, targets = [], [], []
    for layers, column in known:
        assert column.prior is not None
        target, echo = layers.head.targets(column.prior, column.values)
        targets.append([tensor(array) for array in target])
        asked.append(layers.ask(tensor(layers.prior_features(column.prior))))
        told.append(layers.tell(tensor(layers.value_features(column.values, echo))))
    owners = np.concatenate([column.traces for column in columns])
    previous, buckets, order = _sequences(owners, np.concatenate(earlier(columns, columns)))

    features = {name: tensor(array) for name, array in network.encoder.of_traces(traces, rng).items()}
    passed = [tensor(cursor) for cursor in network.encoder.passed(traces, columns)]
    seen = network.encoder(len(traces), features).at(tensor(owners), passed)
    recalled = torch.cat([*told, torch.zeros_like(told[0][:1])]).index_select(0, tensor(previous))
    counts = tensor(np.concatenate([column.counts for column in columns]))
    inputs = silu(torch.cat(asked) + seen + recalled + network.embed_counts(counts))

    states = [
        network.lstm(inputs.index_select(0, tensor(bucket.ravel())).view(*bucket.shape, -1))[0].flatten(0, 1)
        for bucket in buckets
    ]
    outputs = silu(network.trunk(torch.cat([inputs, torch.cat(states).index_select(0, tensor(order))], dim=1)))
    slices = outputs.split([len(column.traces) for column in columns])
    return {
        layers.site: layers.head.loss(layers.answer(rows), *target)
        for (layers, _), rows, target in zip(known, slices, targets, strict=True)
    }


def _sequences(owners: Array, places: Array) -> tuple[Array, list[Array], Array]:
    """Lay draws out for the LSTM, from each one's trace and its place among that trace's draws.

    Returns each draw's predecessor (the number of draws if it has none); buckets of traces of similar length, as
    draw numbers of shape (steps, traces); and where each draw lies in the buckets once they are flattened and joined.
    """
    draws = np.arange(len(owners))
    previous, order = np.full(len(owners), len(owners)), np.empty(len(owners), dtype=np.int64)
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
        previous[members] = np.where(steps > 0, bucket[steps - 1, slots], len(owners))
        order[members] = offset + steps * len(traces) + slots
        buckets.append(bucket)
        offset += bucket.size
    return previous, buckets, order
