"""The check for shared state: run some interleaved executions again alone, and compare every event."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.execution import failures, messages, replay
from pyprob_like.execution.batch import Batch
from pyprob_like.execution.greenlets import Greenlets
from pyprob_like.execution.interface import Assumption, Restart, Step
from pyprob_like.primitives import Message
from pyprob_like.traces import Site, comparison

_SHARE = 0.01
_LEAST = 3
_LEAST_ON_FIRST_USE = 8
_MOST_FOR_NEW_SITES = 32
_STEPS_OF_AN_ENDLESS_LOOP = 5000


def audit(fn: Callable[[], Any], batch: Batch, ids: Array, checked: set[Site]) -> None:
    """Raise `Restart` unless the executions `ids` repeat. Adds the sites that they reached to `checked`."""
    ended = batch.ended
    for i, steps in zip(ids.tolist(), batch.journal.history(ids), strict=True):
        if i not in ended:
            # It was stopped at the event limit. Shared state that makes a loop endless shows well before that.
            del steps[_STEPS_OF_AN_ENDLESS_LOOP:]
        try:
            with closing(Greenlets(fn, interleave=False, rng=None)) as alone:
                _check_ending(batch, i, steps, alone.replay(i, steps))
        except replay.Divergence as divergence:
            raise interference(batch, str(divergence), _repeats_alone(fn, steps)) from None
        checked.update(step.events.site for step in steps)


def sample_size(executions: int, first_use: bool = False) -> int:
    """How many of so many are run again."""
    return max(math.ceil(_SHARE * executions), _LEAST_ON_FIRST_USE if first_use else _LEAST)


def choose(batch: Batch, priority: Array, checked: set[Site]) -> Array:
    """About 1%: the heaviest, a failure, and others at random. And a visitor of each site that is not `checked`."""
    ended = np.array(sorted(batch.ended))
    count = sample_size(len(ended), first_use=not checked)
    chosen = set(ended[np.argsort(-priority[ended], kind="stable")[: math.ceil(count / 3)]].tolist())
    chosen.update(list(batch.failed)[:1])
    for ids in sorted(batch.journal.visitors(checked).values(), key=len)[:_MOST_FOR_NEW_SITES]:
        # The first and the last, because the last to write a shared variable reads back what it wrote.
        chosen.update((int(ids[0]), int(ids[-1])))
    for i in batch.rng.permutation(ended)[:count].tolist():
        if len(chosen) < count:
            chosen.add(i)
    return np.array(sorted(chosen))


def skipped_steps(batch: Batch) -> bool:
    """Whether some execution was forked from the state of a scan."""
    return getattr(batch.executions, "skipped", False)


def interference(batch: Batch, where: str, repeats_alone: bool) -> Restart:
    """What to give up, and to tell the user, after a replay has differed."""
    if not skipped_steps(batch):
        return Restart(Assumption.REENTRANT, _notice(batch.model.name, where, repeats_alone))
    return Restart(
        Assumption.SCAN_STATE_IS_COMPLETE,
        f"The simulator {batch.model.name} cannot be forked from the state of its scan: a replay differed {where}. "
        "Most often the step changes something besides its state, such as a list or a variable outside it. Forks now "
        "replay from the start, which is slower. For full speed, keep all that changes in the state.",
    )


def _check_ending(batch: Batch, i: int, steps: Sequence[Step], message: Message) -> None:
    if i in batch.returned:
        if message[0] is not messages.RETURNED or not comparison.same(batch.returned[i], message[2]):
            raise replay.Divergence("at the return value", message)
    elif i in batch.failed:
        again = replay.as_round(message)
        if not (again.failed or any(map(failures.invalid_rows, again.paused))):
            raise replay.Divergence(f"where it {batch.failed[i].reason}", message)


def _repeats_alone(fn: Callable[[], Any], steps: Sequence[Step]) -> bool:
    """Whether executions that each run alone agree with one another, up to where they leave the recording."""
    endings = []
    for _ in range(4):
        with closing(Greenlets(fn, interleave=False, rng=None)) as alone:
            try:
                message = alone.replay(0, steps)
            except replay.Divergence as divergence:
                message = divergence.message
            endings.append(messages.snapshot((message[0][:3], message[1], message[0] is messages.FAILED or message[2])))
    return all(comparison.same(endings[0], ending) for ending in endings[1:])


def _notice(model: str, divergence: str, repeats_alone: bool) -> str:
    if repeats_alone:
        return (
            f"The simulator {model} shares state between executions: one that was replayed alone differed "
            f"{divergence}. It now runs one execution at a time, which is correct but slower. For full speed, keep "
            "its state in local variables. Model(..., reentrant=False) skips this check and this notice."
        )
    return (
        f"The simulator {model} does not repeat itself given the same draws: a replay differed {divergence}. It has "
        "randomness that bypasses sample, or carries state from one execution to the next. Shared state cannot be "
        "ruled out, so it now runs one execution at a time, which is slower. For full speed, draw through sample; "
        "or, if executions share nothing but a random generator, use Model(..., reentrant=True)."
    )
