"""Pyro's CSIS on the HMM, with an LSTM guide of our size. Runs in the peers' environment, and prints JSON."""

import json
import sys
import time
from pathlib import Path

import pyro
import torch
from pyro.distributions import Categorical, Normal
from torch import Tensor, nn

DATA = json.loads((Path(__file__).resolve().parents[2] / "simulators/hmm/observations.json").read_text())["y"]
OBSERVED = {f"y{step}": torch.tensor(float(value)) for step, value in enumerate(DATA)}
INITIAL = torch.tensor([0.33, 0.33, 0.34])
TRANSITIONS = torch.tensor([[0.1, 0.5, 0.4], [0.2, 0.2, 0.6], [0.15, 0.15, 0.7]])
LEVELS = torch.tensor([-1.0, 1.0, 0.0])
HIDDEN, BATCH, SAMPLES = 64, 10, 2000


def model(observations: dict[str, Tensor] = OBSERVED) -> None:
    state = pyro.sample("x0", Categorical(INITIAL))
    for step in range(len(DATA)):
        state = pyro.sample(f"x{step + 1}", Categorical(TRANSITIONS[state]))
        pyro.sample(f"y{step}", Normal(LEVELS[state], 1.0), obs=observations[f"y{step}"])


class Guide(nn.Module):
    """As in inference compilation, a step reads an embedding of all data, its own address and the last draw."""

    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Sequential(nn.Linear(len(DATA), HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, HIDDEN))
        self.addresses, self.values = nn.Embedding(len(DATA) + 1, HIDDEN), nn.Embedding(4, HIDDEN)
        self.cell, self.head = nn.LSTMCell(HIDDEN, HIDDEN), nn.Linear(HIDDEN, 3)

    def forward(self, observations: dict[str, Tensor] = OBSERVED) -> None:
        pyro.module("guide", self)
        summary, memory, state = self.embed(torch.stack([observations[name] for name in OBSERVED])), None, 3
        for step in range(len(DATA) + 1):
            memory = self.cell(summary + self.addresses.weight[step] + self.values.weight[state], memory)
            state = pyro.sample(f"x{step}", Categorical(logits=self.head(memory[0])))


def main(seconds: str, seed: str) -> dict[str, float]:
    pyro.set_rng_seed(int(seed))
    pyro.enable_validation(False)
    csis = pyro.infer.CSIS(model, Guide(), pyro.optim.Adam({"lr": 0.003}), SAMPLES, BATCH)
    started, traces = time.perf_counter(), 0
    while (training := time.perf_counter() - started) < float(seconds):
        csis.step()
        traces += BATCH
    with torch.no_grad():
        ess = float(csis.run(OBSERVED).get_ESS())
    query = time.perf_counter() - started - training
    return {"seconds": training, "traces": traces, "share": ess / SAMPLES, "effective": ess / query}


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
