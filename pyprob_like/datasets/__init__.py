"""Simulate traces from the prior, in memory or into a folder of shards, and fingerprint the simulator."""

from pyprob_like.datasets.fingerprint import probe
from pyprob_like.datasets.simulation import SHARD_SIZE, batch_at, simulate, simulate_spans

__all__ = ["SHARD_SIZE", "batch_at", "probe", "simulate", "simulate_spans"]
