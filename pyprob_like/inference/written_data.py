"""Find the data that are written into a simulator's `observe` statements, so that a proposal can be shown them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.execution import Batch, Events, Simulator, answer_from_prior
from pyprob_like.inference.conditioning import Conditioner
from pyprob_like.traces import Observations

#: Executions that are tried, while they fail or are ruled out.
_MOST_ATTEMPTS = 32


def with_written_data(model: Simulator, observations: Observations, rng: np.random.Generator) -> Observations:
    """The observations, and under their other names the values that one execution from the prior passes.

    Only the proposal sees the result, so the posterior is right even if other executions pass other values.
    """
    written: dict[str, Any] = {}
    for _ in range(_MOST_ATTEMPTS):
        found, finished = _look(model, observations, rng)
        written |= {name: own if len(own) > 1 else own[0] for name, own in found.items()}
        if finished:
            break
    return Observations(written | observations.plain())


def _look(model: Simulator, observations: Observations, rng: np.random.Generator) -> tuple[dict[str, list[Any]], bool]:
    conditioner = Conditioner(observations, 1, scores=False)
    written: dict[str, list[Any]] = {}

    def controller(paused: Sequence[Events]) -> list[Array]:
        if not paused:
            return []
        (events,) = paused
        if not conditioner.covers(events.site):
            return [answer_from_prior(batch, events)]
        if events.values is not None:
            written.setdefault(events.site.label, []).append(np.ma.masked_invalid(events.values[0]))
        return [conditioner.answer(batch, events)[0]]

    with Batch(model, 1, rng) as batch:
        batch.run(controller)
    return written, bool(batch.returned)
