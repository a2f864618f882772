"""pyprob on the same models and data, with its default LSTM. Runs in the peers' environment, and prints JSON."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import pyprob
import torch
from pyprob.distributions import Categorical, Normal

DATA = json.loads((Path(__file__).resolve().parents[2] / "simulators/hmm/observations.json").read_text())["y"]

# Tensors are made once, which spares pyprob a conversion at every statement.
INITIAL = torch.tensor([0.33, 0.33, 0.34])
TRANSITIONS = list(torch.tensor([[0.1, 0.5, 0.4], [0.2, 0.2, 0.6], [0.15, 0.15, 0.7]]))
LEVELS = list(torch.tensor([-1.0, 1.0, 0.0]))
NOISE = torch.tensor(1.0)


class HiddenMarkov(pyprob.Model):
    def forward(self) -> int:
        state = int(pyprob.sample(Categorical(INITIAL)))
        for step in range(len(DATA)):
            state = int(pyprob.sample(Categorical(TRANSITIONS[state])))
            pyprob.observe(Normal(LEVELS[state], NOISE), name=f"y{step}")
        return state


class Gaussian(pyprob.Model):
    def forward(self) -> torch.Tensor:
        mu = pyprob.sample(Normal(1, 5**0.5))
        for step in range(2):
            pyprob.observe(Normal(mu, 2**0.5), name=f"y{step}")
        return mu


def rate(work: Callable[[int], object], traces: int) -> float:
    """Traces per second, after a first call that builds layers and fills caches."""
    work(64)
    return traces / timed(work, traces)[1]


def timed(work: Callable[[int], Any], traces: int) -> tuple[Any, float]:
    started = time.perf_counter()
    return work(traces), time.perf_counter() - started


def jobs(model: pyprob.Model, data: list[float] = DATA) -> dict[str, Callable[[int], Any]]:
    observed, engines = {f"y{step}": value for step, value in enumerate(data)}, pyprob.InferenceEngine
    weighting = partial(model.posterior_results, observe=observed)
    return {
        "weighting": weighting,
        "training": partial(
            model.learn_inference_network,
            inference_network=pyprob.InferenceNetwork.LSTM,
            observe_embeddings={name: {"dim": 8} for name in observed},
        ),
        "network": partial(weighting, inference_engine=engines.IMPORTANCE_SAMPLING_WITH_INFERENCE_NETWORK),
        "steps": partial(weighting, inference_engine=engines.LIGHTWEIGHT_METROPOLIS_HASTINGS),
    }


def rates(model: pyprob.Model, **traces: int) -> dict[str, float]:
    return {name: rate(jobs(model)[name], count) for name, count in traces.items()}


def remote(program: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        address = f"ipc://{folder}/socket"
        simulator = subprocess.Popen([program, "--name-each", "--fibers", address])
        try:
            return rates(pyprob.RemoteModel(address), training=64, network=250)
        finally:
            simulator.kill()


def effective(seconds: str, samples: int = 1000) -> dict[str, float]:
    work, traces, training = jobs(HiddenMarkov()), 0, 0.0
    work["training"](64)
    while training < float(seconds):
        traces, training = traces + 256, training + timed(work["training"], 256)[1]
    posterior, query = timed(work["network"], samples)
    ess = float(posterior.effective_sample_size)
    return {"seconds": training, "traces": traces, "share": ess / samples, "effective": ess / query}


def save_gaussian(folder: str) -> dict[str, float]:
    jobs(model := Gaussian(), [8, 9])["training"](1000)
    model.save_inference_network(f"{folder}/pyprob")
    return {}


def latency(folder: str) -> dict[str, float]:
    # Its files are pickles, which torch no longer opens by default. This one was written a moment ago.
    os.environ["TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD"] = "1"
    (model := Gaussian()).load_inference_network(f"{folder}/pyprob")
    first, *later = (1 / timed(jobs(model, [8, 9])["network"], 1000)[1] for _ in range(3))
    return {"first": first, "later": median(later)}


PARTS = {
    "python": lambda: rates(HiddenMarkov(), weighting=1000, training=1280, network=300),
    "training": lambda: rates(HiddenMarkov(), training=1280),
    "mh": lambda: rates(HiddenMarkov(), steps=1500),
    **{part.__name__: part for part in (remote, effective, save_gaussian, latency)},
}

if __name__ == "__main__":
    name, *given = sys.argv[1:]
    pyprob.seed(0 if name == "save_gaussian" else int(given.pop()))
    pyprob.set_verbosity(0)
    print(f"\n{json.dumps(PARTS[name](*given))}")
