"""Simulations under the covariates of real experiments, on which a network can be calibrated for just those."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pyprob_like.errors import ArgumentError
from pyprob_like.execution import Simulator, simulate_batch
from pyprob_like.parallel import Runner, supervise
from pyprob_like.traces import COVARIATE, Observations, Traces


def simulate_designs(
    model: Simulator, data_sets: Sequence[Mapping[str, Any]], total: int, seed: np.random.SeedSequence, workers: int
) -> Traces:
    """Draw `total` traces from the prior, shared evenly among the covariates of the `data_sets`, and mixed."""
    rng = np.random.default_rng(seed)
    counts = np.bincount(np.resize(rng.permutation(len(data_sets)), total), minlength=len(data_sets)).tolist()
    jobs = [
        (partial(simulate_batch, design=Observations(data)), min(model.limits.batch, count - start))
        for data, count in zip(data_sets, counts, strict=True)
        for start in range(0, count, model.limits.batch)
    ]

    def work(runner: Runner) -> Traces:
        runner.try_out(jobs[0][0])
        return Traces.concatenate([simulated.traces for simulated in runner.run_each(jobs, seed)])

    traces = supervise(model, workers, work)
    if not any(site.kind == COVARIATE for site in traces.columns):
        raise ArgumentError("Calibration takes only the covariates from observations, and the simulator has none.")
    return traces.take(rng.permutation(total))
