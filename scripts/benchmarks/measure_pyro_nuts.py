"""Pyro's NUTS on a model of simulators/differentiable, with a compiled density. Runs in the peers' environment."""

import json
import sys
import time

import numpy as np
import pyro
import torch
from pyro.distributions import Bernoulli, HalfNormal, Normal
from torch import Tensor

WARM_UP, SAMPLES = 400, 1000


def normals(y: Tensor, design: Tensor) -> None:
    x = pyro.sample("x", Normal(torch.zeros(len(y)), 1).to_event(1))
    pyro.sample("y", Normal(x, 0.5).to_event(1), obs=y)


def hierarchy(y: Tensor, design: Tensor) -> None:
    mean = pyro.sample("mean", Normal(0.0, 5.0))
    spread, noise = (pyro.sample(name, HalfNormal(2.0)) for name in ("spread", "noise"))
    effects = pyro.sample("effects", Normal(mean * torch.ones(len(y)), spread).to_event(1))
    pyro.sample("y", Normal(effects[:, None].expand(y.shape), noise).to_event(2), obs=y)


def logistic(y: Tensor, design: Tensor) -> None:
    weights = pyro.sample("weights", Normal(torch.zeros(design.shape[1]), 1).to_event(1))
    pyro.sample("y", Bernoulli(logits=design @ weights).to_event(1), obs=y)


def main(name: str, folder: str, seed: str) -> dict[str, float]:
    pyro.set_rng_seed(int(seed))
    pyro.enable_validation(False)
    data = {key: torch.tensor(array, dtype=torch.float32) for key, array in np.load(f"{folder}/data.npz").items()}
    kernel = pyro.infer.NUTS(globals()[name], jit_compile=True, ignore_jit_warnings=True, full_mass=name == "logistic")
    times = [time.perf_counter()]
    mcmc = pyro.infer.MCMC(
        kernel, SAMPLES, WARM_UP, hook_fn=lambda *_: times.append(time.perf_counter()), disable_progbar=True
    )
    mcmc.run(**data)
    np.save(f"{folder}/draws.npy", np.column_stack(list(mcmc.get_samples().values()))[None])
    return {"seconds": times[-1] - times[0], "sampling_seconds": times[-1] - times[WARM_UP]}


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
