"""One query of a posterior that is far narrower than its prior, with no network. Prints JSON."""

import json
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from measure_ours import example, timed

import pyprob_like as pp
from simulators.collinear import collinear
from simulators.state_space import state_space
from tests import exact


class Problem(NamedTuple):
    """A model with its data, the exact answer, and the constants from which a peer builds the same likelihood."""

    model: pp.Model
    data: dict[str, Any]
    moments: dict[str, tuple[Any, Any]]
    log_evidence: float
    constants: dict[str, Any]


def problem_named(name: str) -> Problem:
    """Build "influenza", "state_space", or "collinear:" followed by the number of coefficients."""
    if name == "influenza":
        model, data = example("influenza:vectorized")
        moments, log_evidence = exact.influenza(data["in_bed"])
        del moments["R0"]
        return Problem(model, data, moments, log_evidence, {"counts": data["in_bed"]})
    if name == "state_space":
        data = state_space.data()
        constants = data | {"noise": state_space.NOISE, "log_sd_spread": state_space.LOG_SD_SPREAD}
        return Problem(state_space.vectorized, data, *state_space.exact(data["y"]), constants)
    size = int(name.removeprefix("collinear:"))
    model, data = pp.Model(partial(collinear.model, size), vectorized=True), collinear.data(size)
    mean, covariance, log_evidence = collinear.exact(size, data["y"])
    constants = data | {"design": collinear.design(size), "prior_sd": collinear.PRIOR_SD, "noise": collinear.NOISE}
    return Problem(model, data, {"coefficients": (mean, np.sqrt(covariance.diagonal()))}, log_evidence, constants)


def export(name: str, path: str) -> dict[str, Any]:
    """Write a problem's constants to `path` for the peers, and return its exact answer."""
    problem = problem_named(name)
    Path(path).write_text(json.dumps(problem.constants, default=np.ndarray.tolist))
    means, sds = (np.hstack(values).tolist() for values in zip(*problem.moments.values(), strict=True))
    return {"means": means, "sds": sds, "log_evidence": problem.log_evidence}


def query(name: str, seed: str) -> dict[str, Any]:
    """Measure one query with default settings. Its `ess` is the least of any parameter."""
    problem = problem_named(name)
    # Chains are judged by ArviZ, whose import is no part of the measurement.
    pp.infer(*example("gaussian"), method="mh", budget=2000, seed=0)
    started = time.process_time()
    posterior, seconds = timed(pp.infer, problem.model, problem.data, seed=int(seed))
    cpu_seconds = time.process_time() - started
    variables = posterior.summary().variables
    return {
        "seconds": seconds,
        "cpu_seconds": cpu_seconds,
        "runs": posterior.runs,
        "executions": max(posterior.runs, sum(attempt.executions for attempt in posterior.attempts)),
        "ess": min(row["ess"] for parameter in problem.moments for row in variables[parameter].values()),
        "means": np.hstack([posterior.mean(parameter) for parameter in problem.moments]).tolist(),
        "log_evidence": posterior.log_evidence,
        "reliable": posterior.reliable,
        "method": posterior.diagnostics.method,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.InferenceWarning)
    print(json.dumps({f.__name__: f for f in (export, query)}[sys.argv[1]](*sys.argv[2:])))
