"""Compare draws with sbibm's reference draws, by sbibm's own classifier test. Runs beside the peers. Prints JSON."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import torch

if __name__ == "__main__":
    package, task, number, draws = sys.argv[1:]
    torch.set_flush_denormal(True)  # The weights of dead units decay to such numbers, which are slow.
    # Importing the package would need all of its dependencies.
    c2st = runpy.run_path(str(Path(package) / "metrics/c2st.py"))["c2st"]
    file = Path(package) / f"tasks/{task}/files/num_observation_{number}/reference_posterior_samples.csv.bz2"
    samples = np.loadtxt(file, delimiter=",", skiprows=1), np.load(draws)
    print(json.dumps({"c2st": c2st(*(torch.tensor(sample, dtype=torch.float32) for sample in samples)).item()}))
