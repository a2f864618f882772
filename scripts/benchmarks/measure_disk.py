"""Train on a dataset, alone or as a rank under torchrun. Prints JSON."""

import json
import resource
import sys
import warnings

import numpy as np
from measure_ours import example, timed

import pyprob_like as pp
from pyprob_like.distributions import Normal
from pyprob_like.training.team import is_first_rank


def wide() -> None:
    pp.observe(Normal(np.full(1000, pp.sample(Normal(0, 1), name="mu")), 10), name="y")


def make(folder: str, name: str, traces: str) -> dict[str, float]:
    dataset = pp.simulate(wide if name == "wide" else example(name)[0], int(traces), path=folder, seed=0, workers=2)
    assert isinstance(dataset, pp.Dataset)
    return {"bytes": sum(file.path.stat().st_size for file in dataset.files) / len(dataset)}


def train(folder: str, traces: str, seed: str) -> dict[str, float]:
    """Opening, scaling and validation are timed. A first, short run gets lazy imports out of the way."""
    pp.train(pp.simulate(example("gaussian")[0], 200, seed=0), 200, seed=0)
    network, seconds = timed(pp.train, folder, int(traces), seed=int(seed), optimizer=pp.Optimizer(patience=None))
    found = {"rate": int(traces) / seconds, "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000}
    if network.observed == ["y"] and "state" in [site.name for site in network.sites] and is_first_rank():
        found["loss"] = min(row["validation_loss"] for row in network.history)
        found["ess"] = pp.infer(*example("hmm"), network=network, method="is", num_samples=5000, seed=0).ess / 5000
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.InferenceWarning)
    result = {"make": make, "train": train}[sys.argv[1]](*sys.argv[2:])
    if is_first_rank():
        print(json.dumps(result))
