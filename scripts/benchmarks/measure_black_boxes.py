"""One measurement on a task of sbibm as a black box, or of the checks. Prints JSON."""

import copy
import json
import sys
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from measure_ours import timed

import pyprob_like as pp
from simulators.sbibm.black_boxes import black_box

DRAWS, FRESH_DATA_SETS, DATA_SETS_FOR_PREDICTIONS = 10_000, 300, 30
#: An output is moved by so many of its posterior predictive standard deviations.
DEVIATIONS = 20


def amortized(task: str, size: str, folder: str) -> dict[str, Any]:
    """Simulate, train, and write the simulations, the network and its draws for the folder's observations."""
    traces = pp.simulate(black_box(task, np.random.default_rng(0)), int(size), seed=0)
    np.savez(Path(folder) / f"{task}-{size}.npz", theta=traces["theta"], x=traces["x"])
    network, seconds = timed(pp.train, traces, seed=0)
    network.save(Path(folder) / f"{task}-{size}.h5")
    observations = np.load(Path(folder) / f"{task}-observations.npy")
    posteriors = network.infer([{"x": x} for x in observations], num_samples=DRAWS, seed=0)
    for number, posterior in enumerate(posteriors, start=1):
        np.save(Path(folder) / f"{task}-{size}-amortized-{number}.npy", posterior["theta"])
    return {"seconds": seconds, "failed": list(map(failed_checks, posteriors))}


def focused(task: str, size: str, folder: str, number: str) -> dict[str, Any]:
    """Focus on one of the folder's observations, and write its draws."""
    data = {"x": np.load(Path(folder) / f"{task}-observations.npy")[int(number) - 1]}
    network, seconds = timed(pp.focus, black_box(task, np.random.default_rng(int(number))), data, int(size), seed=0)
    posterior = network.infer(data, num_samples=DRAWS, seed=0)
    np.save(Path(folder) / f"{task}-{size}-focus-{number}.npy", posterior["theta"])
    return {"seconds": seconds, "failed": [failed_checks(posterior)]}


def checks(task: str, size: str, folder: str) -> dict[str, Any]:
    """Measure how often the checks of an amortized network fail: on fresh data, and where something is broken."""
    network, rng = pp.load(Path(folder) / f"{task}-{size}.h5"), np.random.default_rng(1)
    model = black_box(task, rng)
    data_sets = [{"x": x} for x in pp.simulate(model, FRESH_DATA_SETS, seed=1)["x"]]

    def shares_failed(network: pp.Network) -> dict[str, float]:
        posteriors = network.infer(data_sets, num_samples=2, seed=0)
        counts = Counter(name for posterior in posteriors for name in failed_checks(posterior))
        counts["any"] = sum(not posterior.passed_checks for posterior in posteriors)
        return {name: count / len(data_sets) for name, count in counts.items()}

    counts = Counter[str]()
    for data in data_sets[:DATA_SETS_FOR_PREDICTIONS]:
        posterior = network.infer(data, num_samples=1000, seed=0)
        counts["predictions"] += not posterior.check_predictions(model=model).passed
        predicted, index = posterior.predict(100, model=model, seed=0)["x"], rng.integers(len(data["x"]))
        shift = DEVIATIONS * predicted.std(axis=0) * (np.arange(len(data["x"])) == index)
        moved = network.infer({"x": data["x"] + shift}, num_samples=1000, seed=0)
        counts["moved, data"] += not moved.checks["data"].passed
        counts["moved, either"] += not (moved.checks["data"].passed and moved.check_predictions(model=model).passed)

    held_out = pp.simulate(model, len(network.record.held_out.losses), seed=2)
    broken = {"narrow": shares_failed(narrowed(network, held_out))}
    return (
        {"fresh": shares_failed(network)} | broken | {key: n / DATA_SETS_FOR_PREDICTIONS for key, n in counts.items()}
    )


@torch.no_grad()
def narrowed(network: pp.Network, held_out: pp.Traces) -> pp.Network:
    """The network with every component of its mixtures half as wide, scored on new held-out traces."""
    network = copy.deepcopy(network)
    for layers in network.sites.values():
        layers.output_layer.shared.bias[2 * network.architecture.components :] -= np.log(2)
    network.score_held_out(held_out)
    return network


def failed_checks(posterior: pp.Posterior) -> list[str]:
    return [name for name, check in posterior.checks.items() if check.passed is False]


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.InferenceWarning)
    parts = {"amortized": amortized, "focused": focused, "checks": checks}
    print(json.dumps(parts[sys.argv[1]](*sys.argv[2:])))
