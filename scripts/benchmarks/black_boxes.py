"""Posteriors with no likelihood on the tasks of sbibm, beside sbi's, and how often their checks fail."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from statistics import mean
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from harness import BLACK_BOXES, C2ST, ROOT, SBI_BLACK_BOXES, measure, show

TASKS = ("slcp", "lotka_volterra", "two_moons", "gaussian_mixture")
#: These are run without `focus`.
OTHER_TASKS = ("sir",)
SIZES, NUMBERS = (10_000, 1000), (1, 2, 3)
CHECKS = ("coverage", "local coverage", "data", "any")


def black_boxes(repeats: int) -> None:
    """Make one run, whatever `repeats` is. Each measurement has one thread, and each core has one at a time."""
    package = next(ROOT.glob(".venv-peers/lib/*/site-packages/sbibm"))

    def on_one_thread(command: list[Any], *arguments: Any) -> dict[str, Any]:
        measured = measure(command, *arguments, OMP_NUM_THREADS="1")
        print(*arguments, measured, file=sys.stderr)
        return measured

    def scores(task: str, size: int, method: str, numbers: tuple[int, ...]) -> list[float]:
        files = {number: f"{folder}/{task}-{size}-{method}-{number}.npy" for number in numbers}
        return [on_one_thread(C2ST, package, task, number, file)["c2st"] for number, file in files.items()]

    def amortized(task: str, size: int) -> dict[str, Any]:
        ours = on_one_thread(BLACK_BOXES, "amortized", task, size, folder)
        theirs = on_one_thread(SBI_BLACK_BOXES, task, size, folder)
        return {
            "ours": ours | {"c2st": scores(task, size, "amortized", NUMBERS)},
            "sbi": theirs | {"c2st": scores(task, size, "sbi", NUMBERS)},
            "checks": on_one_thread(BLACK_BOXES, "checks", task, size, folder) if size == SIZES[0] else None,
        }

    def focused(task: str, number: int) -> dict[str, Any]:
        run = on_one_thread(BLACK_BOXES, "focused", task, SIZES[0], folder, number)
        return run | {"c2st": scores(task, SIZES[0], "focus", (number,))}

    with TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as threads:
        for task in (*TASKS, *OTHER_TASKS):
            files = [package / f"tasks/{task}/files/num_observation_{number}/observation.csv" for number in NUMBERS]
            np.save(f"{folder}/{task}-observations.npy", [np.loadtxt(f, delimiter=",", skiprows=1) for f in files])
        pairs = {
            (task, size): threads.submit(amortized, task, size) for task in (*TASKS, *OTHER_TASKS) for size in SIZES
        }
        rounds = {task: [threads.submit(focused, task, number) for number in NUMBERS] for task in TASKS}

    rows = []
    for (task, size), pair in pairs.items():
        focus = [future.result() for future in rounds.get(task, ()) if size == SIZES[0]]
        rows.append(
            [task, f"{size:,}", *_cells([pair.result()["sbi"]]), *_cells([pair.result()["ours"]]), *_cells(focus)]
        )
    show(["Task", "Simulations", "sbi", "s", "Amortized", "s", "With `focus`", "s"], rows)

    rows = []
    for (task, _), pair in pairs.items():
        if shares := pair.result()["checks"]:
            figures = [*(shares["fresh"].get(name, 0) for name in CHECKS), shares["predictions"]]
            figures += [shares["narrow"].get(name, 0) for name in CHECKS[:2]]
            rows.append(
                [task, *(f"{share:.0%}" for share in (*figures, shares["moved, data"], shares["moved, either"]))]
            )
    broken = ["Narrowed: coverage", "local", "An output moved: data", "data or predictions"]
    show(["Task", "Fresh data: coverage", "local", "data", "any", "predictions", *broken], rows)


def _cells(runs: list[dict[str, Any]]) -> list[str]:
    """The mean C2ST of some runs, with a star for each posterior that failed a check, and their mean time."""
    if not runs:
        return ["", ""]
    stars = "\\*" * sum(bool(failed) for run in runs for failed in run.get("failed", ()))
    c2st = mean(score for run in runs for score in run["c2st"])
    return [f"{c2st:.3f}{stars}", f"{mean(run['seconds'] for run in runs):.0f}"]
