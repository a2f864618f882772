"""Simulate traces from the prior, in memory or into a folder of shards, and fingerprint the simulator."""

from pyprob_like.datasets.fingerprint import profile_model
from pyprob_like.datasets.schedule import batch_at, largest_batch, simulate_spans
from pyprob_like.datasets.shard_writer import SHARD_SIZE
from pyprob_like.datasets.simulation import SimulatedSoFar, fill_folder, prior_traces, simulate, simulate_in_memory

__all__ = [
    "SHARD_SIZE",
    "SimulatedSoFar",
    "batch_at",
    "fill_folder",
    "largest_batch",
    "prior_traces",
    "profile_model",
    "simulate",
    "simulate_in_memory",
    "simulate_spans",
]
