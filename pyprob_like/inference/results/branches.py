"""Judge each discrete branch of a weighted sample by its own effective samples.

Weights can be sound as a whole while one branch has a posterior so narrow that no draw came near it. That branch then
has many draws, one or two effective ones, and weights that still rise steeply at the top.
"""

import math
from collections.abc import Iterator

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.inference.weighted_traces import WeightedTraces
from pyprob_like.inference.weights import Weights
from pyprob_like.traces import Column, Observations, Site
from pyprob_like.traces.traces import SEED

#: A branch is judged if it has this share of the draws, and so many.
_LEAST_SHARE, _FEWEST_DRAWS = 0.02, 100
_LEAST_ESS = 10
#: The weight of a branch's next draws may rise as far again as it has from the draw of this rank to the heaviest.
_RANK = 20
#: That rise in the log weight is steep from here on. Even a Pareto tail with k = 0.7 rises by only about 2.5.
_STEEP_RISE = 6.0
#: A branch matters if it may have this share of the posterior.
_SIGNIFICANT = 0.01
#: Only the first so many addresses of a site are judged, and the first so many elements of each.
_MOST_ADDRESSES = 32


def unresolved_branch(traces: WeightedTraces, weights: Weights, observations: Observations) -> str:
    """The concern about a value of a discrete draw that may hold far more of the posterior than it has, if any does."""
    fewest = max(_FEWEST_DRAWS, _LEAST_SHARE * len(traces))
    for site, column in traces.latents(observations).items():
        if column.values.dtype.kind not in "biu" or site.label == SEED:
            continue
        for value, rows in _poor_branches(site, column, weights.normalised, fewest):
            log_weights = np.sort(weights.log[rows])
            if log_weights[-_RANK] == -np.inf or (branch_weights := Weights(log_weights)).ess >= _LEAST_ESS:
                continue
            log_share = branch_weights.log_mean - weights.log_mean + math.log(len(rows) / len(traces))
            rise = log_weights[-1] - log_weights[-_RANK]
            if rise > _STEEP_RISE and log_share + rise > math.log(_SIGNIFICANT):
                return (
                    f"its {len(rows):,} samples in which {site.label!r} is {value} have an effective size of "
                    f"{branch_weights.ess:.1f}, so that branch may hold far more than its {math.exp(log_share):.1%}"
                )
    return ""


def _poor_branches(site: Site, column: Column, weights: Array, fewest: float) -> Iterator[tuple[int, Array]]:
    """Each value of an element that has many draws and may have few effective ones, with the traces that have it."""
    # A column may have millions of rows, so this makes as few arrays of that length as it can.
    rows = column.counts < _MOST_ADDRESSES if column.counts.max(initial=0) >= _MOST_ADDRESSES else slice(None)
    owners, counts = column.traces[rows], column.counts[rows]
    for values in column.values[rows].reshape(len(owners), math.prod(site.shape)).T[:_MOST_ADDRESSES]:
        if not len(values) or int(values.max()) - (least := int(values.min())) > len(weights):
            continue
        branches = values.astype(np.int64)
        branches -= least
        branches *= _MOST_ADDRESSES
        branches += counts
        totals, squares = (np.bincount(branches, terms[owners]) for terms in (weights, weights**2))
        is_poor = (totals**2 < _LEAST_ESS * squares) | (squares < 1e-300)
        for branch in np.flatnonzero(is_poor & (np.bincount(branches) >= fewest)):
            yield int(branch) // _MOST_ADDRESSES + least, owners[branches == branch]
