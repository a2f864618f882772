"""Run a simulator forward."""

from typing import NamedTuple

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.execution.batch import Batch
from pyprob_like.execution.interface import Events, Simulator
from pyprob_like.traces import FACTOR, LOOP, SAMPLE, TRY, Traces
from pyprob_like.traces.tries import accepted_only


class Simulated(NamedTuple):
    traces: Traces
    first_failure: str | None


def answer_from_prior(batch: Batch, events: Events) -> Array:
    """A draw for a `sample` or an `observe`; a `tag` or a `factor` keeps its own value; a rejected try is repeated."""
    if events.prior is not None:
        return events.prior.draw(batch.rng)
    assert events.values is not None
    if events.site.kind == FACTOR:
        batch.stop_impossible(events, events.values)
    if events.site.kind == LOOP:
        return np.ones(len(events), dtype=bool)
    return ~events.values if events.site.kind == TRY else events.values


def run_forward(batch: Batch) -> None:
    batch.run(lambda paused: [answer_from_prior(batch, events) for events in paused])


def simulate_batch(model: Simulator, size: int, rng: np.random.Generator) -> Simulated:
    """The `Job` that draws latents and outputs alike from the simulator's own distributions."""
    with Batch(model, size, rng) as batch:
        run_forward(batch)
        traces = accepted_only(batch.traces(priors=[SAMPLE]))
        model.audit_batch(batch, traces.log_factors)
    return Simulated(traces, batch.first_failure())
