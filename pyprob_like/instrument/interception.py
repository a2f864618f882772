"""Turn the module-level functions of `random` and `numpy.random` into statements, for a block of code.

Executions are interleaved, so the functions stay replaced while any block is open, and each call looks at a context
variable to see whether it is inside one.
"""

import random
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any

import numpy as np

from pyprob_like.instrument.numpy_generator import METHODS, Generator
from pyprob_like.instrument.python_generator import Random

Place = tuple[dict[str, Any], str]

#: Their own uses of these functions are left alone.
_LIBRARIES = sys.stdlib_module_names | {"numpy", "scipy", "torch", "pyprob_like"}
_active: ContextVar[tuple[Random, Generator] | None] = ContextVar("intercepting", default=None)


@contextmanager
def intercept(*, control: bool = True) -> Iterator[None]:
    """In this block, the functions of `random` and `numpy.random` draw as a `Random` and a `Generator` do.

    That includes those that a module has imported by name, and `default_rng()` with no seed.
    """
    token = _active.set(_generators(control))
    _patches.open(sys._getframe(2).f_globals)
    try:
        yield
    finally:
        _patches.close()
        _active.reset(token)


class _Patches:
    def __init__(self) -> None:
        self._lock, self._blocks = threading.Lock(), 0
        self._undo: list[tuple[Place, Any]] = []
        #: Where modules hold the functions, as found when there were so many modules.
        self._places: list[Place] = []
        self._modules = 0

    def open(self, caller: dict[str, Any]) -> None:
        with self._lock:
            if not self._blocks:
                for names, key in [*self._known_places(), *_places_in(caller)]:
                    if (stand_in := _stand_ins().get(id(original := names.get(key)))) is not None:
                        names[key] = stand_in
                        self._undo.append(((names, key), original))
            self._blocks += 1

    def close(self) -> None:
        with self._lock:
            self._blocks -= 1
            while self._undo and not self._blocks:
                (names, key), original = self._undo.pop()
                names[key] = original

    def _known_places(self) -> list[Place]:
        if len(sys.modules) != self._modules:
            modules = [own for name, own in list(sys.modules.items()) if name.partition(".")[0] not in _LIBRARIES]
            self._modules = len(sys.modules)
            self._places = [
                place for own in (random, np.random, *modules) for place in _places_in(getattr(own, "__dict__", {}))
            ]
        return self._places


_patches = _Patches()


def _places_in(names: dict[str, Any]) -> list[Place]:
    stand_ins = _stand_ins()
    return [(names, key) for key, value in list(names.items()) if id(value) in stand_ins]


@cache
def _generators(control: bool) -> tuple[Random, Generator]:
    return Random(control=control), Generator(control=control)


@cache
def _stand_ins() -> dict[int, Callable[..., Any]]:
    """By the id of the function that each replaces, which it keeps alive."""
    of_python = [name for name in random.__all__ if not isinstance(getattr(random, name), type)]
    of_numpy = [name for name in (*METHODS, "ranf", "sample") if name in np.random.__all__]
    found = [_stand_in(getattr(random, name), 0, name) for name in of_python]
    found += [_stand_in(getattr(np.random, name), 1, name) for name in of_numpy]
    original = np.random.default_rng

    @wraps(original)
    def default_rng(seed: Any = None) -> Any:
        return active[1] if seed is None and (active := _active.get()) else original(seed)

    return {id(own.__wrapped__): own for own in (*found, default_rng)}


def _stand_in(original: Callable[..., Any], library: int, name: str) -> Any:
    @wraps(original)
    def function(*args: Any, **kwargs: Any) -> Any:
        active = _active.get()
        return (original if active is None else getattr(active[library], name))(*args, **kwargs)

    return function
