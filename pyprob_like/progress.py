"""Progress on standard error: a bar with an estimate of the time left, and announcements of long work.

A thread draws the bar, so that it appears and ticks while one long batch runs. A bar that is opened inside another
takes its place on the screen, until the outer one is updated again.
"""

import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from datetime import timedelta
from pathlib import Path
from typing import Any, cast

_SECONDS_BETWEEN_REFRESHES = 0.2
#: Where standard error is a file or a pipe, each refresh takes a line.
_SECONDS_BETWEEN_LINES = 30.0
#: With `WHEN_SLOW`, and in a file or a pipe, nothing is drawn until the work has lasted this long.
_SECONDS_BEFORE_SHOWING = 1.0
#: The measured speed replaces the expected one once it has been measured for this long.
_SECONDS_TO_MEASURE_SPEED = 10.0
#: Work that is expected to take longer than this is announced.
LONG_SECONDS = 600.0


class _WhenSlow(int):
    def __repr__(self) -> str:
        return "False"


#: A default for `progress`: show a bar in a terminal or a notebook, once the work has lasted a second. It is false
#: and prints as `False`, but a literal `False` never shows a bar.
WHEN_SLOW = cast(bool, _WhenSlow(0))


def announce(text: str) -> None:
    """Say something on standard error at once, whether or not that is a terminal."""
    with _outlasting_reader():
        if (display := _display.get()) is not None:
            display.print(text)
        elif sys.stderr is not None:
            print(text, file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    """A rough length of time in words, such as "28 hours"."""
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.{0 if seconds >= 10 else 1 if seconds >= 0.5 else 3}f} seconds"


@contextmanager
def progress_bar(
    title: str, total: int, show: bool | None, expected_seconds: Callable[[], float | None] | None = None
) -> Iterator[Callable[[int, str], None]]:
    """Show a bar within the block, and yield `update(done, note)`, which moves it to `done` out of `total`.

    With `show=None` the bar appears only in a terminal or a notebook, and with `WHEN_SLOW` only after a second there.
    `expected_seconds` gives an estimate for the whole work, or None so far. Another thread calls it.
    """
    if not (show or ((show is None or show is WHEN_SLOW) and (_in_notebook() or _in_terminal()))):
        yield lambda done, note: None
        return
    task = _Task(title, total, expected_seconds)
    with _open_display(task, waits=show is WHEN_SLOW) as display:

        def update(done: int, note: str) -> None:
            task.move_to(done, note)
            display.task = task

        yield update


@contextmanager
def _outlasting_reader() -> Iterator[None]:
    """Let the work go on if standard error is a pipe whose reader has left. All later messages are then dropped."""
    try:
        yield
    except BrokenPipeError:
        with Path(os.devnull).open("wb") as nothing:
            os.dup2(nothing.fileno(), sys.stderr.fileno())


def _in_notebook() -> bool:
    """Whether a Jupyter kernel runs this code. A program that only imports its packages is no notebook."""
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _in_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


class _Task:
    """How far some work has come, and how long the rest will take."""

    def __init__(self, title: str, total: int, expected_seconds: Callable[[], float | None] | None) -> None:
        self.title, self.total, self.done, self._note = title, total, 0, ""
        self._expected_seconds = expected_seconds
        self._started = time.monotonic()
        #: The time and the position of the first move, and of the latest. Speed is measured between the two.
        self._moves: tuple[tuple[float, int], tuple[float, int]] | None = None

    def move_to(self, done: int, note: str) -> None:
        if done != self.done:
            move = time.monotonic(), done
            self._moves = (self._moves[0] if self._moves and done > self.done else move), move
        self.done, self._note = done, note

    def status(self) -> str:
        """The text after the bar, such as "120/5000 0:02:45 left"."""
        left = self._seconds_left() if self.done < self.total else None
        seconds = math.ceil(time.monotonic() - self._started if left is None else max(left, 1))
        clock = f"{timedelta(seconds=seconds)} {'elapsed' if left is None else 'left'}"
        return f"{self.done}/{self.total} {clock} {self._note}".rstrip()

    def _seconds_left(self) -> float | None:
        (first_time, first_done), (last_time, done) = self._moves or ((self._started, 0), (self._started, 0))
        expected = self._expected_seconds() if self._expected_seconds else None
        if done > first_done and (expected is None or last_time - first_time >= _SECONDS_TO_MEASURE_SPEED):
            expected = self.total * (last_time - first_time) / (done - first_done)
        if expected is None or not math.isfinite(expected):
            return None
        return expected * (1 - done / self.total) - (time.monotonic() - last_time)


class _Display:
    """Draws a task: as a bar in a terminal, and as plain text in a notebook, a file or a pipe."""

    def __init__(self, task: _Task, waits: bool) -> None:
        self.task = task
        self._stream = sys.stderr
        self._live: Any = None
        if _in_terminal() and not _in_notebook():
            from rich.console import Console
            from rich.live import Live

            self._live = Live(console=Console(file=self._stream), auto_refresh=False, redirect_stdout=False)
        self._redraws = self._live is not None or _in_notebook()
        self._waits = waits
        self._has_drawn = False
        #: The length of the plain text on the line that is being redrawn.
        self._width = 0
        self._lock = threading.RLock()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._keep_drawing, name="pyprob-like-progress", daemon=True)
        self._thread.start()

    def print(self, text: str) -> None:
        """Write a line above the bar."""
        with self._lock:
            # While a terminal has a bar, `sys.stderr` is a stand-in that keeps clear of it.
            print(f"\r{text:{self._width}}" if self._width else text, file=sys.stderr, flush=True)
            self._width = 0

    def close(self) -> None:
        self._closed.set()
        try:
            self._thread.join()
            if self._has_drawn or not self._waits:
                self._draw()
        finally:
            if self._live is not None:
                self._live.stop()
            elif self._width:
                print(file=self._stream, flush=True)

    def _keep_drawing(self) -> None:
        pause = _SECONDS_BEFORE_SHOWING if self._waits or not self._redraws else 0.0
        # Standard error may be closed before the work ends.
        with suppress(OSError, ValueError):
            while not self._closed.wait(pause):
                self._draw()
                pause = _SECONDS_BETWEEN_REFRESHES if self._redraws else _SECONDS_BETWEEN_LINES

    def _draw(self) -> None:
        task = self.task
        with self._lock:
            self._has_drawn = True
            line = f"{task.title} {task.status()}"
            if self._live is not None:
                self._live.update(_bar(task))
                self._live.start()
                self._live.refresh()
            elif self._redraws:
                print(f"\r{line:{self._width}}", end="", file=self._stream, flush=True)
                self._width = len(line)
            else:
                print(line, file=self._stream, flush=True)


def _bar(task: _Task) -> Any:
    """The line that a terminal shows for a task."""
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    row = Table.grid(padding=(0, 1))
    row.add_row(Text(task.title), ProgressBar(task.total, task.done, width=20), Text(task.status(), no_wrap=True))
    return row


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def _open_display(task: _Task, waits: bool) -> Iterator[_Display]:
    """Show a task on the display that is open, or else on a new one for the length of the block."""
    if (display := _display.get()) is not None:
        display.task = task
        yield display
        return
    display = _Display(task, waits)
    token = _display.set(display)
    try:
        yield display
    finally:
        _display.reset(token)
        with _outlasting_reader():
            display.close()
