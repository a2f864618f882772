"""Simulate traces from the prior, in memory or into a folder of shards, and fingerprint the simulator."""

from pyprob_like.datasets.fingerprint import profile_model
from pyprob_like.datasets.simulation import SHARD_SIZE, batch_at, simulate, simulate_spans

__all__ = ["SHARD_SIZE", "batch_at", "profile_model", "simulate", "simulate_spans"]
