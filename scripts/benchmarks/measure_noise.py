"""Measure what noise costs, as the CPU time of `simulate` over that of the same simulator with a plain generator.

The two take turns, in one process. The line of JSON has, for each row, their nanoseconds a draw and the ratio.
"""

import json
import random
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import psutil

import pyprob_like as pp
from pyprob_like.distributions import Normal, Uniform

UNRECORDED_DRAWS, RECORDED_DRAWS, TURNS = 100_000, 500, 5


def count_hits(rng: Any, chance: float, draws: int) -> float:
    """The least that a simulator can do with the cheapest draw."""
    hits = 0
    for _ in range(draws):
        if rng.random() < chance:
            hits += 1
    return hits / draws


def diffuse(rng: Any, rate: float, draws: int) -> float:
    """An Ornstein-Uhlenbeck process, by Euler's method."""
    level = 0.0
    for _ in range(draws):
        level += rng.gauss(0, 0.1) - 0.01 * rate * level
    return level


Simulator = Callable[[Any, float, int], float]


def model(simulator: Simulator, generator: Callable[[], Any], draws: int) -> None:
    parameter = pp.sample(Uniform(0, 1), name="parameter")
    pp.observe(Normal(simulator(generator(), parameter, draws), 1), name="y")


def intercepted(simulator: Simulator, draws: int) -> None:
    with pp.intercept(record=False):
        model(simulator, lambda: random, draws)


def plain_loop(simulator: Simulator, generator: Callable[[], Any], draws: int, runs: int) -> None:
    for _ in range(runs):
        simulator(generator(), random.random(), draws)


def cpu_seconds() -> float:
    """Of this process and of its children, whether they are running or have ended."""
    own = psutil.Process()
    running = sum(sum(child.cpu_times()[:4]) for child in own.children(recursive=True))
    return time.process_time() + sum(own.cpu_times()[2:4]) + running


def compare(
    plain: Callable[[], Any], ours: Callable[[], Any], draws: int, clock: Callable[[], float] = time.process_time
) -> list[float]:
    """The nanoseconds that each takes for one of its `draws`, and their ratio. All are medians over the turns."""

    def timed(work: Callable[[], Any]) -> float:
        started = clock()
        work()
        return 1e9 * (clock() - started) / draws

    ours()
    timings = [(timed(plain), timed(ours)) for _ in range(TURNS)]
    return [*map(median, zip(*timings, strict=True)), median(second / first for first, second in timings)]


def python_rows() -> dict[str, list[float]]:
    unrecorded, recorded = partial(pp.Random, record=False), partial(pp.Random, control=False)
    rows = {}
    for title, simulator, plain, ours, runs in (
        ("`Random`, `gauss`", diffuse, random.Random, unrecorded, 16),
        ("`Random`, `random`", count_hits, random.Random, unrecorded, 64),
        ("`Generator`, `random`", count_hits, np.random.default_rng, partial(pp.Generator, record=False), 16),
        ("`intercept`, `gauss`", diffuse, lambda: random, None, 16),
        ("`intercept`, `random`", count_hits, lambda: random, None, 64),
    ):
        fn = partial(intercepted, simulator) if ours is None else partial(model, simulator, ours)
        rows[f"Unrecorded: {title}"] = compare(
            partial(plain_loop, simulator, plain, UNRECORDED_DRAWS, runs),
            partial(pp.simulate, pp.Model(partial(fn, UNRECORDED_DRAWS)), runs, seed=0),
            UNRECORDED_DRAWS * runs,
        )
    runs = 128
    for title, reentrant in (("interleaved", None), ("one at a time", False)):
        for method, simulator in (("gauss", diffuse), ("random", count_hits)):
            fn = partial(model, simulator, recorded, RECORDED_DRAWS)
            rows[f"Recorded, {title}: `Random`, `{method}`"] = compare(
                partial(plain_loop, simulator, random.Random, RECORDED_DRAWS * runs, 1),
                partial(pp.simulate, pp.Model(fn, reentrant=reentrant), runs, seed=0),
                RECORDED_DRAWS * runs,
            )
    return rows


def compiled_rows(program: Path, runs: int = 256) -> dict[str, list[float]]:
    rows = {}
    for kind in ("fibers", "forked"):
        with pp.RemoteModel.launch([program, kind]) as remote:
            rows[f"Unrecorded: C++, {kind}"] = compare(
                partial(subprocess.run, [program, "plain", str(runs)], check=True, capture_output=True),
                partial(pp.simulate, remote, runs, seed=0),
                UNRECORDED_DRAWS * runs,
                cpu_seconds,
            )
    return rows


if __name__ == "__main__":
    print(json.dumps(python_rows() | compiled_rows(Path(sys.argv[1]))))
