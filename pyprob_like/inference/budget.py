"""Bounds on the work that goes into one posterior."""

import math
import time
from dataclasses import dataclass
from numbers import Real

from pyprob_like.errors import ArgumentError, require_count


@dataclass(frozen=True)
class Budget:
    """The most that `infer` may spend on each posterior. Give either bound, or both."""

    #: Runs of the simulator from its start, but for those that check for shared state.
    executions: int | None = None
    #: The clock is read between batches, so the last one may overrun. A result that it cuts short depends on timing.
    seconds: float | None = None

    def __post_init__(self) -> None:
        if self.executions is not None:
            object.__setattr__(self, "executions", require_count("The budget of executions", self.executions))
        if self.seconds is not None and not (isinstance(self.seconds, Real) and 0 < self.seconds < math.inf):
            raise ArgumentError(f"The budget of seconds must be a positive number, not {self.seconds!r}.")


class Meter:
    """What is left of a budget."""

    def __init__(self, executions: float, seconds: float, whole: "Meter | None" = None) -> None:
        # The wall clock, because a deadline is sent to other processes.
        self.left, self.deadline, self._whole = executions, time.time() + seconds, whole
        self.spent = 0

    @classmethod
    def of(cls, budget: Budget) -> "Meter":
        return cls(budget.executions or math.inf, budget.seconds or math.inf)

    def part(self, share: float) -> "Meter":
        """A share of what is left. What it spends is spent here too."""
        return Meter(self.left * share, (self.deadline - time.time()) * share, self)

    def spend(self, executions: int) -> None:
        self.left -= executions
        self.spent += executions
        if self._whole is not None:
            self._whole.spend(executions)

    def allows(self, executions: float) -> bool:
        return executions <= self.left and time.time() < self.deadline

    def at_most(self, wanted: int, each: float = 1) -> int:
        """How many of the `wanted` things that cost `each` can be had."""
        return wanted if wanted * each <= self.left else max(0, int(self.left / each))
