"""Posteriors far narrower than their priors, with no network, beside emcee, dynesty, pocoMC and `particles`.

Every measurement has one thread. The error of a mean is given in posterior standard deviations, and in the Monte Carlo
standard errors (MCSEs) that the ESS implies, sd / √ESS. The second is near 1 if the ESS is honest.
"""

import json
import math
import sys
from statistics import median
from tempfile import NamedTemporaryFile
from typing import Any

import numpy as np
from harness import HARD, PARTICLES, SAMPLERS, measure, show, spread

Run = dict[str, Any]

PROBLEMS = {"influenza": "Influenza", "collinear:8": "Regression, 8", "collinear:30": "Regression, 30"}
#: Each peer's module and options, which measure_samplers.py explains.
PEERS = {
    "emcee, stretch": ("emcee", {}),
    "emcee, differential evolution": ("emcee", {"differential_evolution": True}),
    "dynesty, 500 live points": ("dynesty", {}),
    "dynesty, 100 live points": ("dynesty", {"live_points": 100}),
    "pocoMC, no flow": ("pocomc", {}),
    "pocoMC, flow": ("pocomc", {"flow": "maf3"}),
}
#: Left out, because each would take many minutes.
TOO_SLOW = {("collinear:30", "dynesty, 500 live points"), ("collinear:30", "pocoMC, flow")}
#: The variances of the log likelihood to which the PMMH of `particles` is tuned. Theory advises the first, for a filter
#: whose time is proportional to its particles. A small filter's time in Python is mostly overhead, hence the second.
VARIANCES = (1.5, 0.3)
CHAIN_SECONDS = 120
MODELS_PER_FAMILY = 80
ERROR_COLUMNS = {"Worst mean's error, sd": ".3f", "RMS error, MCSEs": ".1f", "Log evidence's error": "+.3f"}


def samplers(repeats: int) -> None:
    """Compare the effective samples for each execution with those of the best peer, in the best of its settings."""
    rows, ratio_rows = [], []
    for name, title in PROBLEMS.items():
        peers: dict[str, list[Run]] = {peer: [] for peer in PEERS if (name, peer) not in TOO_SLOW}
        ours = []
        with NamedTemporaryFile(suffix=".json") as file:
            exact = measure(HARD, "export", name, file.name)
            for seed in range(repeats):
                for peer, runs in peers.items():
                    module, options = PEERS[peer]
                    runs.append(_on_one_thread(SAMPLERS, module, file.name, seed, json.dumps(options)))
                ours.append(_on_one_thread(HARD, "query", name, seed))
        for sampler, runs in (peers | {_our_title(ours): ours}).items():
            capped = " (capped)" * any(run.get("capped", False) for run in runs)
            figures = [_cell([run[key] for run in runs]) for key in ("executions", "ess", "seconds")]
            efficiency = _cell(_efficiencies(runs), ".1f")
            rows.append([title, sampler + capped, *figures, efficiency, *_error_cells(runs, exact)])
        best = max(peers, key=lambda peer: median(_efficiencies(peers[peer])))
        theirs = median(_efficiencies(peers[best]))
        ratio = _cell([efficiency / theirs for efficiency in _efficiencies(ours)], ".2f")
        ratio_rows.append([title, best, f"{theirs:.1f}", _cell(_efficiencies(ours), ".1f"), ratio, _reliable(ours)])
    show(["Model", "Sampler", "Executions", "ESS", "Seconds", "ESS per 1,000 executions", *ERROR_COLUMNS], rows)
    left_out = "; ".join(f"{peer} on {PROBLEMS[name]}" for name, peer in sorted(TOO_SLOW))
    print(f"Left out as too slow: {left_out}.\n")
    show(["ESS per 1,000 executions", "Best peer", "Its figure", "pyprob-like", "Ratio", "Reliable"], ratio_rows)


def pmmh(repeats: int) -> None:
    """Compare our time with what the PMMH of `particles` needs for the same ESS, not counting its tuning."""
    chains: dict[float, list[Run]] = {variance: [] for variance in VARIANCES}
    ours = []
    with NamedTemporaryFile(suffix=".json") as file:
        exact = measure(HARD, "export", "state_space", file.name)
        for seed in range(repeats):
            for variance, runs in chains.items():
                runs.append(_on_one_thread(PARTICLES, file.name, seed, variance, CHAIN_SECONDS))
            ours.append(_on_one_thread(HARD, "query", "state_space", seed))
    peers = {f"particles, tuned to a variance of {variance}": runs for variance, runs in chains.items()}

    columns = {"particles": ",.0f", "variance": ".2f", "steps": ",.0f", "acceptance": ".0%", "tuning_seconds": ".0f"}
    rows = [
        [title, *(_cell([run[key] for run in runs], form) for key, form in columns.items())]
        for title, runs in peers.items()
    ]
    show(["PMMH", "Particles", "Variance of the log likelihood", "Steps", "Accepted", "Tuning, s"], rows)

    rows = []
    for title, runs in (peers | {_our_title(ours): ours}).items():
        figures = [_cell([run[key] for run in runs], ",.1f") for key in ("seconds", "cpu_seconds", "ess")]
        rows.append([title, *figures, _cell(_rates(runs), ".2f"), *_error_cells(runs, exact)])
    show(["Series of 200 steps", "Seconds", "CPU seconds", "ESS", "ESS per second", *ERROR_COLUMNS], rows)

    rows = []
    for title, runs in peers.items():
        rate = median(_rates(runs))
        seconds = [_cell([run["ess"] / rate for run in ours], ",.1f"), _cell([run["seconds"] for run in ours], ",.1f")]
        cpu_rate = median(_rates(runs, "cpu_seconds"))
        ratio = _cell([our_rate / rate for our_rate in _rates(ours)], ".2f")
        cpu_ratio = _cell([our_rate / cpu_rate for our_rate in _rates(ours, "cpu_seconds")], ".2f")
        rows.append([title, *seconds, ratio, cpu_ratio, _reliable(ours)])
    show(["Seconds for pyprob-like's ESS", "particles", "pyprob-like", "Ratio", "In CPU time", "Reliable"], rows)


def stochastic(repeats: int) -> None:
    """Run default queries on two models with many discrete draws."""
    names = [name for name in ("epidemic", "mixture") for _ in range(repeats)]
    runs = [_on_one_thread(HARD, "stochastic", name, index % repeats) for index, name in enumerate(names)]
    show(["Model", *runs[0]], [[name, *run.values()] for name, run in zip(names, runs, strict=True)])


def trust(repeats: int) -> None:
    """Count the posteriors of random models that are called reliable, and are off by over four standard errors."""
    runs = measure(HARD, "random_models", MODELS_PER_FAMILY, OMP_NUM_THREADS="1")
    runs["All"] = {key: [value for run in runs.values() for value in run[key]] for key in runs["ridge"]}
    rows = []
    for family, run in runs.items():
        reliable = np.array(run["reliable"])
        wrong = [(reliable & (np.array(run[key]) > 4)).sum() for key in ("mean_errors", "evidence_errors")]
        rows.append([family, *map(str, (len(reliable), reliable.sum(), *wrong)), f"{median(run['executions']):,.0f}"])
    show(["Family", "Models", "Reliable", "With a wrong mean", "With a wrong evidence", "Median executions"], rows)


def _on_one_thread(command: list[Any], *arguments: Any) -> Run:
    """Make one measurement, and log it, since the tables come minutes later."""
    run = measure(command, *arguments, OMP_NUM_THREADS="1")
    print({key: value for key, value in run.items() if key != "means"}, file=sys.stderr)
    return run


def _efficiencies(runs: list[Run]) -> list[float]:
    """The effective samples per 1,000 executions of each run."""
    return [1000 * run["ess"] / run["executions"] for run in runs]


def _rates(runs: list[Run], clock: str = "seconds") -> list[float]:
    """The effective samples per second of each run, by the time that is stored under `clock`."""
    return [run["ess"] / run[clock] for run in runs]


def _our_title(runs: list[Run]) -> str:
    """Name this package, with the methods in which its runs ended."""
    return f"pyprob-like, {' or '.join(sorted({run['method'] for run in runs}))}"


def _reliable(runs: list[Run]) -> str:
    """Say how many of our runs passed their diagnostics."""
    return f"{sum(run['reliable'] for run in runs)} of {len(runs)}"


def _error_cells(runs: list[Run], exact: dict[str, Any]) -> list[str]:
    """Format the errors of some runs against the exact answer, in the order of `ERROR_COLUMNS`."""
    errors = (np.array([run["means"] for run in runs]) - exact["means"]) / exact["sds"]
    in_mcses = np.sqrt(np.square(errors).mean(axis=1) * [run["ess"] for run in runs])
    evidence_errors = [run["log_evidence"] - exact["log_evidence"] for run in runs]
    columns = np.abs(errors).max(axis=1).tolist(), in_mcses.tolist(), evidence_errors
    return [_cell(values, form) for values, form in zip(columns, ERROR_COLUMNS.values(), strict=True)]


def _cell(values: list[float], form: str = ",.0f") -> str:
    """Format the values that are not NaN: one alone, and several as their median and their range."""
    values = [value for value in values if not math.isnan(value)]
    if len(values) > 1:
        return spread(values, form)
    return format(values[0], form) if values else "none"
