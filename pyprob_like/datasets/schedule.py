"""The seed schedule, which says how the traces of a seed are made.

A seed stands for an endless sequence of traces. The schedule cuts that sequence into batches, and seeds each by its
position alone. So any span of it can be made by itself, however many traces are wanted in all, and spans that do not
overlap share no trace. Traces in memory, shards and live training all read such a sequence.
"""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from pyprob_like.execution import Simulated, simulate_batch
from pyprob_like.parallel import Job, Runner, Task, child_seed

#: The first so many traces of a sequence come in batches of this size, so that a small run can use several workers.
_EARLY_TRACES = 1024
_EARLY_BATCH_SIZE = 128
#: A stop loses the batch that is under way. So that of a slow simulator has this share of a query's executions.
_SHARE_OF_SLOW_BATCH = 1 / 8


def batch_at(position: int, largest: int) -> range:
    """The positions of the batch that holds the trace at `position`, if no batch has more than `largest` traces."""
    is_early = position < _EARLY_TRACES
    size = min(_EARLY_BATCH_SIZE, largest) if is_early else largest
    start = position - position % size
    if is_early:
        return range(start, min(start + size, _EARLY_TRACES))
    return range(max(start, _EARLY_TRACES), start + size)


def largest_batch(runner: Runner) -> int:
    """The most traces in a batch of the runner's model, once that has been timed."""
    if not runner.model.has_small_batches:
        return runner.model.limits.batch
    if runner.model.run_timer.runs_programs:  # Smaller batches would often leave cores idle.
        return runner.batch_size(0)
    return runner.shared_evenly(max(1, int(_SHARE_OF_SLOW_BATCH * runner.model.run_timer.batch_size)))


def simulate_spans(
    runner: Runner,
    spans: Iterable[range],
    seed: np.random.SeedSequence,
    largest: int | None = None,
    job: Job[Simulated] = simulate_batch,
) -> Iterator[Simulated]:
    """Yield the traces at each span of positions in the seed's sequence, in batches and in order.

    A span that cuts a batch gets other traces for that part. No batch has more traces than `largest`, if it is given.
    """
    spans = filter(None, spans)
    if (first := next(spans, None)) is None:
        return iter(())
    runner.time_simulator(job, child_seed(seed, first.start))
    size = min(largest_batch(runner), largest or runner.model.limits.batch)

    def tasks() -> Iterator[Task]:
        for span in chain([first], spans):
            start = span.start
            while start < span.stop:
                stop = min(span.stop, batch_at(start, size).stop)
                yield Task(stop - start, child_seed(seed, start))
                start = stop

    return runner.run(job, tasks())
