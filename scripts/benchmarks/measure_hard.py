"""One query of a posterior that is far narrower than its prior, with no network. Prints JSON."""

import json
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from harness import built
from measure_ours import example, timed

import pyprob_like as pp
from simulators.collinear import collinear
from simulators.random_models.random_models import FAMILIES, errors
from simulators.state_space import state_space
from tests import exact

#: The defaults of the methods were chosen on the models of lower seeds.
FIRST_SEED = 1000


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


def random_models(count: str) -> dict[str, Any]:
    """Measure default queries on so many random models of each family. Errors are in their own standard errors."""
    keys, by_family = ("reliable", "executions", "mean_errors", "evidence_errors"), {}
    for index, (name, family) in enumerate(FAMILIES.items()):
        runs = []
        for seed in range(FIRST_SEED, FIRST_SEED + int(count)):
            problem = family(np.random.default_rng([index, seed]))
            posterior = pp.infer(problem.model, problem.data, seed=seed)
            runs.append((posterior.reliable, posterior.runs, *errors(problem, posterior)))
        by_family[name] = dict(zip(keys, zip(*runs, strict=True), strict=True))
    return by_family


def stochastic(name: str, seed: str) -> dict[str, Any]:
    """Measure a default query on "epidemic", which is in C++, or on "mixture", whose exact answer is known."""
    if name == "epidemic":
        with pp.RemoteModel.launch(built(name)) as remote:
            posterior, seconds = timed(pp.infer, remote, example("influenza")[1], seed=int(seed))
        row, truth = posterior.summary()["beta"], ""
    else:
        model, data = example(name)
        posterior, seconds = timed(pp.infer, model, data, seed=int(seed))
        (row,), (chances, log_evidence) = posterior.summary().result.values(), exact.mixture(data["y"])
        truth = f"{chances @ np.arange(len(chances)):.3f}; {log_evidence:.2f}"
    return {
        "Ends in": posterior.method,
        "Reliable": "yes" if posterior.reliable else "no",
        "Executions": f"{posterior.runs:,}",
        "Seconds": f"{seconds:.0f}",
        "ESS": f"{posterior.ess:,.0f}",
        "Mean": f"{row['mean']:.3f} ± {row['mcse']:.3f}",
        "Log evidence": f"{posterior.log_evidence:.2f} ± {posterior.log_evidence_error:.2f}",
        "Exact": truth,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.InferenceWarning)
    print(json.dumps({f.__name__: f for f in (export, query, random_models, stochastic)}[sys.argv[1]](*sys.argv[2:])))
