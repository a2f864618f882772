"""NumPyro's NUTS on a model of simulators/differentiable. Runs in an environment of its own."""

import json
import sys
import time

import jax
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Bernoulli, HalfNormal, Normal

WARM_UP, SAMPLES = 1000, 10_000


def normals(y: Array, design: Array) -> None:
    numpyro.sample("y", Normal(numpyro.sample("x", Normal(np.zeros(len(y)), 1)), 0.5), obs=y)


def hierarchy(y: Array, design: Array) -> None:
    mean = numpyro.sample("mean", Normal(0, 5))
    spread, noise = (numpyro.sample(name, HalfNormal(2)) for name in ("spread", "noise"))
    effects = numpyro.sample("effects", Normal(mean * np.ones(len(y)), spread))
    numpyro.sample("y", Normal(effects[:, None], noise), obs=y)


def logistic(y: Array, design: Array) -> None:
    weights = numpyro.sample("weights", Normal(np.zeros(design.shape[1]), 1))
    numpyro.sample("y", Bernoulli(logits=design @ weights), obs=y)


def main(name: str, folder: str, seed: str) -> dict[str, float]:
    data = {key: jax.numpy.asarray(array) for key, array in np.load(f"{folder}/data.npz").items()}
    kernel = numpyro.infer.NUTS(globals()[name], dense_mass=name == "logistic")
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=WARM_UP, num_samples=SAMPLES, progress_bar=False)
    started = time.perf_counter()
    mcmc.run(jax.random.key(int(seed)), **data)
    np.save(f"{folder}/draws.npy", np.column_stack(list(mcmc.get_samples().values()))[None])
    seconds = time.perf_counter() - started
    # The loop that goes on from a state is compiled anew, so only its second run is timed.
    for _ in range(2):
        mcmc.post_warmup_state, started = mcmc.last_state, time.perf_counter()
        mcmc.run(mcmc.last_state.rng_key, **data)
        jax.block_until_ready(mcmc.get_samples())
    return {"seconds": seconds, "sampling_seconds": time.perf_counter() - started}


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
