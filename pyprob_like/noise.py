"""The state of unrecorded noise, which comes from real generators whose seeds alone are in the trace.

Each execution has its own `generators`. The first draw from one takes a recorded seed, so a replay has the same noise.
`renew_noise` drops them, and the next draw then takes a new seed. That is done wherever an execution may be copied, or
a part of it left out:

- after an output or a factor, where sequential Monte Carlo makes copies that must then part;
- around each try of a rejection loop, since traces keep only the accepted try and its seeds;
- around each step of a scan, since a copy skips the earlier steps.

One stand-in for a generator may serve many interleaved executions. To look up the running one for each draw would cost
several times as much as the draw. So the first draw opens a *shortcut*, which points the stand-in's method straight at
the real one. Whatever lets another execution run must call `close_shortcuts` first.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from threading import get_ident
from typing import Any

#: The real generators of the current execution, by their class. It is None until the next draw of noise.
generators: ContextVar[dict[type, Any] | None] = ContextVar("generators", default=None)
#: Each function whose shortcut is open, with what it calls otherwise.
shortcuts: dict[partial[Any], Callable[..., Any]] = {}
#: The id of the thread of each `executions_in_this_thread` block that is open.
_threads: dict[object, int] = {}


def renew_noise() -> None:
    """Make the current execution's next draw of noise take a new seed."""
    if shortcuts:
        close_shortcuts()
    if generators.get() is not None:
        generators.set(None)


def open_shortcut(function: partial[Any], method: Callable[..., Any]) -> None:
    """Make `function` call `method` until `close_shortcuts`, unless another thread has executions too."""
    if _is_only_thread():
        # It is listed for all the time that it is open, so that a timeout or Ctrl-C cannot leave it so.
        usual = shortcuts.setdefault(function, function.func)
        point(function, method)
        if function not in shortcuts or not _is_only_thread():  # Another thread has come in between.
            point(function, usual)


def close_shortcuts() -> None:
    """Make every function look up the running execution again. The generators keep their states."""
    for function, usual in shortcuts.copy().items():
        point(function, usual)
        shortcuts.pop(function, None)


@contextmanager
def executions_in_this_thread() -> Iterator[None]:
    """Mark a block in which this thread runs executions that close their shortcuts when they end."""
    _threads[key := object()] = get_ident()
    try:
        yield
    finally:
        del _threads[key]


def _is_only_thread() -> bool:
    """Whether this thread is the only one that has executions open. Shortcuts are shared by all threads."""
    return set(_threads.values()) == {get_ident()}


def point(function: partial[Any], target: Callable[..., Any]) -> None:
    """Change what a `partial` calls. That is done in place, because a simulator may have stored it."""
    function.__setstate__((target, (), None, vars(function)))  # type: ignore[attr-defined]
