"""Let Ctrl-C and SIGTERM end long work only where what has been done can still be saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self


class DeferredSignals:
    """A context in which Ctrl-C or SIGTERM is noted, and raises `KeyboardInterrupt` only inside `interruptible`.

    A second Ctrl-C raises it anywhere. Signals for which the program has its own handler are left alone.
    """

    def __init__(self, catch_termination: bool) -> None:
        self._signals = [signal.SIGINT, signal.SIGTERM] if catch_termination else [signal.SIGINT]
        self._previous_handlers: dict[int, Any] = {}
        self._is_interruptible = False
        #: The first signal that came.
        self.received: int | None = None

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in self._signals:
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    self._previous_handlers[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous_handlers.items():
            signal.signal(number, handler)

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Let a signal end this block, which may be a long wait. The interruption goes no further than the block."""
        try:
            self._is_interruptible = True
            yield
            self._is_interruptible = False
        except KeyboardInterrupt:
            self.received = self.received or signal.SIGINT
        finally:
            self._is_interruptible = False

    def _handle(self, number: int, frame: object) -> None:
        is_second_ctrl_c = number == self.received == signal.SIGINT
        self.received = self.received or number
        if self._is_interruptible or is_second_ctrl_c:
            self._is_interruptible = False
            raise KeyboardInterrupt
