"""A few executions with fixed seeds, by which a simulator is recognised later."""

import time
from typing import NamedTuple

import numpy as np

from pyprob_like.execution import Batch, Simulator, run_forward
from pyprob_like.parallel import Runner
from pyprob_like.traces import SAMPLE, Origin

_FEWEST, _MOST = 2, 16
_SECONDS = 2.0
_MOST_SITES, _VISITS, _NUMBERS_PER_ARRAY = 32, 2, 3


class Probe(NamedTuple):
    origin: Origin
    bytes_per_trace: float


def probe(runner: Runner) -> Probe:
    (found,) = runner.each([(_probe, 1)], np.random.SeedSequence(0))
    return found


def _probe(model: Simulator, size: int, rng: np.random.Generator) -> Probe:
    """Each execution runs alone, so that it does not matter how the simulator is connected or interleaved."""
    until, seen = time.monotonic() + _SECONDS, [_look(model, seed) for seed in range(_FEWEST)]
    while len(seen) < _MOST and time.monotonic() < until:
        seen.append(_look(model, len(seen)))
    origin = Origin(model.name, [numbers for numbers, _ in seen])
    again = Origin(model.name, [_look(model, seed)[0] for seed in range(len(seen))])
    bytes_per_trace = sum(size for _, size in seen[:_FEWEST]) / _FEWEST
    return Probe(Origin(model.name) if origin.difference(again) else origin, bytes_per_trace)


def _look(model: Simulator, seed: int) -> tuple[dict[str, list[float]], int]:
    """The parameters at each site's first events, as later ones may drift apart between processors; and the bytes."""
    with Batch(model, 1, np.random.default_rng(seed)) as batch:
        run_forward(batch)
    numbers: dict[str, list[float]] = {}
    for events, _ in batch.journal.groups():
        site = f"{events.site} ({events.site.family}, shape {events.site.shape})"
        if events.prior is not None and events.counts[0] < _VISITS and (site in numbers or len(numbers) < _MOST_SITES):
            for array in events.prior.given:
                numbers.setdefault(site, []).extend(array.ravel()[:_NUMBERS_PER_ARRAY].tolist())
    return numbers, batch.traces(priors=[SAMPLE]).nbytes
