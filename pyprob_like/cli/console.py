"""What commands print, and where.

Results go to standard output. Everything else, the simulator's own prints included, goes to standard error.
"""

import json
import os
import re
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import typer

from pyprob_like.errors import Error, InferenceWarning, SimulatorError
from pyprob_like.progress import announce
from pyprob_like.text import printable

#: The exit status after Ctrl-C, as shells have it: 128 + SIGINT.
INTERRUPTED = 130


def say(message: str) -> None:
    """Print a message to standard error, with any control characters escaped."""
    announce("\n".join(map(printable, message.split("\n"))))


@contextmanager
def printing_after(text: str) -> Iterator[None]:
    """Print a result after the block that saves it, even if that fails. Printing to a closed pipe ends a command."""
    try:
        yield
    finally:
        print(text, flush=True)


def as_json(content: Any) -> str:
    """Format content as strict JSON, which has no NaN or infinity."""
    return json.dumps(content, indent=2, allow_nan=False)


@contextmanager
def working(titles: Sequence[str] = ()) -> Iterator[list[str]]:
    """Keep standard output clean, show warnings as plain lines, and end on an error with its message alone.

    Messages call observations by their `titles`, which the block may fill in. Yields a list that collects the warnings.
    """
    notices: list[str] = []
    with warnings.catch_warnings(), _stdout_to_stderr():
        show_default = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if issubclass(category, InferenceWarning):
                notices.append(_with_titles(str(message), titles))
                say(f"Warning: {notices[-1]}")
            else:
                show_default(message, category, *where, **more)

        warnings.showwarning = show
        try:
            yield notices
        except Error as error:
            if isinstance(error, SimulatorError) and error.__cause__ is not None:
                say(_user_traceback(error.__cause__))
            say(f"Error: {_with_titles(str(error), titles)}")
            raise typer.Exit(1) from None
        except OSError as error:
            say(f"Error: {error.strerror}: {error.filename}" if error.filename else f"Error: {error}")
            raise typer.Exit(1) from None
        except KeyboardInterrupt:
            say("Interrupted.")
            raise typer.Exit(INTERRUPTED) from None


def _with_titles(message: str, titles: Sequence[str]) -> str:
    """Replace words such as "observations[0, 3]" by the titles at those indices, if there are titles."""

    def replacement(match: re.Match[str]) -> str:
        indices = list(map(int, match[1].split(",")))
        return ", ".join(titles[index] for index in indices) + match[2] if max(indices) < len(titles) else match[0]

    return re.sub(r"observations\[(\d+(?:, \d+)*)((?: and \d+ more)?)\]", replacement, message)


def _user_traceback(error: BaseException) -> str:
    """Format an error's traceback without the frames of this package or of the import machinery."""
    hidden = (str(Path(__file__).parents[1]), "<frozen")
    report = traceback.TracebackException.from_exception(error)
    report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(hidden)]
    return "".join(report.format())


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Within the block, send standard output to standard error."""
    # The file descriptor is redirected as well, which covers compiled code and worker processes.
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        if os.name == "posix":
            import ctypes

            # What C code left in its buffers must be written before the descriptor is put back.
            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
