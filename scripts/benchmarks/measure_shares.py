"""Where the time goes, from samples of the main thread's stack. Prints JSON."""

import json
import signal
import time
import warnings
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import Any

from harness import built
from measure_ours import example, warm_up

import pyprob_like as pp

#: The functions that find executions with one LSTM state, and keep those states.
SHARING_STATES = ("find", "split", "expand", "put", "__getitem__")
#: A sample belongs to the innermost frame whose file and function hold one of these.
PARTS = {
    "The simulator and its statements": ("simulators/", "/primitives.py", "remote/link.py"),
    "Switching, and gathering into arrays": ("execution/backends/", "remote/"),
    "The network's layers": ("nn/forward.py", "nn/scoring.py", *(f"nn/proposal.py:{name}" for name in SHARING_STATES)),
    "Drawing from proposals": ("nn/proposal.py",),
    "Waiting for the gradient": ("training/data.py:backward", "_tensor.py:backward"),
    "The optimizer": ("training/network_learner.py",),
    "Checks, densities and records": ("",),
}


def part_of(frame: FrameType | None) -> str:
    """Return the entry of `PARTS` to which a stack belongs."""
    while frame is not None:
        place = f"{frame.f_code.co_filename}:{frame.f_code.co_name}"
        for part, marks in list(PARTS.items())[:-1]:
            if any(mark in place for mark in marks):
                return part
        if "pyprob_like/inference/" in place or "execution/batch.py" in place:
            break
        frame = frame.f_back
    return list(PARTS)[-1]


def shares(work: Callable[[], Any]) -> dict[str, float]:
    """Run `work` while sampling the stack every millisecond, and return each part's share of the time."""
    seconds, last = dict.fromkeys(PARTS, 0.0), time.perf_counter()

    def take_sample(number: int, frame: FrameType | None) -> None:
        nonlocal last
        seconds[part_of(frame)] += (now := time.perf_counter()) - last
        last = now

    signal.signal(signal.SIGALRM, take_sample)
    signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)
    work()
    signal.setitimer(signal.ITIMER_REAL, 0)
    return {part: spent / sum(seconds.values()) for part, spent in seconds.items()}


def main() -> dict[str, dict[str, float]]:
    model, data = example("hmm")
    query = partial(pp.infer, observations=data, network=warm_up(model, data, 30_000), method="is", seed=0)
    with pp.RemoteModel.launch([built("hmm"), "--fibers"]) as remote:
        works = {
            "Python": partial(query, model, num_samples=30_000),
            "Vectorized": partial(query, example("hmm:vectorized")[0], num_samples=150_000),
            "C++ fibers": partial(query, remote, num_samples=30_000),
            "One at a time": partial(query, pp.Model(model.forward, reentrant=False), num_samples=600),
            "Training": partial(pp.train, model, 50_000, seed=0),
        }
        return {title: shares(work) for title, work in works.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.InferenceWarning)
    print(json.dumps(main()))
