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
from functools import cache, partial, wraps
from typing import Any

import numpy as np

from pyprob_like.instrument.numpy_generator import METHODS, Generator
from pyprob_like.instrument.python_generator import Random
from pyprob_like.instrument.unrecorded import NOT_DRAWS, call_unrecorded
from pyprob_like.noise import close_shortcuts
from pyprob_like.primitives import seed

#: A module's namespace, and a name in it that refers to one of the functions.
Binding = tuple[dict[str, Any], str]

#: The packages whose own uses of the functions are left alone.
_LIBRARIES = sys.stdlib_module_names | {"numpy", "scipy", "torch", "pyprob_like"}


class _Block:
    """The generators of one `intercept` block."""

    def __init__(self, control: bool, record: bool) -> None:
        self.generators, self.record = _generators(control, record), record
        #: The plain generators that were given a recorded seed in the block.
        self.seeded: list[random.Random] = []
        #: Gives the plain generator that stands for `random._inst`. It is seeded on first use.
        self.global_instance = cache(lambda: random.Random(seed()))


#: The block that the running code is in, if it is in one.
_active: ContextVar[_Block | None] = ContextVar("intercepting", default=None)


@contextmanager
def intercept(*, control: bool = True, record: bool = True) -> Iterator[None]:
    """Make the functions of `random` and `numpy.random` draw as a `Random` and a `Generator` do, in a `with` block.

    That includes those that a module has imported by name, and `default_rng()` with no seed. A `random.Random()` that
    is made with no seed gets one from `pp.seed` until the block ends, so that replays repeat it. So does the generator
    behind the functions of `random`, which networkx draws from.

    Args:
        control: With False, the draws always come from their own distributions. They are then noise, which inference
            does not propose but can still replay.
        record: With False, the draws are such noise whatever `control` is, and come from a real generator at its
            own speed. The trace records only that generator's seeds: one at the first draw, and one at the first
            after each output.

    Returns:
        A context manager, to be used inside the simulator.

    Example:
        >>> import random
        >>> def model():
        ...     with pp.intercept():
        ...         return random.gauss(0, 1) + np.random.uniform()
        >>> len(pp.simulate(model, 5, seed=0).names)
        2
    """
    token = _active.set(block := _Block(control, record))
    close_shortcuts()
    _patches.open(sys._getframe(2).f_globals)
    try:
        yield
    finally:
        close_shortcuts()
        _patches.close()
        _active.reset(token)
        # A package may keep its generator for good, as msprime does. The first run of every process has the same
        # draws, so with that seed all processes would go on to share their noise.
        for instance in block.seeded:
            _original_seed(instance)


class _Patches:
    """Keeps the functions replaced by their stand-ins for as long as any `intercept` block is open."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open_blocks = 0
        self._originals: list[tuple[Binding, Any]] = []
        #: Where imported modules hold the functions. They are searched again when the number of modules changes.
        self._bindings: list[Binding] = []
        self._module_count = 0

    def open(self, caller_globals: dict[str, Any]) -> None:
        """Count a block as open. The first replaces the functions, in imported modules and in the caller's globals."""
        with self._lock:
            if not self._open_blocks:
                for namespace, key in [*self._module_bindings(), *_bindings_in(caller_globals)]:
                    original = namespace.get(key)
                    stand_in = _stand_ins().get(id(original))
                    if stand_in is not None:
                        namespace[key] = stand_in
                        self._originals.append(((namespace, key), original))
                vars(random)["_inst"] = _FORWARDING_INSTANCE
                random.Random.seed = _seed_instance  # type: ignore[method-assign]
            self._open_blocks += 1

    def close(self) -> None:
        """Count a block as closed. The last puts the original functions back."""
        with self._lock:
            self._open_blocks -= 1
            while self._originals and not self._open_blocks:
                (namespace, key), original = self._originals.pop()
                namespace[key] = original
            if not self._open_blocks:
                vars(random)["_inst"] = _original_instance
                random.Random.seed = _original_seed  # type: ignore[method-assign]

    def _module_bindings(self) -> list[Binding]:
        if len(sys.modules) != self._module_count:
            modules = [module for name, module in list(sys.modules.items()) if name.partition(".")[0] not in _LIBRARIES]
            self._module_count = len(sys.modules)
            self._bindings = [
                binding
                for module in (random, np.random, *modules)
                for binding in _bindings_in(getattr(module, "__dict__", {}))
            ]
        return self._bindings


_patches = _Patches()
_original_seed, _original_instance = random.Random.seed, vars(random)["_inst"]


class _ForwardingRandom(random.Random):
    """Stands in for `random._inst`, which packages take when they are given no seed."""

    def __init__(self) -> None:
        pass

    def __getattribute__(self, name: str) -> Any:
        return getattr(block.global_instance() if (block := _active.get()) else _original_instance, name)


_FORWARDING_INSTANCE = _ForwardingRandom()


def _seed_instance(self: random.Random, a: Any = None, version: int = 2) -> None:
    """Stand in for `random.Random.seed`, which the constructor calls. The class itself must stay what it is."""
    if a is None and (block := _active.get()):
        caller = sys._getframe(1)
        while caller.f_globals is vars(random) and caller.f_back is not None:
            caller = caller.f_back
        if caller.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            a = seed()
            block.seeded.append(self)
    _original_seed(self, a, version)


def _bindings_in(namespace: dict[str, Any]) -> list[Binding]:
    stand_ins = _stand_ins()
    return [(namespace, key) for key, value in list(namespace.items()) if id(value) in stand_ins]


@cache
def _generators(control: bool, record: bool) -> tuple[Random, Generator]:
    return Random(control=control, record=record), Generator(control=control, record=record)


@cache
def _stand_ins() -> dict[int, Callable[..., Any]]:
    """Return the stand-ins, by the id of the function that each replaces. A stand-in keeps that function alive."""
    python_names = [name for name in random.__all__ if not isinstance(getattr(random, name), type)]
    numpy_names = [name for name in (*METHODS, "ranf", "sample") if name in np.random.__all__]
    stand_ins = [_stand_in(getattr(random, name), 0, name) for name in python_names]
    stand_ins += [_stand_in(getattr(np.random, name), 1, name) for name in numpy_names]
    original = np.random.default_rng

    @wraps(original)
    def default_rng(seed: Any = None) -> Any:
        return block.generators[1] if seed is None and (block := _active.get()) else original(seed)

    return {id(stand_in.__wrapped__): stand_in for stand_in in (*stand_ins, default_rng)}


def _stand_in(original: Callable[..., Any], library: int, name: str) -> Any:
    """Wrap a function so that inside a block it calls a method of the `Random` (`library` 0) or `Generator` (1).

    In a block that does not record, it calls the method of a real generator.
    """
    kind = (random.Random, np.random.RandomState)[library]

    def draw(*args: Any, **kwargs: Any) -> Any:
        if (block := _active.get()) is None:
            return original(*args, **kwargs)
        if block.record or name in NOT_DRAWS:
            return getattr(block.generators[library], name)(*args, **kwargs)
        return call_unrecorded(forwarder, kind, name, args, kwargs)

    forwarder: partial[Any] = partial(draw)
    vars(forwarder).update(__reduce_ex__=lambda protocol: (_stand_in_named, (library, name)))
    return wraps(original)(forwarder)


def _stand_in_named(library: int, name: str) -> Any:
    """Return the stand-in for a function of `random` (`library` 0) or `numpy.random` (1), as its own copy."""
    function = getattr((random, np.random)[library], name)
    return _stand_ins().get(id(function), function)
