"""Simulate traces from the prior, in memory or into a folder of shards."""

from pyprob_like.datasets.filling import SHARD_SIZE
from pyprob_like.datasets.pieces import batch_at, simulate_spans
from pyprob_like.datasets.probing import probe
from pyprob_like.datasets.simulation import simulate

__all__ = ["SHARD_SIZE", "batch_at", "probe", "simulate", "simulate_spans"]
