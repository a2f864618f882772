"""The parts on training. Run by itself, it takes the names of parts and `--repeats`."""

import argparse
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median
from typing import Any

import numpy as np
from harness import HERE, ROOT, measure, show, spread
from speed import column, in_turns

TRAINING = [sys.executable, HERE / "measure_training.py"]
#: The commit that training is compared with.
BASELINE = "4d4f028"
#: For each example, the share of effective samples to reach.
GOALS = {"hmm": 0.9, "influenza:vectorized": 0.7}
#: The numbers of traces that are tried in turn.
LENGTHS = (25_000, 50_000, 100_000, 200_000, 400_000)


def sites(repeats: int) -> None:
    """Compare the speed of training at 15 sites and at 3,000. The run at 24,000 is made once."""
    rows, by_size = [], {}
    for source in ("stored", "simulator"):
        few, many = in_turns(repeats, *((TRAINING, "sites", size, source) for size in (15, 3000)))
        by_size = {15: few, 3000: many}
        if source == "simulator":
            by_size[24_000] = [measure(TRAINING, "sites", 24_000, source, 0)]
        for size, runs in by_size.items():
            ratios = [run["rate"] / base["rate"] for run, base in zip(runs, few, strict=False)]
            figures = [spread(column(runs, "rate")), spread(ratios, ".2f"), spread(column(runs, "learned"), ".0%")]
            rows.append([f"{size:,}, {source}", *figures])
    show(["Sites, and the source of traces", "Traces per second", "Ratio", "Share of the information learned"], rows)
    forms = {"query": ".1f", "ess": ".0%", "save": ".2f", "load": ".2f", "file": ".1f", "memory": ",.0f"}
    rows = [
        [f"{n:,}", *(spread(column(runs, key), form) for key, form in forms.items())] for n, runs in by_size.items()
    ]
    show(["Sites", "1,000 samples, s", "ESS", "Saving, s", "Loading, s", "File, MB", "Peak memory, MB"], rows)


def baseline_folder() -> str:
    """Unpack the package and the examples of `BASELINE`, and return the folder."""
    folder = ROOT / "build" / BASELINE
    folder.mkdir(parents=True, exist_ok=True)
    archive = subprocess.check_output(["git", "archive", BASELINE, "pyprob_like", "simulators"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return str(folder)


def trained(name: str, traces: int, seeds: int, folder: str) -> list[dict[str, Any]]:
    """Train the package in a folder with each seed, on one thread."""
    return [
        measure(TRAINING, "quality", name, traces, seed, PYTHONPATH=folder, OMP_NUM_THREADS="1")
        for seed in range(seeds)
    ]


def seconds_to_goal(name: str, repeats: int, folder: str) -> tuple[float, str]:
    """Double a run's length until the median ESS reaches the goal. Returns the seconds, and a text of what was tried.

    The seconds are interpolated, on a logarithmic scale, between the last two lengths. They are NaN if none reached it.
    """
    seconds, shares = [], []
    for traces in LENGTHS:
        runs = trained(name, traces, repeats, folder)
        seconds.append(median(column(runs, "seconds")))
        shares.append(median(column(runs, "ess")))
        print(folder, name, traces, runs, file=sys.stderr)
        if shares[-1] >= GOALS[name]:
            break
    tried = ", ".join(f"{share:.0%} in {time:.1f} s" for share, time in zip(shares, seconds, strict=True))
    return float(np.exp(np.interp(GOALS[name], shares[-2:], np.log(seconds[-2:]), right=np.nan))), tried


def learning(repeats: int) -> None:
    """Compare the seconds of training to a given ESS with those of `BASELINE`. The two run side by side."""
    rows, folders = [], (baseline_folder(), str(ROOT))
    for name, goal in GOALS.items():
        with ThreadPoolExecutor() as threads:
            (before, tried_before), (now, tried_now) = threads.map(partial(seconds_to_goal, name, repeats), folders)
        rows.append(
            [f"{name}, {goal:.0%}", f"{before:.1f}", f"{now:.1f}", f"{now / before:.2f}", tried_before, tried_now]
        )
    show(["To an ESS of", f"{BASELINE}, s", "Now, s", "Ratio", f"Runs of {BASELINE}", "Runs now"], rows)


def seeds(repeats: int) -> None:
    """Show how the ESS after default training depends on the seed. It takes five seeds, whatever `repeats` is."""
    folders = {BASELINE: baseline_folder(), "Now": str(ROOT)}
    with ThreadPoolExecutor() as threads:
        by_version = threads.map(partial(trained, "influenza:vectorized", 100_000, 5), folders.values())
    rows = [
        [title, spread(column(runs, "ess"), ".0%"), spread(column(runs, "seconds"), ".1f")]
        for title, runs in zip(folders, by_version, strict=True)
    ]
    show(["Influenza, after default training", "ESS", "Seconds"], rows)


PARTS = (sites, learning, seeds)

if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments.repeats)
