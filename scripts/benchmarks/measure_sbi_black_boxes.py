"""sbi's NPE with a spline flow, on stored simulations of an sbibm task. Runs in the peers' environment."""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np
import torch
from sbi.inference import NPE
from sbi.utils import BoxUniform
from torch.distributions import Independent, LogNormal, Normal

DRAWS = 10_000


def independent(family: type, loc: list[float], scale: list[float]) -> Independent:
    return Independent(family(torch.tensor(loc), torch.tensor(scale)), 1)


PRIORS = {
    "two_moons": BoxUniform(-torch.ones(2), torch.ones(2)),
    "gaussian_mixture": BoxUniform(-10 * torch.ones(2), 10 * torch.ones(2)),
    "slcp": BoxUniform(-3 * torch.ones(5), 3 * torch.ones(5)),
    "lotka_volterra": independent(LogNormal, [-0.125, -3, -0.125, -3], [0.5] * 4),
    "gaussian_linear": independent(Normal, [0.0] * 10, [0.1**0.5] * 10),
    "sir": independent(LogNormal, np.log([0.4, 0.125]).tolist(), [0.5, 0.2]),
}


def main(task: str, size: str, folder: str) -> dict[str, float]:
    """Train on the folder's simulations, and write draws for each of its observations."""
    torch.manual_seed(0)
    os.chdir(folder)  # It writes logs where it stands.
    simulations = np.load(f"{task}-{size}.npz")
    theta, x = (torch.tensor(simulations[name], dtype=torch.float32) for name in ("theta", "x"))
    started, trainer = time.perf_counter(), NPE(PRIORS[task], density_estimator="nsf", show_progress_bars=False)
    trainer.append_simulations(theta, x).train()
    seconds, posterior = time.perf_counter() - started, trainer.build_posterior()
    for number, observed in enumerate(np.load(f"{task}-observations.npy"), start=1):
        draws = posterior.sample((DRAWS,), x=torch.tensor(observed, dtype=torch.float32), show_progress_bars=False)
        np.save(Path(f"{task}-{size}-sbi-{number}.npy"), draws.numpy())
    return {"seconds": seconds}


if __name__ == "__main__":
    print(f"\n{json.dumps(main(*sys.argv[1:]))}")
