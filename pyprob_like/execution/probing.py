"""A few executions with fixed seeds, by which a simulator is recognised later."""

from typing import NamedTuple

import numpy as np

from pyprob_like.execution.batch import Batch
from pyprob_like.execution.interface import Simulator
from pyprob_like.execution.prior import run_forward
from pyprob_like.execution.runner import Runner
from pyprob_like.traces import SAMPLE, Origin

_EXECUTIONS = 2
_MOST_SITES, _NUMBERS_PER_ARRAY = 100, 4


class Probe(NamedTuple):
    origin: Origin
    bytes_per_trace: float


class _Seen(NamedTuple):
    numbers: dict[str, list[float]]
    size: int


def probe(runner: Runner) -> Probe:
    """Each execution runs alone, so that it does not matter how the simulator is connected or interleaved."""
    first, again = (list(runner.each([(_look, 1)] * _EXECUTIONS, np.random.SeedSequence(0))) for _ in range(2))
    name = runner.model.name
    ours, theirs = (Origin(name, _merged(seen)) for seen in (first, again))
    return Probe(Origin(name) if ours.difference(theirs) else ours, sum(seen.size for seen in first) / _EXECUTIONS)


def _merged(executions: list[_Seen]) -> dict[str, list[float]]:
    merged: dict[str, list[float]] = {}
    for seen in executions:
        for site, numbers in seen.numbers.items():
            merged.setdefault(site, []).extend(numbers)
    return merged


def _look(model: Simulator, size: int, rng: np.random.Generator) -> _Seen:
    """The parameters at each site's first event. Later ones may have drifted apart between processors."""
    with Batch(model, size, rng) as batch:
        run_forward(batch)
    numbers: dict[str, list[float]] = {}
    for events, _ in batch.journal.groups():
        if events.prior is not None and len(numbers) < _MOST_SITES:
            found = [x for array in events.prior.given for x in array.ravel()[:_NUMBERS_PER_ARRAY].tolist()]
            numbers.setdefault(f"{events.site} ({events.site.family}, shape {events.site.shape})", found)
    return _Seen(numbers, batch.traces(priors=[SAMPLE]).nbytes)
