"""Measure this package beside its peers. Each measurement has a fresh process, and the libraries take turns."""

import argparse
import os
import platform
import socket
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import mean, median
from tempfile import TemporaryDirectory
from typing import Any

from black_boxes import black_boxes
from gradients import autoencoder, hmc
from hard_posteriors import pmmh, samplers, stochastic, trust
from harness import (
    C2ST,
    DISK,
    ENVIRONMENT,
    EXPERIMENTS,
    HERE,
    LANGUAGES,
    METHODS,
    NOISE,
    OURS,
    PROGRAMS,
    PROPOSALS,
    PYPROB,
    READING,
    ROOT,
    SOAK,
    built,
    measure,
    show,
    spread,
)
from speed import PARTS
from training import PARTS as TRAINING_PARTS


def quality(repeats: int) -> None:
    rows = []
    for name in ("gaussian", "marsaglia", "marsaglia:marked", "hmm", "influenza"):
        runs = [measure(OURS, "quality", name, seed) for seed in range(repeats)]
        columns = {"weighting_ess": ".1%", "network_ess": ".0%"}
        rows.append([name, *(spread([run[key] for run in runs], form) for key, form in columns.items())])
    show(["Model", "ESS from the prior", "ESS with the network"], rows)


def memory(repeats: int) -> None:
    runs = [[measure(PROPOSALS, "memory", between, seed)["ess"] for between in (0, 50)] for seed in range(repeats)]
    figures = [spread([run[index] for run in runs], ".0%") for index in (0, 1)]
    ratio = spread([far / near for near, far in runs], ".2f")
    show(["Two latents and their sum", "None between", "50 between", "Ratio"], [["ESS", *figures, ratio]])


def experiments(repeats: int) -> None:
    rows = []
    for name in ("line", "loop", "theophylline", "balanced", "unbalanced"):
        runs = [measure(EXPERIMENTS, name, seed) for seed in range(1 if name == "unbalanced" else repeats)]
        reliable, means, evidences = (
            [x for run in runs for x in run[key]] for key in ("reliable", "means", "evidences")
        )
        shares = [spread([statistic(run["ess"]) for run in runs], ".0%") for statistic in (median, min)]
        errors = [f"{mean(score**2 for score in scores) ** 0.5:.2f}" if scores else "" for scores in (means, evidences)]
        seconds = spread([run["seconds"] for run in runs])
        rows.append([name, *shares, f"{sum(reliable)} of {len(reliable)}", *errors, seconds])
    show(["Model", "Median ESS", "Least", "Reliable", "Error of means", "Of evidence", "Training, s"], rows)


def programs(repeats: int) -> None:
    ways = measure(PROGRAMS, 1500, repeats)
    columns = {"runs_per_second": ".0f", "speedup": ".2f", "cpu_ms": ".2f"}
    rows = [[way, *(format(ways[way][key], form) for key, form in columns.items())] for way in ways if way != "cores"]
    show(["ngspice", "Runs a second", "Ratio", "Controller's CPU, ms a run"], rows)


def noise(repeats: int) -> None:
    program = built("noise", HERE / "noise.cpp")
    runs = [measure(NOISE, program) for _ in range(repeats)]
    rows = [
        [
            title,
            *(spread([run[title][index] for run in runs], form) for index, form in enumerate((",.0f", ",.0f", ",.2f"))),
        ]
        for title in runs[0]
    ]
    show(["Noise", "Plain, ns a draw", "Ours", "Ratio"], rows)


def languages(repeats: int) -> None:
    for part, header, form in (
        ("scaling", ["Seconds", "100 steps", "1,000 steps"], ".2f"),
        ("speed", ["HMM, traces per second", "Python", "Program"], ",.0f"),
    ):
        runs = [measure(LANGUAGES, part, seed) for seed in range(repeats)]
        rows = [
            [
                title,
                *(spread([run[title][index] for run in runs], form) for index in (0, 1)),
                spread([run[title][1] / run[title][0] for run in runs], ".2f"),
            ]
            for title in runs[0]
        ]
        show([*header, "Ratio"], rows)


def refining(repeats: int) -> None:
    rows = []
    for place, clearance in (("local", 1.2), ("remote", 1.2), ("local", 2)):
        runs = [measure(PROPOSALS, "refining", seed, place, clearance) for seed in range(repeats)]
        row = [f"Clearance {clearance}, {place}"]
        for data in ("patients", "ordinary"):
            row += [spread([run[f"{data}_{time}"] for run in runs], ".0%") for time in ("before", "after")]
            row.append(spread([run[f"{data}_after"] / run[f"{data}_before"] for run in runs], ".2f"))
        rows.append([*row, spread([run["seconds"] for run in runs])])
    show(["Dosing", "Patients, before", "After", "Ratio", "Simulated, before", "After", "Ratio", "Refining, s"], rows)


def captcha(repeats: int) -> None:
    """Measure how many captchas are read right. It makes one run, whatever `repeats` is."""
    measurements = measure(PROPOSALS, "captcha")
    rows = [
        [method, f"{measurements[method]:.1%}", f"{measurements[f'{method}_seconds']:.1f}"]
        for method in ("is", "proposal")
    ]
    show([f"Captcha, trained for {measurements['training_seconds']:.0f} s", "Read right", "Seconds an image"], rows)


def sbibm(repeats: int) -> None:
    """Score the posteriors of three sbibm tasks by the classifier test. It makes one run, whatever `repeats` is."""
    package, rows = next(ROOT.glob(".venv-peers/lib/*/site-packages/sbibm")), []

    def mean_c2st(folder: str, task: str, method: str) -> str:
        def test(number: int) -> float:
            draws = f"{folder}/{task}-{method}-{number}.npy"
            return measure(C2ST, package, task, number, draws, OMP_NUM_THREADS="1")["c2st"]

        with ThreadPoolExecutor(os.cpu_count()) as threads:
            scores = list(threads.map(test, range(1, 11)))
        print(task, method, *(f"{score:.3f}" for score in scores), file=sys.stderr)
        return f"{mean(scores):.3f} ({min(scores):.3f} to {max(scores):.3f})"

    for task in ("two_moons", "slcp", "gaussian_linear"):
        with TemporaryDirectory() as folder:
            measurements = measure(PROPOSALS, "sbibm", task, package, folder)
            auto = mean_c2st(folder, task, "auto")
            alone = auto if measurements["methods"] == ["proposal"] else mean_c2st(folder, task, "proposal")
        rows.append(
            [
                task,
                auto,
                ", ".join(measurements["methods"]),
                spread(measurements["executions"]),
                alone,
                f"{measurements['seconds']:.0f}",
            ]
        )
    show(["Task", 'Mean C2ST, "auto"', "Its method", "Executions a query", "Network alone", "Training, s"], rows)


def smc(repeats: int) -> None:
    measurements = measure(METHODS, "spread", 20 * repeats)
    rows = [
        [title, f"{errors['sd']:.3f}", f"{errors['error']:+.3f}", f"{errors['resamplings']:.1f}"]
        for title, errors in measurements.items()
    ]
    show([f"Log evidence of the random walk, {20 * repeats} runs", "Spread", "Mean error", "Resamplings"], rows)


def length(repeats: int) -> None:
    rows = []
    for title, program in (("Python, `scan`", []), ("C++, forked", [built("random_walk")])):
        runs = [[measure(METHODS, "length", steps, *program) for steps in (100, 1000)] for _ in range(repeats)]
        for key, unit in (("seconds", "seconds"), ("megabytes", "MB")):
            figures = [spread([run[index][key] for run in runs], ".1f") for index in (0, 1)]
            rows.append([f"{title}: {unit}", *figures, spread([long[key] / short[key] for short, long in runs], ".1f")])
    show(["SMC, 256 particles", "100 steps", "1,000 steps", "Ratio"], rows)


def mh(repeats: int) -> None:
    runs = [(measure(PYPROB, "mh", seed)["steps"], measure(METHODS, "steps", seed)["steps"]) for seed in range(repeats)]
    figures = [spread([run[index] for run in runs]) for index in (0, 1)]
    ratio = spread([ours / theirs for theirs, ours in runs], ".1f")
    show(["HMM", "pyprob", "pyprob-like", "Ratio"], [["MH steps per second", *figures, ratio]])
    influenza_runs = [measure(METHODS, "influenza", seed) for seed in range(repeats)]
    columns = {"r_hat": ".4f", "ess": ",.0f", "executions": ",.0f", "seconds": ".0f"}
    row = ["Influenza", *(spread([run[key] for run in influenza_runs], form) for key, form in columns.items())]
    show(["MH with default settings", "R-hat", "ESS", "Executions", "Seconds"], [row])


def dataset(name: str, traces: int) -> tuple[Path, float]:
    """Make a dataset, and return its folder, which is kept for the next run, and its bytes for each trace."""
    folder = ROOT / "build" / f"{name}-{traces}"
    return folder, measure(DISK, "make", folder, name, traces)["bytes"]


def disk(repeats: int) -> None:
    rows = []
    for name, sizes in (("hmm", (100_000, 1_000_000)), ("wide", (2000, 20_000))):
        for size in sizes:
            folder, size_on_disk = dataset(name, size)
            runs, ratios = [], []
            for seed in range(repeats):
                runs.append(measure(DISK, "train", folder, size if name == "hmm" else max(sizes), seed))
                if name == "hmm":
                    ratios.append(runs[-1]["rate"] / measure(PYPROB, "training", seed)["training"])
            figures = [spread([run[key] for run in runs]) for key in ("megabytes", "rate")]
            rows.append([f"{name}, {size:,}", f"{size_on_disk:,.0f}", *figures, spread(ratios) if ratios else ""])
    show(["Dataset", "Bytes a trace", "Peak memory, MB", "Traces per second", "Times pyprob"], rows)


def reading(repeats: int) -> None:
    """Measure each reader's memory, on a file and on one ten times as long. It makes one run of each."""
    longest = {f"observations.{suffix}": 10**6 for suffix in ("csv", "xlsx", "ods", "json", "npz")}
    longest |= dict.fromkeys(("simulations.csv", "simulations.npz", "simulations.h5", "output.csv"), 5 * 10**6)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, length in (longest | {"traces.h5": 5 * 10**6}).items():
            path, peaks = Path(folder, name), []
            for num_rows in (length // 10, length):
                size = measure(READING, "write", path, num_rows)["megabytes"]
                peaks.append(f"{measure(READING, 'read', path)['megabytes']:,.0f}")
            rows.append([name, f"{length:,}", f"{size:,.0f}", *reversed(peaks)])
    show(["File", "Rows", "Size, MB", "Peak memory, MB", "For a tenth of the rows"], rows)


def two_agents(*arguments: Any) -> dict[str, Any]:
    """Measure training on two ranks, each under a torchrun agent of its own, as on two nodes."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        options = ["--nnodes=2", "--master-addr=127.0.0.1", f"--master-port={probe.getsockname()[1]}"]
    torchrun, variables = Path(sys.executable).with_name("torchrun"), {"OMP_NUM_THREADS": "1"}
    first, second = ([torchrun, f"--node-rank={rank}", *options, DISK[1]] for rank in (0, 1))
    with subprocess.Popen([*second, *map(str, arguments)], env=ENVIRONMENT | variables):
        return measure(first, *arguments, **variables)


def side_by_side(*arguments: Any) -> dict[str, Any]:
    """Measure two processes that exchange nothing, which shows what the machine's second core is worth."""
    with ThreadPoolExecutor() as threads:
        first, second = threads.map(lambda _: measure(DISK, *arguments, OMP_NUM_THREADS="1"), range(2))
    return first | {"rate": first["rate"] + second["rate"]}


def ranks(repeats: int) -> None:
    folder, _ = dataset("hmm", 1_000_000)
    runs = [
        {
            "One process": measure(DISK, "train", folder, 200_000, seed, OMP_NUM_THREADS="1"),
            "Two agents of one rank": two_agents("train", folder, 200_000, seed),
            "Two separate runs of half the length": side_by_side("train", folder, 100_000, seed),
        }
        for seed in range(repeats)
    ]
    columns = {"rate": ",.0f", "loss": ".3f", "ess": ".0%"}
    rows = [
        [
            title,
            *(spread([run[title][key] for run in runs], form) for key, form in columns.items()),
            spread([run[title]["rate"] / run["One process"]["rate"] for run in runs], ".2f"),
        ]
        for title in runs[0]
    ]
    show(["HMM from disk, one thread each", "Traces per second", "Held-out loss", "ESS", "Ratio"], rows)


def soak(repeats: int) -> None:
    """Look for leaks and lost traces in long runs. It makes one run of each, whatever `repeats` is."""
    runs = {"Queries": measure(SOAK, "queries")}
    for kind, total in (("fibers", 800_000), ("forked", 100_000), ("stock", 100_000)):
        runs[f"{total:,} traces, {kind}"] = measure(SOAK, "traces", kind, total)
    keys, rows = list(runs["Queries"]["readings"][0]), []
    for title, run in runs.items():
        first, *_, last = run["readings"]
        figures = [
            f"{first[key]:.0f}, {max(reading[key] for reading in run['readings']):.0f}, {last[key]:.0f}" for key in keys
        ]
        rows.append([title, *figures, run["account"]])
    show(["After a tenth, at most, at the end", *keys, "Account"], rows)


def main() -> None:
    functions = (
        *PARTS,
        quality,
        memory,
        experiments,
        programs,
        noise,
        languages,
        refining,
        captcha,
        sbibm,
        black_boxes,
        smc,
        length,
        mh,
        hmc,
        autoencoder,
        samplers,
        pmmh,
        stochastic,
        trust,
        *TRAINING_PARTS,
        disk,
        reading,
        ranks,
        soak,
    )
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}.")
    print(f"Medians of {options.repeats} runs, with their ranges.\n")
    for name in options.parts or parts:
        parts[name](options.repeats)


if __name__ == "__main__":
    main()
