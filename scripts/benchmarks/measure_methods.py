"""One measurement of SMC or MH. Prints JSON."""

import json
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from measure_ours import example, timed

import pyprob_like as pp
from simulators.random_walk import random_walk
from tests.exact import kalman

PARTICLES = 256


def spread(runs: str) -> dict[str, dict[str, float]]:
    """Measure the error of the random walk's log evidence against the Kalman filter, for each method and network."""
    model, data = example("random_walk")
    settings = {"SMC from the prior": ("smc", None)}
    for title, traces in (("default network", 100_000), ("network of 10,000 traces", 10_000)):
        network = pp.train(model, traces, seed=0)
        settings |= {f"Importance sampling, {title}": ("is", network), f"SMC, {title}": ("smc", network)}
    measurements = {}
    for title, (method, network) in settings.items():
        posteriors = pp.infer(model, [data] * int(runs), network=network, method=method, num_samples=PARTICLES, seed=0)
        errors = np.array([posterior.log_evidence for posterior in posteriors]) - kalman(data["y"])[2]
        resamplings = np.mean([posterior.diagnostics.resamplings for posterior in posteriors])
        measurements[title] = {"sd": errors.std(ddof=1), "error": errors.mean(), "resamplings": resamplings}
    return measurements


def length(steps: str, program: str | None = None) -> dict[str, float]:
    """Measure the time and memory of SMC on a random walk of so many steps, in Python or in a compiled `program`."""

    def query(count: int) -> Callable[[], Any]:
        model = pp.Model(partial(random_walk.model, count))
        data = {"y": np.resize(example("random_walk")[1]["y"], count)}
        simulator = stack.enter_context(pp.RemoteModel.launch([program, str(count)])) if program else model
        return partial(pp.infer, simulator, data, method="smc", num_samples=PARTICLES, seed=0)

    with ExitStack() as stack:
        query(2)()
        work, done = query(int(steps)), threading.Event()
        readings = [megabytes_in_use()]

        def watch() -> None:
            while not done.wait(0.02):
                readings.append(megabytes_in_use())

        threading.Thread(target=watch, daemon=True).start()
        _, seconds = timed(work)
        done.set()
    return {"seconds": seconds, "megabytes": max(readings) - readings[0]}


def megabytes_in_use() -> float:
    """Return the memory in use on the whole machine, which counts forked executions and their page tables."""
    sizes = dict(line.split(":") for line in Path("/proc/meminfo").read_text().splitlines())
    return sum(int(sizes[key].split()[0]) for key in ("AnonPages", "PageTables", "SUnreclaim", "KernelStack")) / 1000


def steps(seed: str) -> dict[str, float]:
    """Measure MH steps per second on the HMM.

    Every execution counts as a step but those that find starts and check replays, which is under 3% of them.
    """
    model, data = example("hmm")
    pp.infer(model, data, method="mh", budget=3000, seed=0)
    posterior, seconds = timed(pp.infer, model, data, method="mh", budget=100_000, seed=int(seed))
    return {"steps": 0.97 * posterior.attempts[0].executions / seconds}


def influenza(seed: str) -> dict[str, float]:
    posterior, seconds = timed(pp.infer, *example("influenza"), method="mh", seed=int(seed))
    executions = posterior.attempts[0].executions
    return {"r_hat": posterior.r_hat, "ess": posterior.ess, "executions": executions, "seconds": seconds}


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.InferenceWarning)
    print(json.dumps({f.__name__: f for f in (spread, length, steps, influenza)}[sys.argv[1]](*sys.argv[2:])))
