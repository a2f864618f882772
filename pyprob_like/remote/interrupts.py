"""Hold Ctrl-C back while a conversation is between two steps."""

import signal
import threading
from types import FrameType
from typing import Any


class Shield:
    """Within `with shield:`, SIGINT waits for `let_through` or for the end of the block.

    A stock simulator exits if it gets the wrong answer, so we must always know exactly what it has asked.
    """

    def __init__(self) -> None:
        self._raised = self._held = False
        self._previous: Any = signal.getsignal(signal.SIGINT)
        self._installed = callable(self._previous) and threading.current_thread() is threading.main_thread()
        if self._installed:
            signal.signal(signal.SIGINT, self._handle)

    def __enter__(self) -> None:
        self._raised = True

    def __exit__(self, *exception: object) -> None:
        self._raised = False
        self.let_through()

    def let_through(self) -> None:
        if self._held:
            self._held = False
            self._previous(signal.SIGINT, None)

    def remove(self) -> None:
        if self._installed:
            signal.signal(signal.SIGINT, self._previous)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self._held = True
        if not self._raised:
            self.let_through()
