"""The endless sequence of traces that a seed stands for, cut into batches that do not depend on how many are wanted."""

from collections.abc import Iterable, Iterator

import numpy as np

from pyprob_like.execution import Simulated, simulate_batch
from pyprob_like.parallel import Runner, Task, child_seed

#: The first traces come in small batches, so that a small run can use several workers.
_FIRST, _SMALL = 1024, 128


def batch_at(position: int, largest: int) -> range:
    """The batch that holds the trace at `position`."""
    size = min(_SMALL, largest) if position < _FIRST else largest
    start = position - position % size
    return range(start, min(start + size, _FIRST)) if position < _FIRST else range(max(start, _FIRST), start + size)


def simulate_spans(
    runner: Runner, spans: Iterable[range], seed: np.random.SeedSequence, largest: int | None = None
) -> Iterator[Simulated]:
    """The traces of each span, in batches and in order. A span that cuts a batch gets other traces for that part."""

    def tasks() -> Iterator[Task]:
        for span in spans:
            start = span.start
            while start < span.stop:
                stop = min(span.stop, batch_at(start, largest or runner.model.limits.batch).stop)
                yield Task(stop - start, child_seed(seed, start))
                start = stop

    return runner.run(simulate_batch, tasks())
