"""How a network did on its held-out traces, and the checks of an approximate posterior that follow from that.

Each draw of a held-out trace is ranked under the network's proposal for it, given the trace's outputs and its earlier
draws. That is the Rosenblatt transform. Its ranks are uniform if the whole joint posterior is right, and they take one
pass of the network and no run of the simulator, whatever the traces' branches and loops.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch

from pyprob_like.arrays import Array
from pyprob_like.inference.checks import FALSE_ALARMS, FEWEST_RANKS, Check, coverage_of, find_rank_fault
from pyprob_like.nn.layers import NetworkLayers
from pyprob_like.nn.packing import PackedColumn, PackedTraces
from pyprob_like.nn.scoring import ScoredDraws, score_draws, sums_by_name
from pyprob_like.traces import Traces
from pyprob_like.traces.columns import count_earlier
from pyprob_like.traces.traces import element_label

#: So many traces are kept, and scored so many at a time.
_MOST_TRACES, _BATCH = 1000, 250
#: Ranks are kept for so many elements of each name, and so many in all.
_MOST_ELEMENTS_PER_NAME, _MOST_ELEMENTS = 16, 64
#: Fewer traces would show no fault but the grossest.
_FEWEST_TRACES = 50
#: A network has learned little unless it surely gains so many nats over the prior. That is a variance a tenth lower.
_LEAST_GAIN = 0.05
#: The local check is made on so many of the nearest traces: few for a fault in a small region, more for a slight one.
_NEIGHBOURHOODS = (FEWEST_RANKS, 4 * FEWEST_RANKS)
#: A trace is beyond the network if its loss exceeds that of every held-out trace by so many nats.
_LOSS_MARGIN = 2.0
_MORE_SIMULATIONS = "Train on more simulations, or spend more near these data with focus."


@dataclass(frozen=True)
class HeldOutScores:
    """A network's scores on n held-out traces. The names of the fields are keys in saved files."""

    #: The label of each element that was ranked, and the ranks, of shape (n, elements) with NaN where there is none.
    labels: list[str]
    ranks: Array
    #: Each trace's log p(draws) - log q(draws | outputs).
    losses: Array
    #: For each name, the mean of log q - log p over its elements.
    gains: dict[str, float]
    #: The network's embedding of each trace's outputs, of shape (n, hidden).
    embeddings: Array

    @classmethod
    @torch.no_grad()
    def of(cls, network: NetworkLayers, traces: Traces) -> Self:
        """Score the first of some traces that the network has not learned from."""
        size, rng = min(len(traces), _MOST_TRACES), np.random.default_rng(0)
        ranks: dict[str, Array] = {}
        name_losses, name_sizes = Counter[str](), Counter[str]()
        losses, embeddings, kept = np.zeros(size), [], network.pack(traces).take(np.arange(size))
        for start, batch in zip(range(0, size, _BATCH), map(network.pack, kept.split(_BATCH)), strict=True):
            features = network.encoder.trace_features(batch.others, None)
            embeddings.append(network.embed_outputs(len(batch), features))
            scored = score_draws(network, batch)
            for draws in scored:
                column, draw_losses = draws.column, draws.log_ratios().numpy()
                np.add.at(losses, start + column.traces, draw_losses)
                name_losses.update(sums_by_name(batch, column, draw_losses))
                name_sizes.update(sums_by_name(batch, column, np.full(len(draw_losses), column.values[0].size)))
            for label, rows, element_ranks in _ranks_by_element(batch, scored, ranks, rng):
                if label in ranks or len(ranks) < _MOST_ELEMENTS:
                    ranks.setdefault(label, np.full(size, np.nan))[start + rows] = element_ranks
        names = dict.fromkeys(site.label for site in kept.sites if site.label in name_sizes)
        gains = {name: -name_losses[name] / name_sizes[name] for name in names}
        table = np.array(list(ranks.values()), dtype=np.float16).reshape(len(ranks), size).T
        return cls(list(ranks), table, losses.astype(np.float32), gains, np.concatenate(embeddings).astype(np.float16))

    @cached_property
    def contraction(self) -> Check:
        """Whether the posterior is any sharper than the prior. The prior itself would pass a check of coverage.

        A name's figure is 1 - exp(-2 gain). For normals, that is the share of the prior's variance that is removed.
        """
        size, gain = len(self.losses), -float(self.losses.mean())
        if size < _FEWEST_TRACES:
            finding = f"the network has learned little, from so few simulations that only {size} were left to check it"
            return Check("contraction", False, finding, "Train on several hundred simulations at the least.")
        figures = {name: max(0.0, -math.expm1(-2 * max(0.0, nats))) for name, nats in self.gains.items()}
        if not gain - 2 * self.losses.std() / math.sqrt(size) > _LEAST_GAIN:
            finding = "the network has learned little, and its posteriors are hardly sharper than the prior"
            advice = "Train on more simulations. If that does not help, the outputs say little about the draws."
            return Check("contraction", False, finding, advice, figures)
        return Check("contraction", True, f"its posteriors gain {gain:.1f} nats over the prior", figures=figures)

    @cached_property
    def coverage(self) -> Check:
        """Whether the posterior's intervals hold the truth as often as they claim, on average over all data."""
        return self._judge("coverage", [np.arange(len(self.losses))], f"{len(self.losses):,} held-out simulations")

    def local_coverage(self, embedding: Array) -> Check:
        """The coverage among the traces whose embeddings are nearest to this one (Zhao et al., 2021)."""
        order = np.argsort(np.square(self._embeddings - embedding).sum(axis=1))
        neighbourhoods = [order[:size] for size in _NEIGHBOURHOODS]
        return self._judge("local coverage", neighbourhoods, "the held-out simulations nearest these data")

    def loss_is_extreme(self, loss: float) -> bool:
        """Whether a trace with this loss fits the network far worse than any held-out one did."""
        return len(self.losses) >= _FEWEST_TRACES and bool(loss > self.losses.max() + _LOSS_MARGIN)

    @cached_property
    def _embeddings(self) -> Array:
        return self.embeddings.astype(np.float32)

    def _judge(self, name: str, groups: list[Array], which: str) -> Check:
        """Test the ranks of each group of traces. The figures are those of the first that fails, or else the last."""
        if len(self.losses) < _FEWEST_TRACES or not self.labels:
            return Check(name, None, "too few simulations were held out")
        for rows in groups:
            ranks = self.ranks[rows].astype(np.float64)
            if fault := find_rank_fault(ranks, FALSE_ALARMS / (len(groups) * len(self.labels))):
                finding = f"on {which}, the posterior of {self.labels[fault.column]!r} is {fault.verdict}"
                return Check(name, False, finding, _MORE_SIMULATIONS, _coverage_figures(ranks[:, fault.column]))
        if not np.isfinite(ranks).any():
            return Check(name, None, f"{which} have no draw that the network proposes")
        figures = _coverage_figures(ranks)
        return Check(name, True, f"on {which}, 95% intervals hold {figures['95%']:.0%} of the truths", figures=figures)


def _ranks_by_element(
    traces: PackedTraces, scored: list[ScoredDraws], ranked: Collection[str], rng: np.random.Generator
) -> Iterator[tuple[str, Array, Array]]:
    """Yield the label of each of a name's first elements, the traces that have it, and its ranks in those.

    Once enough labels are `ranked`, names that have none of them are passed over.
    """
    of_site: dict[int, tuple[PackedColumn, Array, Array]] = {}
    for draws in scored:
        ranks = draws.ranks(rng)
        of_site |= {site_id: (draws.column, ranks, rows) for site_id, rows in draws.column.rows_by_site().items()}
    site_ids_by_name: dict[str, list[int]] = {}
    for site_id in sorted(of_site):
        site_ids_by_name.setdefault(traces.sites[site_id].label, []).append(site_id)
    stems = {label.partition("[")[0] for label in ranked}
    for name, site_ids in site_ids_by_name.items():
        if len(ranked) >= _MOST_ELEMENTS and name.partition("[")[0] not in stems:
            continue
        parts = [(column.select(rows), ranks[rows]) for column, ranks, rows in map(of_site.__getitem__, site_ids)]
        namesakes = [column for column, _ in parts]
        for (column, ranks), iterations in zip(parts, count_earlier(namesakes, namesakes), strict=True):
            for iteration in range(1 + min(iterations.max(), _MOST_ELEMENTS_PER_NAME // ranks.shape[1])):
                rows, indices = iterations == iteration, np.ndindex(column.values.shape[1:])
                for place, index in zip(range(_MOST_ELEMENTS_PER_NAME), indices, strict=False):
                    label = element_label(name, (iteration, *index) if iterations.any() else index)
                    yield label, column.traces[rows], ranks[rows, place]


def _coverage_figures(ranks: Array) -> dict[str, float]:
    return {f"{level:.0%}": share for level, share in coverage_of(ranks).items()}
