"""Train on a dataset, alone or as a rank under torchrun. Prints JSON."""

import json
import os
import resource
import sys
import warnings
from pathlib import Path

import numpy as np
from measure_ours import example, timed

import pyprob_like as pp
from pyprob_like.distributions import Normal


def is_first_rank() -> bool:
    """Whether this is the process that prints: the only one, or rank 0 under torchrun."""
    return "WORLD_SIZE" not in os.environ or os.environ.get("RANK", "0") == "0"


def wide() -> None:
    """A simulator with one draw and a thousand observed values, whose traces are large."""
    pp.observe(Normal(np.full(1000, pp.sample(Normal(0, 1), name="mu")), 10), name="y")


def make(folder: str, name: str, traces: str) -> dict[str, float]:
    """Simulate a dataset into `folder`, and measure its bytes for each trace."""
    dataset = pp.simulate(wide if name == "wide" else example(name)[0], int(traces), path=folder, seed=0, workers=2)
    assert isinstance(dataset, pp.Dataset)
    return {"bytes": sum(shard.stat().st_size for shard in Path(folder).glob("shard-*.h5")) / len(dataset)}


def train(folder: str, traces: str, seed: str) -> dict[str, float]:
    """Measure the rate and the peak memory of training on a dataset, and for the HMM the network's quality too.

    Opening, scaling and validation are timed. A first, short run gets lazy imports out of the way.
    """
    pp.train(pp.simulate(example("gaussian")[0], 200, seed=0), 200, seed=0)
    network, seconds = timed(pp.train, folder, int(traces), seed=int(seed), optimizer=pp.Optimizer(patience=None))
    measurements = {
        "rate": int(traces) / seconds,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000,
    }
    is_hmm = network.observed == ["y"] and "state" in next(pp.load(folder).shards()).names
    if is_hmm and is_first_rank():
        measurements["loss"] = min(row["validation_loss"] for row in network.history)
        posterior = pp.infer(*example("hmm"), network=network, method="is", num_samples=5000, seed=0)
        measurements["ess"] = posterior.ess / 5000
    return measurements


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.InferenceWarning)
    result = {"make": make, "train": train}[sys.argv[1]](*sys.argv[2:])
    if is_first_rank():
        print(json.dumps(result))
