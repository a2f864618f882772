"""Traces from the prior."""

from collections.abc import Callable
from typing import Any

from pyprob_like.errors import require_count
from pyprob_like.execution.failures import warn_of_failures
from pyprob_like.execution.interface import Simulator
from pyprob_like.execution.model import as_model
from pyprob_like.execution.prior import simulate_batch
from pyprob_like.execution.runner import seed_sequence, supervise
from pyprob_like.traces import Traces


def simulate(
    model: Simulator | Callable[[], Any], num_traces: int, *, seed: int | None = None, workers: int = 1
) -> Traces:
    """Run the simulator `num_traces` times, drawing its outputs as well as its latents."""
    total, root = require_count("num_traces", num_traces), seed_sequence(seed)
    batches = supervise(as_model(model), workers, lambda runner: list(runner.map(simulate_batch, total, root)))
    traces = Traces.concatenate([batch.traces for batch in batches])
    warn_of_failures(traces.failures, total, next(filter(None, (batch.first_failure for batch in batches)), None))
    return traces
