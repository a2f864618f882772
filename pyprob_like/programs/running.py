"""`run`, which runs a program in a private folder, and the controller's side of the supervisor.

`run` checks its arguments and makes a `Request`. Under inference it hands that to the function in `program_runner`,
which pauses the execution, so that others can start their programs meanwhile. Otherwise it waits for the `Outcome`.
"""

import itertools
import marshal
import math
import os
import select
import shlex
import subprocess
import sys
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache
from io import BufferedReader, BufferedWriter
from numbers import Real
from pathlib import Path, PurePosixPath
from typing import Any, ClassVar, NamedTuple, Self, cast

from pyprob_like.errors import ArgumentError, SimulatorError
from pyprob_like.noise import close_shortcuts
from pyprob_like.programs import supervisor
from pyprob_like.text import printable

#: The environment variable that says how many programs may run at once.
PROGRAMS_VARIABLE = "PYPROB_LIKE_PROGRAMS"
#: How much of a program's output a message shows.
_LINES_SHOWN, _CHARACTERS_IN_LINE = 30, 300


@dataclass(frozen=True)
class Request:
    """All that decides what a run does. Two requests are equal if one's outcome will do for the other."""

    command: tuple[str, ...]
    #: The name of each file, with its bytes or the path to copy it from.
    files: tuple[tuple[str, bytes | str], ...]
    read: tuple[str, ...]
    stdin: bytes | None
    #: Every variable as name=value, with null bytes between them.
    environment: bytes
    check: bool
    keep_failed: bool = field(compare=False)
    timeout: float | None = field(compare=False)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @property
    def program(self) -> str:
        """What messages call the program."""
        return repr(Path(self.command[0]).name)


class Outcome(NamedTuple):
    """What the supervisor reports of a run."""

    was_started: bool
    #: Why the run failed, as in "exited with status 3". It is empty if it did not.
    problem: str
    status: int
    stdout: bytes
    stderr: bytes
    files: dict[str, bytes]
    seconds: float
    #: The run's folder, if it was asked to be kept after a failure. It is there until `Supervisor.settle`.
    held_folder: str

    def last_output(self) -> str:
        """The end of the standard error, or if there is none of the standard output, to follow an error message."""
        printed = quoted("standard error", self.stderr) or quoted("standard output", self.stdout)
        return printed + (self.where_kept if self.problem else "")

    @property
    def where_kept(self) -> str:
        return f"\nThe program's folder is kept at {self.held_folder}" if self.held_folder else ""


class ProgramResult(NamedTuple):
    """What `run` returns: the text that the program printed, that of the files to `read` by name, and its status."""

    stdout: str
    stderr: str
    files: dict[str, str]
    returncode: int


class ProgramError(SimulatorError):
    """A program crashed, hung or left no usable output.

    Attributes:
        reason: What happened, as words that continue "The simulator ...".
        output: The end of what the program printed.
        remedy: What to do, if the failure says nothing of the draws, and so must not be discarded.
    """

    def __init__(self, reason: str, output: str = "", remedy: str = "") -> None:
        super().__init__(reason, output, remedy)
        self.reason, self.output, self.remedy = reason, output, remedy

    def __str__(self) -> str:
        return f"The simulator {self.reason}.{self.output}\n{self.remedy}".rstrip()


#: The function that gets the outcome of a request for the current execution. With None, the caller waits for it.
program_runner: ContextVar[Callable[[Request], Outcome] | None] = ContextVar("program_runner", default=None)


def run(
    command: str | Sequence[Any],
    *,
    files: Mapping[str, str | bytes | os.PathLike[str]] | None = None,
    read: str | Iterable[str] = (),
    timeout: float | None = None,
    stdin: str | bytes | None = None,
    env: Mapping[str, Any] | None = None,
    check: bool = True,
    keep_failed: bool = False,
) -> ProgramResult:
    """Run a program in a new folder of its own, which is removed afterwards. No shell is involved.

    Under inference the execution pauses here while others start their programs, one for each core. A run that fails
    raises a `SimulatorError` with the program's standard error, and so fails its execution.

    Args:
        command: The program and its arguments, as a list of texts, numbers and paths. One text is split at its spaces,
            with a shell's quotes. The program's own path, and any `Path`, is relative to the caller's folder.
        files: The files that the folder starts with, by name: text, bytes, or the `Path` of a file or folder to copy.
        read: The names of the files in the folder that the result is to have. A run that lacks one has failed.
        timeout: The seconds after which the program and its whole process group are killed.
        stdin: The program's standard input. By default it is empty.
        env: Environment variables, besides those of this process.
        check: Whether an exit status other than zero is a failure. Death by a signal always is.
        keep_failed: Whether to keep the folder of a run that fails, or whose execution does before its next statement.
            The error then says where it is.

    Returns:
        A result with the texts `stdout` and `stderr`, `files` with the text of each file in `read`, and `returncode`.

    Example:
        >>> pp.run(["sort", "-o", "out.txt", "in.txt"], files={"in.txt": "2\\n1\\n"}, read=["out.txt"]).files
        {'out.txt': '1\\n2\\n'}
    """
    require_process_groups("run", "call subprocess.run in a temporary folder")
    if not isinstance(files, Mapping | None) or not isinstance(env, Mapping | None):
        raise ArgumentError("The files and the env of run map names to contents, as in files={'in.txt': text}.")
    inputs = tuple((name_in_folder(name), _content(name, content)) for name, content in (files or {}).items())
    request = Request(
        _arguments(command, [name for name, _ in inputs]),
        inputs,
        tuple(map(name_in_folder, [read] if isinstance(read, str | os.PathLike) else read)),
        None if stdin is None else _encoded("stdin", stdin),
        _environment(env or {}),
        bool(check),
        bool(keep_failed),
        checked_timeout(timeout),
    )
    close_shortcuts()
    outcome = (program_runner.get() or run_now)(request)
    if outcome.problem:
        remedy = "" if outcome.was_started else "Check the command, and the files that it is given."
        if outcome.problem == supervisor.FILES_TOO_LARGE:
            remedy = "Have the program, or a script around it, write only what is needed."
        raise ProgramError(f"ran {request.program}, which {outcome.problem}", outcome.last_output(), remedy)
    texts = {name: content.decode(errors="surrogateescape") for name, content in outcome.files.items()}
    stdout, stderr = (printed.decode(errors="replace") for printed in (outcome.stdout, outcome.stderr))
    return ProgramResult(stdout, stderr, texts, outcome.status)


def run_now(request: Request) -> Outcome:
    """Run a program, and wait for it."""
    connection = Supervisor.of_this_thread()
    number = connection.submit(request)
    try:
        outcome = connection.wait(number)
    except BaseException:
        connection.cancel([number])
        raise
    connection.settle(number, outcome, has_failed=False)
    return outcome


def require_process_groups(feature: str, alternative: str) -> None:
    """Raise an `ArgumentError` on Windows, before a `feature` starts a process that it could not be sure to stop."""
    if not hasattr(os, "killpg"):
        raise ArgumentError(
            f"{feature} does not work on Windows, which has no process groups. Use WSL, or {alternative}."
        )


def programs_at_once() -> int:
    """How many programs may run at once: one for each core that this process may use, unless a variable says."""
    if not (given := os.environ.get(PROGRAMS_VARIABLE)):
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not given.isdecimal() or not int(given):
        raise ArgumentError(f"{PROGRAMS_VARIABLE} must be a whole number of at least 1, not {given!r}.")
    return int(given)


def checked_timeout(timeout: Any) -> float | None:
    """Return a timeout as a float, or None for no limit. Raises unless it is a positive number."""
    if timeout is not None and (isinstance(timeout, bool) or not isinstance(timeout, Real) or not float(timeout) > 0):
        raise ArgumentError(f"timeout must be a positive number of seconds, not {timeout!r:.60}.")
    if timeout is None or math.isinf(timeout):
        return None
    require_process_groups("A timeout", "leave it out")
    return float(timeout)


def quoted(what: str, printed: str | bytes | None) -> str:
    """The last lines that a program printed, formatted to follow an error message. It is empty if there are none."""
    tail = (printed or "")[-_LINES_SHOWN * _CHARACTERS_IN_LINE :]
    lines = (tail if isinstance(tail, str) else tail.decode(errors="replace")).rstrip().splitlines()[-_LINES_SHOWN:]
    shown = [printable(line.expandtabs()[:_CHARACTERS_IN_LINE]) for line in lines]
    return "\n  | ".join([f"\nThe program's {what}:", *shown]) if shown else ""


def name_in_folder(name: Any) -> str:
    """Return the name of a file as text. Raises unless it lies inside a run's folder."""
    text = os.fspath(name) if isinstance(name, str | os.PathLike) else ""
    if not text.strip("./") or text[0] == "/" or ".." in text.split("/") or "\0" in text:
        raise ArgumentError(
            f"{name!r:.200} is not the name of a file inside the program's own folder, such as 'out.txt'. Programs "
            "run side by side, so they must share no file that is written."
        )
    return text


def _arguments(command: Any, file_names: Sequence[str]) -> tuple[str, ...]:
    """The command as texts. A relative path to the program is made absolute, unless it is among the run's files."""
    if isinstance(command, str):
        try:
            command = shlex.split(command)
        except ValueError as error:
            raise ArgumentError(f"The command {command!r:.200} cannot be split into arguments: {error}.") from None
    words = [command] if isinstance(command, os.PathLike) else command
    if not isinstance(words, list | tuple) or not words:
        raise ArgumentError(f"A command is a list such as ['./program', 'input.txt'], not {command!r:.60}.")
    program, *arguments = map(_argument, words)
    is_relative = "/" in program and program[0] != "/"
    if is_relative and not any(map(PurePosixPath(program).is_relative_to, file_names)):
        program = str(Path(program).absolute())
    return program, *arguments


def _argument(value: Any) -> str:
    if isinstance(value, os.PathLike):
        return str(Path(value).absolute())
    if not isinstance(value, str | Real):
        raise ArgumentError(f"An argument of a program is a text, a number or a path, not {value!r:.60}.")
    return str(value)


def _content(name: str, content: Any) -> bytes | str:
    return _argument(content) if isinstance(content, os.PathLike) else _encoded(f"The file {name!r}", content)


def _encoded(what: str, content: Any) -> bytes:
    if not isinstance(content, str | bytes):
        raise ArgumentError(f"{what} must be given as text or bytes, not {content!r:.60}.")
    return content.encode(errors="surrogateescape") if isinstance(content, str) else bytes(content)


def _environment(added: Mapping[str, Any]) -> bytes:
    # Reading the variables through `os.environb` would be a third of the controller's cost for a run.
    inherited = getattr(os.environb, "_data", os.environb)
    variables = {**inherited, **{os.fsencode(name): os.fsencode(_argument(value)) for name, value in added.items()}}
    environment = b"\0".join(map(b"=".join, variables.items()))
    if environment.count(0) >= len(variables) > 0 or any("=" in name for name in added):
        raise ArgumentError("An environment variable cannot hold a null character, nor its name an equals sign.")
    return _shared_copy(environment)


@lru_cache(maxsize=1)
def _shared_copy(environment: bytes) -> bytes:
    """One object for equal environments, since every recorded run keeps its own."""
    return environment


class SupervisorLost(SimulatorError):
    """The process that runs programs has ended. That is no failure of an execution."""


class Supervisor:
    """The connection to a supervisor process. Each thread that runs programs has one, until it ends."""

    _of_thread = threading.local()
    _all: ClassVar["weakref.WeakSet[Supervisor]"] = weakref.WeakSet()

    def __init__(self) -> None:
        process = subprocess.Popen(
            [sys.executable, "-I", "-S", supervisor.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        process.wait()  # It goes on in a fork.
        self._requests, self._replies = cast(BufferedWriter, process.stdin), cast(BufferedReader, process.stdout)
        self._hang_up = select.poll()
        self._hang_up.register(self._replies, 0)
        self._numbers = itertools.count()
        #: The outcome of each run that is still wanted, by number. It is None until it has come.
        self._outcomes: dict[int, Outcome | None] = {}
        self.close = weakref.finalize(self, _close, self._requests, self._replies)
        self._all.add(self)

    @classmethod
    def of_this_thread(cls) -> "Supervisor":
        connection: Supervisor | None = getattr(cls._of_thread, "connection", None)
        if connection is None or not connection.close.alive or connection._hang_up.poll(0):
            connection = cls._of_thread.connection = cls()
        return connection

    def submit(self, request: Request) -> int:
        """Ask for a run, and return its number."""
        number = next(self._numbers)
        self._outcomes[number] = None
        self.send("run", number, programs_at_once(), tempfile.gettempdir(), vars(request))
        return number

    def wait(self, number: int) -> Outcome:
        """Wait for the outcome of a run."""
        while (outcome := self._outcomes[number]) is None:
            if not self.close.alive:
                raise self._lost()
            self._replies.peek(1)  # Ctrl-C may come while it waits here, at no cost.
            try:
                length = int.from_bytes(self._replies.read(supervisor.LENGTH_BYTES))
                ended, fields = marshal.loads(self._replies.read(length))
            except BaseException as error:  # Half of a message leaves the connection useless.
                self.close()
                raise self._lost() if isinstance(error, EOFError) else error from None
            if ended in self._outcomes:
                self._outcomes[ended] = Outcome(*fields)
        del self._outcomes[number]
        return outcome

    def settle(self, number: int, outcome: Outcome, has_failed: bool) -> None:
        """Keep a held folder if its run failed, or the reading of its output `has_failed`. Otherwise remove it."""
        if outcome.held_folder and (outcome.problem or has_failed):
            self.send("keep", number)
        elif outcome.held_folder:
            self.cancel([number])

    def cancel(self, numbers: Iterable[int]) -> None:
        """Give up some runs. If no others are wanted, wait until their programs and folders are gone."""
        with suppress(SupervisorLost):
            for number in sorted(numbers, reverse=True):  # So none starts in the place of another.
                self._outcomes.pop(number, None)
                self.send("cancel", number)
            if not self._outcomes:
                # An empty command fails at once, and its reply shows that all earlier messages have been dealt with.
                self.wait(self.submit(Request(("",), (), (), None, b"", True, False, None)))

    def send(self, *message: Any) -> None:
        if not self.close.alive:
            raise self._lost()
        try:
            self._requests.write(supervisor.framed(message))
            self._requests.flush()
        except BaseException as error:
            self.close()
            raise self._lost() if isinstance(error, BrokenPipeError) else error from None

    def _lost(self) -> SupervisorLost:
        return SupervisorLost("The process that starts the simulator's programs was killed. Try again.")

    @classmethod
    def _disown_all(cls) -> None:
        """In a forked child, let go of the pipes, or the supervisors would not see the end of their controller."""
        for connection in list(cls._all):
            if connection.close.detach():
                with Path(os.devnull).open("r+b") as nothing:
                    for pipe in (connection._requests, connection._replies):
                        os.dup2(nothing.fileno(), pipe.fileno(), inheritable=False)


def _close(requests: BufferedWriter, replies: BufferedReader) -> None:
    """End a supervisor's input, and wait until it has cleaned up."""
    with suppress(OSError):
        requests.close()
    with replies:
        replies.read()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=Supervisor._disown_all)
