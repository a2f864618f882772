"""How long a simulator takes for one execution, which decides the size of its batches and what its audits may cost.

A fast simulator must never be taken for a slow one, since that would change what a seed gives. So only the time inside
the back end counts, less the time spent waiting for a processor and an allowance for each event. If an execution is
timed more than once, each of its steps counts with its least time.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

#: A simulator is slow from this many seconds a run.
SLOW_SECONDS = 0.015
#: Interleaving saves less than a millisecond for each event, which is nothing to a simulator that takes this long.
_SLOW_EVENT_SECONDS = 0.002
#: The sizes of a slow simulator's batches, and the time that one may take. The steps are wide, so that the noise in a
#: timing seldom changes the size.
_BATCH_SIZES = (64, 8, 1)
_BATCH_SECONDS = 15.0


@dataclass
class TimedExecution:
    """The times of one execution that ran alone."""

    #: The seconds up to each of its events, and up to its end.
    steps: list[float] = field(default_factory=list)
    returned: bool = False
    #: Whether an output or a factor gave it weight zero.
    was_impossible: bool = False

    @contextmanager
    def timing_step(self) -> Iterator[None]:
        """Add the time that the block takes to `steps`."""
        waited, started = _seconds_waited_for_processor(), time.perf_counter()
        yield
        self.steps.append(time.perf_counter() - started - (_seconds_waited_for_processor() - waited))


@dataclass
class RunTimer:
    """What is known of the cost of one simulator."""

    seconds_per_run: float | None = None
    #: Whether the simulator is slow, and takes so long for each event that interleaving would save nothing.
    has_slow_events: bool = False
    #: How many executions this process has started.
    runs: int = 0
    #: Whether an audit of the slow simulator has covered whole executions.
    was_audited: bool = False
    #: The replays that the slow simulator's batches have earned for its audits, and that are not yet made.
    replays_due: float = 0.0
    #: Whether the simulator has been seen to run a program, which other executions need not wait for.
    runs_programs: bool = False
    #: Whether an audit has run programs again, to see whether they disturb each other.
    were_programs_audited: bool = False
    #: While this is a list, each batch of one execution adds its times to it.
    recording: list[TimedExecution] | None = None

    @property
    def is_slow(self) -> bool:
        return (self.seconds_per_run or 0) >= SLOW_SECONDS

    @property
    def batch_size(self) -> int:
        """How many executions of a slow simulator one process should have in a batch."""
        return next((size for size in _BATCH_SIZES if size * (self.seconds_per_run or 0) <= _BATCH_SECONDS), 1)

    def estimate_from(self, repeats: Sequence[TimedExecution], overhead: float) -> None:
        """Set the estimates from `repeats` of one execution, in which each event had `overhead` seconds of ours."""
        steps = [execution.steps for execution in repeats]
        if len(set(map(len, steps))) == 1:
            steps = [list(map(min, zip(*steps, strict=True)))]
        seconds, count = min((sum(max(0.0, step - overhead) for step in run), len(run)) for run in steps)
        self.seconds_per_run = seconds
        self.has_slow_events = self.is_slow and seconds >= _SLOW_EVENT_SECONDS * count

    def forget(self) -> None:
        self.seconds_per_run, self.has_slow_events = None, False

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle a rough time, because workers are kept for the next call only if the model pickles as it did."""
        if not self.is_slow:
            return RunTimer, ()
        return (
            RunTimer,
            (_BATCH_SECONDS / self.batch_size / 2, self.has_slow_events),
            {"runs_programs": self.runs_programs},
        )


def _seconds_waited_for_processor() -> float:
    """How long this thread has been ready to run while others ran. It is zero where the system does not say."""
    try:
        return int(Path("/proc/thread-self/schedstat").read_bytes().split()[1]) / 1e9
    except (OSError, IndexError, ValueError):
        return 0.0
