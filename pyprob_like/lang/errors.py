"""What can be wrong with a program, and the limits that every program is held to."""

import threading
from typing import NamedTuple, Self

from pyprob_like.errors import SimulatorError

#: The characters in a program.
LONGEST_SOURCE = 1_000_000
#: The forms around any one form.
DEEPEST_NESTING = 100
#: The variables that one form can see.
MOST_VARIABLES = 10_000
#: The calls that wait for a result at one time. A call in tail position does not wait.
DEEPEST_RECURSION = 100_000
#: The steps of one execution. A step is a call of a closure, or the work of a primitive on a few elements.
MOST_STEPS, _ELEMENTS_PER_STEP = 1_000_000, 10
#: The elements of one vector or map, and of all those in a value that is compared, evaluated or returned.
MOST_ELEMENTS = 100_000


class Place(NamedTuple):
    """A position in the text of a program. Both numbers count from 1."""

    line: int
    column: int

    def __str__(self) -> str:
        return f"line {self.line}, column {self.column}"


class LanguageError(SimulatorError):
    """A program cannot be read, run or compiled.

    Attributes:
        problem: What is wrong, as a phrase.
        place: The line and the column at which it is, if it has any.
    """

    def __init__(self, problem: str, place: Place | None = None) -> None:
        super().__init__(problem, place)
        self.problem, self.place = problem, place
        #: The name of the program, once that is known.
        self.program = ""

    def at(self, place: Place) -> Self:
        """Give the error this place, unless it has one. A primitive does not know where it was called."""
        self.place = self.place or place
        return self

    def of(self, program: str) -> Self:
        """Give the error the name of its program."""
        self.program = program
        return self

    def __str__(self) -> str:
        where = ", ".join(str(part) for part in (self.program, self.place) if part)
        sentence = self.problem if self.problem.endswith((".", "?")) else f"{self.problem}."
        return f"{where}: {sentence}" if where else sentence


class LimitError(LanguageError):
    """A program has passed one of the limits. Discarding such executions would silently cut off the posterior."""


class _Allowance(threading.local):
    steps = MOST_STEPS


#: The steps that are left to what this thread is desugaring, compiling or running. Whatever starts that sets them.
allowance = _Allowance()


def take_steps(steps: int, place: Place | None = None) -> None:
    allowance.steps -= steps
    if allowance.steps < 0:
        raise LimitError(f"the program takes more than {MOST_STEPS:,} steps", place)


def require_size(size: int) -> int:
    if size > MOST_ELEMENTS:
        raise LimitError(f"a value would have more than {MOST_ELEMENTS:,} elements")
    return size


def work_on(elements: int) -> int:
    """Check the size of a value that a primitive is about to make or go through, and take the steps for that."""
    if elements >= _ELEMENTS_PER_STEP:
        take_steps(require_size(elements) // _ELEMENTS_PER_STEP)
    return elements
