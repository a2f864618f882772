"""Where SMC compares executions.

Stage k of an execution is the moment when it has passed k data, and is about to draw or to pass another. So the
weights at a stage have the same number of likelihood terms, whatever branches led there.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.execution import Events
from pyprob_like.inference.weighing import Weigher
from pyprob_like.traces import SAMPLE


class Stages:
    """Watches the executions of one batch arrive at stages."""

    def __init__(self, weigher: Weigher) -> None:
        self.weigher = weigher
        #: For each execution, the last stage that it has left, and its log weight there.
        self._left, self._log_weights = np.zeros(weigher.batch.size, dtype=np.int64), np.zeros(weigher.batch.size)
        #: The first column of `features` that is a log weight.
        self.first_weight = 0

    def is_draw(self, events: Events) -> bool:
        return events.site.kind == SAMPLE and not self.weigher.conditioner.covers(events.site)

    def arrived(self, events: Events) -> Array:
        """Which rows stand at a stage that they have not left."""
        new = self.weigher.stages(events.ids) > self._left[events.ids]
        return new if self.is_draw(events) or not new.any() else new & self.weigher.begins_stage(events)

    def log_weights(self, ids: Array) -> Array:
        """So far. Minus infinity for an execution whose outputs can no longer match the data."""
        weigher = self.weigher
        log_weights = weigher.log_likelihood[ids] + weigher.log_ratio[ids]
        return np.where(weigher.conditioner.misfit[ids], -np.inf, log_weights)

    def features(self, events: Events) -> Array:
        """Shape (n, d): what the proposal knows of each execution, its log weight, and the last change in that."""
        log_weights = self.weigher.log_weights[events.ids]
        change = log_weights - self._log_weights[events.ids]
        features, log_ratios = self.weigher.proposer.describe(events)
        self.first_weight = features.shape[1]
        return np.column_stack([features, log_ratios, log_weights, change])

    def leave(self, ids: Array) -> None:
        self._left[ids], self._log_weights[ids] = self.weigher.stages(ids), self.weigher.log_weights[ids]

    def fork(self, parents: Array, children: Array) -> None:
        self.weigher.fork(parents, children)
        for array in (self._left, self._log_weights):
            array[children] = array[parents]


def run_through(stages: Stages, note: Callable[[Events], Array]) -> Array:
    """Run a batch to its end with no stop, and `note` a row of numbers for each arrival.

    Returns shape (stages, executions, numbers), where index 0 is stage 1. It is NaN where a stage was not reached.
    """
    weigher, notes = stages.weigher, []

    def controller(paused: Sequence[Events]) -> list[Array]:
        for events in paused:
            if count := np.count_nonzero(rows := stages.arrived(events)):
                arrivals = events if count == len(events) else events.take(rows)
                notes.append((weigher.stages(arrivals.ids) - 1, arrivals.ids, note(arrivals)))
                stages.leave(arrivals.ids)
        return weigher(paused)

    weigher.batch.run(controller)
    length = max((int(indices.max()) + 1 for indices, _, _ in notes), default=0)
    table = np.full((length, weigher.batch.size, notes[0][2].shape[1] if notes else 0), np.nan)
    while notes:
        indices, ids, numbers = notes.pop()
        table[indices, ids] = numbers
    return table
