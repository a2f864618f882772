"""One measurement of this package, with default settings. Prints JSON."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

import pyprob_like as pp

SIMULATORS = Path(__file__).resolve().parents[2] / "simulators"


def example(name: str) -> tuple[pp.Model, dict[str, Any]]:
    """Return an example's model and data. `name` may end in a colon and a simulator other than `model`."""
    name, _, function = name.partition(":")
    simulator = getattr(import_module(f"simulators.{name}.{name}"), function or "model")
    model = simulator if isinstance(simulator, pp.Model) else pp.Model(simulator)
    if name == "influenza":
        counts = np.loadtxt(SIMULATORS / name / "influenza_1978.csv", delimiter=",", skiprows=1, usecols=1)
        return model, {"in_bed": counts}
    return model, json.loads((SIMULATORS / name / "observations.json").read_text())


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """Return a call's result, and the seconds that it took."""
    started = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - started


def warm_up(model: pp.Model, data: dict[str, Any], traces: int = 500) -> pp.Network:
    """Train a small network and query it, to get lazy imports out of the way. Returns the network."""
    network = pp.train(model, traces, seed=0)
    pp.infer(model, data, network=network, method="is", num_samples=500, seed=0)
    return network


def quality(name: str, seed: str) -> dict[str, float]:
    """Measure the share of effective samples from the prior, and with a trained network."""
    model, data = example(name)
    posterior = pp.infer(model, data, network=pp.train(model, 200_000, seed=int(seed)), method="is", seed=int(seed))
    weighted = pp.infer(model, data, method="lw", seed=int(seed))
    return {
        "weighting_ess": weighted.ess / len(weighted),
        "network_ess": posterior.ess / len(posterior),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.InferenceWarning)
    print(json.dumps({"quality": quality}[sys.argv[1]](*sys.argv[2:])))
