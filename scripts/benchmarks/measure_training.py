"""One measurement of training. Prints JSON. It uses only the API of commit 4d4f028, so that it can measure that too."""

import json
import resource
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from measure_ours import example, timed, warm_up

import pyprob_like as pp
from pyprob_like.distributions import DiscreteUniform, Normal

DRAWS, NOISE = 15, 0.5
#: Enough for the default batch of 256.
TRACES_FOR_SITES = 40_000


class Branches:
    """A simulator that takes one of many branches. Each has 15 sites, and each site has a gain for its reading."""

    def __init__(self, num_sites: int) -> None:
        rng, shape = np.random.default_rng(0), (num_sites // DRAWS, DRAWS)
        gains = rng.uniform(0.5, 1.5, shape) * rng.choice([-1, 1], shape)
        self.sites = [[(f"x{i}_{j}", gain) for j, gain in enumerate(row)] for i, row in enumerate(gains.tolist())]
        #: The mean of log p(draws) - log p(draws | readings), below which no network's loss can go.
        self.least_loss = float(-np.log1p((gains / NOISE) ** 2).sum(axis=1).mean() / 2)

    def run(self) -> None:
        branch = pp.sample(DiscreteUniform(0, len(self.sites) - 1), name="branch", control=False)
        for name, gain in self.sites[branch]:
            pp.observe(Normal(gain * pp.sample(Normal(0, 1), name=name), NOISE), name="y")


def sites(num_sites: str, source: str, seed: str) -> dict[str, float]:
    """Train on `Branches`, from "stored" traces or from the "simulator". The latter also queries, saves and loads."""
    data, branches = {"y": np.linspace(-1, 1, DRAWS)}, Branches(int(num_sites))
    warm_up(pp.Model(Branches(DRAWS).run), data)
    model = pp.Model(branches.run)
    traces = pp.simulate(model, TRACES_FOR_SITES, seed=int(seed)) if source == "stored" else model
    network, seconds = timed(pp.train, traces, TRACES_FOR_SITES, seed=int(seed))
    learned = min(row["validation_loss"] for row in network.history) / branches.least_loss
    measurements = {"rate": TRACES_FOR_SITES / seconds, "learned": learned, "sites": len(network.sites)}
    if source == "stored":
        return measurements
    with TemporaryDirectory() as folder:
        path = Path(folder, "network.h5")
        measurements["save"] = timed(network.save, path)[1]
        loaded, measurements["load"] = timed(pp.load, path)
        measurements["file"] = path.stat().st_size / 1e6
    posterior, measurements["query"] = timed(
        pp.infer, model, data, network=loaded, method="is", num_samples=1000, seed=0
    )
    measurements["ess"] = posterior.ess / 1000
    return measurements | {"memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000}


def quality(name: str, traces: str, seed: str) -> dict[str, float]:
    """Time a default training of an example, and measure the share of effective samples on its data."""
    (model, data), vectorized = example(name), example(f"{name.partition(':')[0]}:vectorized")[0]
    warm_up(model, data, traces=100)
    network, seconds = timed(pp.train, model, int(traces), seed=int(seed))
    posterior = pp.infer(vectorized, data, network=network, method="is", num_samples=10_000, seed=int(seed))
    return {"seconds": seconds, "ess": posterior.ess / len(posterior)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.InferenceWarning)
    print(json.dumps({"sites": sites, "quality": quality}[sys.argv[1]](*sys.argv[2:])))
