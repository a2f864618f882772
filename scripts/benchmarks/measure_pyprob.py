"""pyprob on the same HMM and data, with its default LSTM. Runs in the peers' environment, and prints JSON."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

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


def rate(work: Callable[[int], object], traces: int) -> float:
    """Traces per second, after a first call that builds layers and fills caches."""
    work(64)
    started = time.perf_counter()
    work(traces)
    return traces / (time.perf_counter() - started)


def rates(model: pyprob.Model, weighted: int, trained: int, guided: int) -> dict[str, float]:
    observed = {f"y{step}": value for step, value in enumerate(DATA)}
    weighting = partial(model.posterior_results, observe=observed)
    training = partial(
        model.learn_inference_network,
        inference_network=pyprob.InferenceNetwork.LSTM,
        observe_embeddings={name: {"dim": 8} for name in observed},
    )
    network = partial(weighting, inference_engine=pyprob.InferenceEngine.IMPORTANCE_SAMPLING_WITH_INFERENCE_NETWORK)
    return {
        "weighting": rate(weighting, weighted),
        "training": rate(training, trained),
        "network": rate(network, guided),
    }


def main(seed: str, program: str | None = None) -> dict[str, float]:
    pyprob.seed(int(seed))
    pyprob.set_verbosity(0)
    if program == "mh":
        observed = {f"y{step}": value for step, value in enumerate(DATA)}
        engine = pyprob.InferenceEngine.LIGHTWEIGHT_METROPOLIS_HASTINGS
        return {
            "steps": rate(partial(HiddenMarkov().posterior_results, observe=observed, inference_engine=engine), 1500)
        }
    if program == "training":
        return rates(HiddenMarkov(), 1, 1280, 1)
    if program is None:
        return rates(HiddenMarkov(), 1000, 1280, 300)
    with tempfile.TemporaryDirectory() as folder:
        address = f"ipc://{folder}/socket"
        simulator = subprocess.Popen([program, "--name-each", "--fibers", address])
        try:
            return rates(pyprob.RemoteModel(address), 64, 64, 250)
        finally:
            simulator.kill()


if __name__ == "__main__":
    print(f"\n{json.dumps(main(*sys.argv[1:]))}")
