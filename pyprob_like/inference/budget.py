"""Bounds on the work that goes into one posterior."""

import math
import time
from dataclasses import dataclass
from numbers import Real

from pyprob_like.errors import ArgumentError, require_count


@dataclass(frozen=True)
class Budget:
    """The most that `infer` may spend on each posterior. Give either bound, or both.

    Args:
        executions: Runs of the simulator from its start, apart from those that check for shared state.
        seconds: Time on the clock. That is read between batches, so the last one may overrun, and a result that it
            cuts short depends on timing.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
        >>> len(pp.infer(model, {"y": 2}, budget=pp.Budget(executions=500, seconds=60), seed=0))
        500
    """

    executions: int | None = None
    seconds: float | None = None

    def __post_init__(self) -> None:
        if self.executions is not None:
            object.__setattr__(self, "executions", require_count("The budget of executions", self.executions))
        if self.seconds is not None and not (isinstance(self.seconds, Real) and 0 < self.seconds < math.inf):
            raise ArgumentError(f"The budget of seconds must be a positive number, not {self.seconds!r}.")


class Meter:
    """What is left of a budget. A meter and its parts all count every execution that any of them is told of."""

    def __init__(self, executions: float, seconds: float, whole: "Meter | None" = None) -> None:
        #: On the wall clock, because it is sent to other processes.
        self.deadline = time.time() + seconds
        self._executions = executions
        #: Whether a user's method was last told that it cannot afford its next step.
        self.has_run_out = False
        self._whole: Meter = self if whole is None else whole._whole
        #: For the whole budget: the executions so far, those of them that were not stopped early, and whether the user
        #: has interrupted the work.
        self._total, self.runs, self.is_interrupted = 0, 0, False
        self._total_at_start = self._whole._total

    @classmethod
    def of(cls, budget: Budget) -> "Meter":
        return cls(budget.executions or math.inf, budget.seconds or math.inf)

    @property
    def spent(self) -> int:
        """The executions since this meter was made."""
        return self._whole._total - self._total_at_start

    @property
    def left(self) -> float:
        return self._executions - self.spent

    def part(self, share: float) -> "Meter":
        """A meter for a share of the executions and of the time that are left."""
        return Meter(self.left * share, (self.deadline - time.time()) * share, self)

    def spend(self, executions: int, stopped: int = 0) -> None:
        """Count executions, of which some were `stopped` before their first output, and so are no runs."""
        self._whole._total += executions
        self._whole.runs += executions - stopped

    def count_run(self) -> None:
        """Count a run that the budget is not charged for."""
        self._whole.runs += 1

    def interrupt(self) -> None:
        """Allow no more work, because the user has pressed Ctrl-C."""
        self._whole.is_interrupted = True

    def allows(self, executions: float) -> bool:
        """Whether so many executions are left, and any time."""
        return executions <= self.left and time.time() < self.deadline and not self._whole.is_interrupted

    def at_most(self, wanted: int, cost: float = 1) -> int:
        """How many of the `wanted` things can be had, if each takes `cost` executions."""
        return wanted if wanted * cost <= self.left else max(0, int(self.left / cost))
