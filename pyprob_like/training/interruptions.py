"""Let Ctrl-C and SIGTERM end training only where its state is whole."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self


class Interruptions:
    """A context in which a signal is noted, and raises `KeyboardInterrupt` only inside `allowed`.

    A second Ctrl-C raises it anywhere. Signals for which the program has its own handler are left alone.
    """

    def __init__(self, catch_termination: bool) -> None:
        self._wanted = [signal.SIGINT, *[signal.SIGTERM] * catch_termination]
        self._replaced: dict[int, Any] = {}
        self._allowed = False
        #: The first signal that came.
        self.received: int | None = None

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in self._wanted:
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    self._replaced[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._replaced.items():
            signal.signal(number, handler)

    @contextmanager
    def allowed(self) -> Iterator[None]:
        """For a wait that may be long. The interruption ends the block, and goes no further."""
        try:
            self._allowed = True
            yield
            self._allowed = False
        except KeyboardInterrupt:
            self.received = self.received or signal.SIGINT
        finally:
            self._allowed = False

    def _handle(self, number: int, frame: object) -> None:
        insistent = number == self.received == signal.SIGINT
        self.received = self.received or number
        if self._allowed or insistent:
            self._allowed = False
            raise KeyboardInterrupt
