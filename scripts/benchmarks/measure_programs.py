"""Measure the runs a second of ngspice under one controller, against a plain loop over the same program.

The plain loop does what a user's wrapper would: it fills in the template, runs the program in a temporary folder, and
reads its output. The last line is JSON. CPU times are for each run, and are those of the controller's process alone.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import median

import numpy as np

import pyprob_like as pp
from pyprob_like.programs.running import programs_at_once

FOLDER = Path(__file__).resolve().parents[2] / "simulators/diode"
MODEL, OBSERVATIONS = FOLDER / "diode.toml", FOLDER / "observations.json"


def plain_loop(runs: int) -> None:
    template, rng = (FOLDER / "diode.cir").read_text(), np.random.default_rng(0)
    for _ in range(runs):
        circuit = template.replace("{{log_saturation}}", str(rng.normal(-10, 0.15)))
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "diode.cir").write_text(circuit.replace("{{resistance}}", str(rng.uniform(3, 9))))
            command = ["ngspice", "--no-spiceinit", "--batch", "diode.cir"]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            [float(line.split()[1]) for line in Path(folder, "sweep.txt").read_text().splitlines()[1:]]


def simulate(runs: int) -> None:
    pp.simulate(MODEL, runs, seed=0, progress=False)


def infer(runs: int) -> None:
    with warnings.catch_warnings(action="ignore", category=pp.InferenceWarning):
        pp.infer(MODEL, json.loads(OBSERVATIONS.read_text()), method="lw", num_samples=runs, seed=0, progress=False)


def measure(work: Callable[[int], None], runs: int) -> tuple[float, float]:
    """The runs a second, and the controller's milliseconds of CPU for each run."""
    started, cpu_before = time.perf_counter(), time.process_time()
    work(runs)
    return runs / (time.perf_counter() - started), 1000 * (time.process_time() - cpu_before) / runs


def main(runs: int = 2000, repeats: int = 3) -> None:
    ways = (plain_loop, simulate, infer)
    for work in ways:
        work(20)
    rounds = [[measure(work, runs) for work in ways] for _ in range(repeats)]
    results = {}
    for index, work in enumerate(ways):
        results[work.__name__] = result = {
            "runs_per_second": median(timings[index][0] for timings in rounds),
            "speedup": median(timings[index][0] / timings[0][0] for timings in rounds),
            "cpu_ms": median(timings[index][1] for timings in rounds),
        }
        print("{:<11}{:7.1f} runs/s {:6.2f}x {:7.3f} ms of CPU".format(work.__name__, *result.values()))
    print(json.dumps({"cores": programs_at_once(), **results}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
