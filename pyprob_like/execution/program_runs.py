"""The runs of programs in one batch: those for which executions wait, and the record of those that have ended.

A run is no event. Algorithms never see it, and a round is complete only when every execution has passed its runs and
reached a statement. Executions go on in the order in which they asked, whichever program ends first, so timing changes
no result. An audit takes a recorded outcome in place of a run. So may a later batch that goes on from these traces.
"""

from collections import deque
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Final, NamedTuple

from pyprob_like.arrays import Array, object_array
from pyprob_like.execution.interface import Assumption, Failure, Restart
from pyprob_like.primitives import Head, Message
from pyprob_like.programs.running import Outcome, Request, Supervisor

#: The head of the message with which an execution waits for a program. Its value is the `Request`.
RUN: Final[Head] = ("run", "a program", None, False, None, ())

#: So much of the start of a file shows whether it was written anew.
_BYTES_COMPARED = 4096
#: The record of an execution stays with its trace only if its programs' inputs and outputs are no larger than this.
_MOST_BYTES_WITH_TRACE = 2**16


class RecordedRun(NamedTuple):
    request: Request
    outcome: Outcome
    #: How many events its execution had had.
    step: int

    @property
    def size(self) -> int:
        """About how many bytes it holds."""
        request, outcome = self.request, self.outcome
        inputs = (request.stdin or b"", *(content for _, content in request.files))
        return sum(map(len, (*inputs, outcome.stdout, outcome.stderr, *outcome.files.values())))


class ProgramRuns:
    """A queue of executions that wait for their programs. If they are `interleaved`, it looks out for scratch files.

    `unreported` says how many events an execution has had beyond its `steps`.
    """

    def __init__(self, interleaved: bool, unreported: Callable[[int], int]) -> None:
        #: The runs that each execution has made, oldest first. A fork inherits those of its parent.
        self.recorded: dict[int, tuple[RecordedRun, ...]] = {}
        #: The id of each waiting execution, with its request, and the supervisor's number for that or its outcome.
        self.waiting: deque[tuple[int, Request, int | Outcome]] = deque()
        #: Whether any execution has asked for a run.
        self.is_used = False
        #: For each execution, how many events it has had. `Batch` supplies this.
        self.steps: Array | None = None
        #: By id, the runs of an earlier trace. Each one's outcome answers the same request at the same place.
        self.reusable: dict[int, Sequence[RecordedRun]] = {}
        self._interleaved, self._unreported = interleaved, unreported
        #: How each file began that a command has named outside its own folder.
        self._file_starts: dict[str, bytes] = {}
        self._rewritten_file = ""

    @cached_property
    def _supervisor(self) -> Supervisor:
        return Supervisor.of_this_thread()

    def note(self, request: Request) -> None:
        """Look at a request as it is made, before another execution can change the files that it names.

        A replay would not show a shared file if the program has noise of its own. A log, which only grows, is harmless.
        """
        self.is_used = True
        copied = [content for _, content in request.files if isinstance(content, str)]
        for name in (*(word.rpartition("=")[2] for word in request.command[1:]), *copied) if self._interleaved else ():
            if not name.startswith("/") or name.startswith(("/dev/", "/proc/")) or (start := _start_of(name)) is None:
                continue
            if not start.startswith(self._file_starts.get(name, b"")):
                self._rewritten_file = name
            self._file_starts[name] = start

    def submit(self, i: int, request: Request) -> None:
        """Have the program of execution `i` started as soon as a core is free."""
        position, earlier = len(self.recorded.get(i, ())), self.reusable.get(i, ())
        if position < len(earlier) and earlier[position].request == request:
            self.waiting.append((i, request, earlier[position].outcome))
            return
        if self._rewritten_file:
            raise Restart(
                Assumption.REENTRANT,
                f"The runs of {request.program} share the file {self._rewritten_file}, which is written anew for each, "
                "so they now go one at a time. To use every core, give run the file's content in files=, and name "
                "what the program writes in read=.",
            )
        self.waiting.append((i, request, self._supervisor.submit(request)))

    def resume_next(self, resume: Callable[[int, Outcome], Message]) -> tuple[int, Message]:
        """Wait for the run that was submitted first, record it, and `resume` its execution with the outcome.

        Returns the id of that execution, and its next message.
        """
        i, request, ticket = self.waiting[0]
        outcome = ticket if isinstance(ticket, Outcome) else self._supervisor.wait(ticket)
        self.waiting.popleft()
        run = RecordedRun(request, outcome, 0 if self.steps is None else int(self.steps[i]) + self._unreported(i))
        self.recorded[i] = (*self.recorded.get(i, ()), run)
        has_failed = False
        try:
            head, params, value = resume(i, outcome)
            has_failed = isinstance(value, Failure)
        finally:
            if isinstance(ticket, int):
                self._supervisor.settle(ticket, outcome, has_failed)
        if has_failed and not outcome.problem and isinstance(ticket, int):
            value = value._replace(output=(value.output or outcome.last_output()) + outcome.where_kept)
        return i, (head, params, value)

    def cancel(self, ids: set[int]) -> None:
        """Kill the programs for which these executions wait."""
        numbers = [number for i, _, number in self.waiting if i in ids and isinstance(number, int)]
        if self.waiting:
            self.waiting = deque(entry for entry in self.waiting if entry[0] not in ids)
        if numbers:
            self._supervisor.cancel(numbers)

    def for_traces(self, size: int) -> Array | None:
        """The runs of each execution, as an array of tuples. It is None if there were none."""
        if not self.recorded:
            return None
        records = (self.recorded.get(i, ()) for i in range(size))
        return object_array(
            [runs if sum(run.size for run in runs) <= _MOST_BYTES_WITH_TRACE else () for runs in records]
        )

    def reuse(self, records: Array, cuts: Array | None) -> None:
        """Let execution i take the outcomes in `records[i]`: those before its step `cuts[i]`, or else all."""
        for i, runs in enumerate(records):
            self.reusable[i] = [run for run in runs if cuts is None or run.step <= cuts[i]]


def _start_of(name: str) -> bytes | None:
    """The first bytes of a regular file, or None if there is none to read."""
    try:
        if Path(name).is_file():
            with Path(name).open("rb") as file:
                return file.read(_BYTES_COMPARED)
    except (OSError, ValueError):
        pass
    return None
