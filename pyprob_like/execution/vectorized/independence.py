"""The check that executions are kept apart: run a few again in a call of their own, and compare every statement."""

import math
from collections.abc import Callable, Container
from contextlib import closing
from typing import Any

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import SimulatorError
from pyprob_like.execution import audit
from pyprob_like.execution.batch import Batch
from pyprob_like.execution.interface import Assumption, Restart
from pyprob_like.execution.vectorized import statements
from pyprob_like.execution.vectorized.call import Call, Turn
from pyprob_like.execution.vectorized.lanes import Lanes, width_for
from pyprob_like.traces import OBSERVE, SAMPLE, TRY


def check_independence(fn: Callable[[], Any], shared_lengths: Container[int], batch: Batch, priority: Array) -> None:
    """Raise unless the heaviest executions, and some others, do the same in other company."""
    if not batch.returned:
        return
    returned = np.fromiter(batch.returned, dtype=np.int64)
    count = min(audit.sample_size(len(returned)), math.ceil(len(returned) / 2))
    heaviest = returned[np.argsort(-priority[returned])[: math.ceil(count / 3)]]
    # Where weights tie, the first is the heaviest. In the first lane again, it would hide an x[0].
    ids = np.resize([*batch.rng.choice(returned, count - len(heaviest)), *heaviest], width_for(count, shared_lengths))
    tape = _tape(batch, ids)
    with closing(Call(fn, Lanes(len(ids)), tape)) as call:
        if not call.diverged and statements.same_results([batch.returned[i] for i in ids.tolist()], call.results):
            return
        where = f"at {call.diverged}" if call.diverged else "at its end, or in its return value"
    if audit.skipped_steps(batch):
        raise audit.interference(batch, where, repeats_alone=False)
    if not _repeats(fn, call, tape):
        raise Restart(
            Assumption.REENTRANT,
            f"The simulator {batch.model.name} does not repeat itself given the same draws: a replay differed {where}. "
            "It has randomness that bypasses sample, or carries state from one call to the next, so its executions "
            "may not be independent. It now gets a call for each execution, which is far slower. For full speed, draw "
            "through sample; or, if each execution gets random numbers of its own, use Model(..., reentrant=True).",
        )
    raise SimulatorError(
        f"The executions of the vectorized simulator {batch.model.name} are not independent: in a call for "
        f"{len(ids):,} and not {batch.size:,}, the same draws led to something else {where}. The first axis of each "
        "draw runs over executions, and must stay first: join arrays with np.stack(..., axis=1). Look for a sum, "
        "mean, max, any or len along it; an index into it; a solver whose adaptive step all share (tighten its "
        "tolerances); and a loop that goes on until all are done (use rejection for that). If the cause is only "
        "rounding, as in a chaotic system, Model(..., reentrant=True) skips this check."
    ) from (call.failure and call.failure.cause)


def _tape(batch: Batch, ids: Array) -> list[Turn]:
    """From the journal, which has the steps of scans too."""
    tape = []
    for (events, values), rows, lanes in batch.journal.past(ids):
        active, filled = np.zeros(len(ids), dtype=bool), np.full(len(ids), rows[0])
        active[lanes], filled[lanes] = True, rows
        replies = values is not None and events.site.kind in (SAMPLE, OBSERVE, TRY)
        tape.append(Turn(active, events.take(filled), values[filled] if replies and values is not None else None))
    return tape


def _repeats(fn: Callable[[], Any], first: Call, tape: list[Turn]) -> bool:
    """Whether more calls like the first end as that did."""
    for _ in range(3):
        with closing(Call(fn, first.lanes, tape)) as again:
            if first.pending is None or again.pending is None:
                alike = first.pending is again.pending and statements.same_results(first.results, again.results)
            else:
                alike = statements.agree(first.pending, again.pending, first.active)
        if not alike:
            return False
    return True
