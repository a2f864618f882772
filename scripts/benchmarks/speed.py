"""The parts on speed. Those that compare with a peer add their rows to one chart, build/speed.png."""

import json
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from harness import PYPROB, PYRO, ROOT, SBI, SHARES, SPEED, built, measure, show, spread

RESULTS = ROOT / "build" / "speed"
TRAINING_SECONDS = 60


class Row(NamedTuple):
    """One comparison: a peer's rates and ours on some work, with a rate for each repeat."""

    work: str
    peer: str
    theirs: list[float]
    ours: list[float]

    @property
    def ratios(self) -> list[float]:
        return [ours / theirs for ours, theirs in zip(self.ours, self.theirs, strict=True)]


def figures(values: list[float]) -> str:
    return spread(values, ",.0f" if median(values) >= 20 else ".2f")


def column(runs: list[dict[str, Any]], key: str) -> list[float]:
    return [run[key] for run in runs]


def in_turns(repeats: int, *commands: tuple[Any, ...]) -> list[list[dict[str, Any]]]:
    """Run the commands in turns, with each repeat's seed as their last argument. Returns each command's runs."""
    rounds = [[measure(*command, seed) for command in commands] for seed in range(repeats)]
    return [list(runs) for runs in zip(*rounds, strict=True)]


def report(name: str, rows: list[Row]) -> None:
    """Print a part's rows, save them, and redraw the chart from the saved rows of all parts."""
    lines = [[row.work, row.peer, *map(figures, (row.theirs, row.ours, row.ratios))] for row in rows]
    show(["Per second", "Against", "Theirs", "Ours", "Ratio"], lines)
    RESULTS.mkdir(parents=True, exist_ok=True)
    (RESULTS / f"{name}.json").write_text(json.dumps(rows))
    files = [file for part in PARTS if (file := RESULTS / f"{part.__name__}.json").exists()]
    chart([Row(*row) for file in files for row in json.loads(file.read_text())], RESULTS.with_suffix(".png"))


def chart(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 0.9 + 0.27 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for place, row in enumerate(rows):
        middle, least, most = median(row.ratios), min(row.ratios), max(row.ratios)
        axes.barh(place, middle - 1, left=1, color="C0" if middle > 1 else "C1")
        axes.plot([least, most], [place, place], color="black", linewidth=1)
        axes.text(1.15 * max(most, 1), place, f"{middle:,.{0 if middle >= 20 else 2}f}", va="center", fontsize=8)
    axes.set_yticks(range(len(rows)), [f"{row.work} / {row.peer}" for row in rows], fontsize=8)
    axes.set(xscale="log", xlabel="Our rate over theirs: median and range", ylim=(len(rows) - 0.5, -0.5))
    axes.set_xlim(right=4 * axes.get_xlim()[1])
    axes.axvline(1, color="black", linewidth=0.8)
    figure.savefig(path, dpi=110)


def hmm(repeats: int) -> None:
    theirs, ours = in_turns(repeats, (PYPROB, "python"), (SPEED, "hmm"))
    against = [
        ("HMM traces, with the network", "pyprob", theirs, "network", "network"),
        ("The same, two workers", "one process", ours, "network", "workers"),
        ("The same, vectorized", "pyprob", theirs, "network", "vectorized"),
        ("The same, one at a time", "pyprob", theirs, "network", "alone"),
        ("HMM traces, likelihood weighting", "pyprob", theirs, "weighting", "weighting"),
        ("HMM traces, training", "pyprob", theirs, "training", "training"),
        ("The same, vectorized", "pyprob", theirs, "training", "vectorized_training"),
        ("HMM traces, with the network", "a plain loop", ours, "loop", "network"),
        ("The same, vectorized", "plain NumPy", ours, "numpy", "vectorized"),
    ]
    report("hmm", [Row(work, peer, column(runs, a), column(ours, b)) for work, peer, runs, a, b in against])


def remote(repeats: int) -> None:
    program = built("hmm")
    theirs, ours = in_turns(repeats, (PYPROB, "remote", program), (SPEED, "remote", program))
    rates = column(theirs, "network")
    report("remote", [Row(f"C++ HMM traces, {setting}", "pyprob", rates, column(ours, setting)) for setting in ours[0]])


def effective(repeats: int) -> None:
    """Compare effective samples per second, after the same time in training."""
    libraries = {"pyprob": (PYPROB, "effective"), "Pyro": (PYRO,), "pyprob-like": (SPEED, "effective", "hmm")}
    runs = trained_alike(repeats, "HMM", libraries)
    ours = column(runs.pop("pyprob-like"), "effective")
    report(
        "effective",
        [Row("HMM effective samples", name, column(peer_runs, "effective"), ours) for name, peer_runs in runs.items()],
    )


def influenza(repeats: int) -> None:
    libraries = {
        "sbi": (SBI, "plain"),
        "sbi on logarithms": (SBI, "logs"),
        "pyprob-like": (SPEED, "effective", "influenza"),
    }
    runs = trained_alike(repeats, "Influenza", libraries)
    against = [
        ("Influenza effective samples, vectorized", "sbi", "effective", "vectorized"),
        ("The same", "sbi on logarithms", "effective", "vectorized"),
        ("The same, both with the scalar simulator", "sbi on logarithms", "scalar", "effective"),
        ("Influenza unweighted draws, with no simulator", "sbi", "unweighted", "unweighted"),
        ("The same, 1,000 for each of 1,000 observations", "sbi", "many", "many"),
    ]
    ours = runs["pyprob-like"]
    report("influenza", [Row(work, peer, column(runs[peer], a), column(ours, b)) for work, peer, a, b in against])


def alone(repeats: int) -> None:
    (runs,) = in_turns(repeats, (SPEED, "alone"))
    rates = column(runs, "interleaved"), column(runs, "alone")
    report("alone", [Row("Influenza traces, one at a time", "interleaved", *rates)])


def trained_alike(repeats: int, title: str, libraries: dict[str, tuple[Any, ...]]) -> dict[str, list[dict[str, Any]]]:
    """Run each library with the same time for training, print how far it got, and return its runs."""
    all_runs = in_turns(repeats, *((*command, TRAINING_SECONDS) for command in libraries.values()))
    runs, forms = dict(zip(libraries, all_runs, strict=True)), {"seconds": ".0f", "traces": ",.0f", "share": ".2%"}
    rows = [
        [name, *(spread(column(library_runs, key), form) for key, form in forms.items())]
        for name, library_runs in runs.items()
    ]
    show([title, "Training, s", "Simulations", "ESS"], rows)
    return runs


def latency(repeats: int) -> None:
    with TemporaryDirectory() as folder:
        for library in (PYPROB, SPEED):
            measure(library, "save_gaussian", folder)
        theirs, ours = in_turns(repeats, (PYPROB, "latency", folder), (SPEED, "latency", folder))
    titles = {"later": "Gaussian queries of 1,000 samples", "first": "The first after loading"}
    rows = [Row(title, "pyprob", column(theirs, key), column(ours, key)) for key, title in titles.items()]
    rows.append(Row("A list of queries of 100 samples", "a call for each", column(ours, "loop"), column(ours, "list")))
    report("latency", rows)


def overhead(repeats: int) -> None:
    (runs,) = in_turns(repeats, (SPEED, "overhead"))
    rows = [
        Row(f"Runs of 5 ms, {key}", "the simulator", column(runs, "bare"), column(runs, key))
        for key in runs[0]
        if key != "bare"
    ]
    report("overhead", rows)


def scale(repeats: int) -> None:
    sizes = {
        "samples": ("HMM, 30,000 samples", 30_000),
        "steps": ("Random walk, 100 steps", 100),
        "data": ("Gaussian, 100 readings", 100),
        "queries": ("Gaussian, a list of 100 queries", 100),
    }
    rows = []
    with TemporaryDirectory() as folder:
        measure(SPEED, "save_for_scale", folder)
        for kind, (title, size) in sizes.items():
            small, large = in_turns(repeats, *((SPEED, "scale", folder, kind, size * factor) for factor in (1, 10)))
            rows.append([title])
            for key in ("seconds", "megabytes"):
                ratios = Row("", "", column(small, key), column(large, key)).ratios
                rows[-1] += [f"{median(column(small, key)):.1f}", spread(ratios, ".1f")]
    show(["With the network", "Seconds", "At ten times the size", "MB", "At ten times the size"], rows)


def shares(repeats: int) -> None:
    """Show where the time goes. It makes one run, whatever `repeats` is."""
    shares_by_work = measure(SHARES)
    parts = dict.fromkeys(part for work_shares in shares_by_work.values() for part in work_shares)
    show(
        ["Share of the time", *shares_by_work],
        [[part, *(f"{work_shares[part]:.0%}" for work_shares in shares_by_work.values())] for part in parts],
    )


PARTS = (hmm, remote, effective, influenza, alone, latency, overhead, scale, shares)
