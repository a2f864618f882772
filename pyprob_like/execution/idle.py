"""Greenlets whose execution has returned wait for another. A new one maps memory, which costs several statements."""

import threading

from greenlet import getcurrent, greenlet

_MOST_IDLE = 1024


class _Idle(threading.local):
    def __init__(self) -> None:
        self.greenlets: list[greenlet] = []


_idle = _Idle()


def hire() -> greenlet:
    """Switch to it with a function. It calls that, and switches to its parent, this greenlet, with the result."""
    if not _idle.greenlets:
        (new := greenlet(_serve)).switch()
        return new
    found = _idle.greenlets.pop()
    found.parent = getcurrent()
    return found


def release(finished: greenlet) -> None:
    """Once its result has come. It keeps nothing of that execution."""
    finished.gr_context = None
    if len(_idle.greenlets) < _MOST_IDLE:
        finished.switch()
        _idle.greenlets.append(finished)


def _serve() -> None:
    while True:
        result = getcurrent().parent.switch()()
        getcurrent().parent.switch(result)
        del result
