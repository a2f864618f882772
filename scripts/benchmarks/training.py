"""The parts on training. Run by itself, it takes the names of parts and `--repeats`."""

import argparse
import sys

from harness import HERE, measure, show, spread
from speed import column, in_turns

TRAINING = [sys.executable, HERE / "measure_training.py"]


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


PARTS = (sites,)

if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments.repeats)
