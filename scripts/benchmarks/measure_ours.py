"""One measurement of this package, with default settings. Prints JSON."""

import json
import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

import pyprob_like as pp

SIMULATORS = Path(__file__).resolve().parents[2] / "simulators"


def example(name: str) -> tuple[pp.Model, dict[str, Any]]:
    """A simulator's name may be followed by a colon and a function other than `model`."""
    name, _, function = name.partition(":")
    model = pp.Model(getattr(import_module(f"simulators.{name}.{name}"), function or "model"))
    if name == "influenza":
        counts = np.loadtxt(SIMULATORS / name / "influenza_1978.csv", delimiter=",", skiprows=1, usecols=1)
        return model, {"in_bed": counts}
    return model, json.loads((SIMULATORS / name / "observations.json").read_text())


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - started


def warm_up(model: pp.Model, data: dict[str, Any], traces: int = 500) -> pp.Network:
    """Get lazy imports out of the way."""
    network = pp.train(model, traces, seed=0)
    pp.infer(model, data, network=network, method="is", num_samples=500, seed=0)
    return network


def speed(seed: str) -> dict[str, float]:
    model, data = example("hmm")
    warm_up(model, data)
    _, weighting = timed(pp.infer, model, data, method="lw", num_samples=50_000, seed=int(seed))
    network, training = timed(pp.train, model, 100_000, seed=int(seed))
    _, guided = timed(pp.infer, model, data, network=network, method="is", num_samples=50_000, seed=int(seed))
    return {"weighting": 50_000 / weighting, "training": 100_000 / training, "network": 50_000 / guided}


def quality(name: str, seed: str) -> dict[str, float]:
    model, data = example(name)
    warm_up(model, data)
    network, training = timed(pp.train, model, 200_000, seed=int(seed))
    posterior, query = timed(pp.infer, model, data, network=network, method="is", seed=int(seed))
    weighted = pp.infer(model, data, method="lw", seed=int(seed))
    return {
        "weighting_ess": weighted.ess / len(weighted),
        "network_ess": posterior.ess / len(posterior),
        "training_seconds": training,
        "query_seconds": query,
    }


def scale(size: str) -> dict[str, float]:
    model, data = example("hmm")
    network = warm_up(model, data, traces=10_000)
    posterior, seconds = timed(pp.infer, model, data, network=network, method="is", num_samples=int(size), seed=0)
    posterior.summary()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"seconds": seconds, "megabytes": peak / 1e6}


def remote(seed: str, program: str) -> dict[str, float]:
    settings = {
        "One PPX 1.0 process": (["--fibers"], {"extension": False}, 600),
        "A pool of 32 PPX 1.0 processes": (["--fibers"], {"extension": False, "processes": 32}, 2048),
        "Forked executions": ([], {}, 8192),
        "Forked executions, two processes": ([], {"processes": 2}, 8192),
        "Fibers": (["--fibers"], {}, 40_960),
    }
    data = {f"y{step}": value for step, value in enumerate(example("hmm")[1]["y"])}
    with pp.RemoteModel.launch([program, "--name-each", "--fibers"]) as model:
        network = warm_up(model, data, traces=10_000)
    rates = {}
    for title, (flags, options, size) in settings.items():
        with pp.RemoteModel.launch([program, "--name-each", *flags], **options) as model:
            query = partial(pp.infer, model, data, network=network, method="is", num_samples=size, seed=int(seed))
            rates[title] = size / timed(query)[1]
    return rates


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.InferenceWarning)
    print(
        json.dumps({"speed": speed, "quality": quality, "scale": scale, "remote": remote}[sys.argv[1]](*sys.argv[2:]))
    )
