"""The methods that the stand-ins have with `record=False`, which draw from the running execution's real generator.

`pyprob_like.noise` says when those generators get new seeds, and how a call reaches them at full speed.
"""

import random
from functools import cache, lru_cache, partial
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.random import mtrand

from pyprob_like import noise
from pyprob_like.errors import ArgumentError
from pyprob_like.primitives import controller, seed

#: The public members of generators that make no draw. Unrecorded stand-ins treat them as recorded ones do.
NOT_DRAWS = frozenset({"VERSION", "bit_generator", "seed", "spawn", "getstate", "setstate", "get_state", "set_state"})

#: The generators behind the functions of `random` and of `numpy.random`.
_GLOBAL_GENERATORS: dict[type, Any] = {random.Random: vars(random)["_inst"], np.random.RandomState: mtrand._rand}
_generator_on = lru_cache(maxsize=1)(np.random.Generator)


def stop_recording(stand_in: Any, kinds: tuple[type, ...]) -> None:
    """Give a stand-in the drawing methods of these `kinds` of real generator, the first kind first.

    The methods that a user's subclass overrides stay its own.
    """
    user_classes = takewhile(lambda cls: not cls.__module__.startswith(f"{__package__}."), type(stand_in).__mro__)
    overridden = {name for cls in user_classes for name in vars(cls)}
    for name, method in _methods(kinds).items():
        if name not in overridden:
            setattr(stand_in, name, method)


@cache
def unrecorded_method(kind: type, name: str) -> partial[Any]:
    """Return the function that calls a method of the running execution's generator of this class."""

    def draw(*args: Any, **kwargs: Any) -> Any:
        return call_unrecorded(forwarder, kind, name, args, kwargs)

    forwarder: partial[Any] = partial(draw)
    # A copy must not keep hold of the generator that a shortcut points at.
    vars(forwarder).update(__name__=name, __reduce_ex__=lambda protocol: (unrecorded_method, (kind, name)))
    return forwarder


def call_unrecorded(function: partial[Any], kind: type, name: str, args: Any, kwargs: Any) -> Any:
    """Draw with a method of the running execution's generator, and let the next calls of `function` go straight there.

    Outside of inference, this draws from the global generator of `random` or of NumPy.
    """
    name = "random_sample" if kind is np.random.RandomState and name in ("ranf", "sample") else name
    if controller.get() is None:
        return getattr(_GLOBAL_GENERATORS.get(kind) or _generator_on(mtrand.get_bit_generator()), name)(*args, **kwargs)
    method = getattr(_generator(kind), name)
    noise.open_shortcut(function, method)
    return method(*args, **kwargs)


def _generator(kind: type) -> Any:
    """Return the running execution's generator of this class. If it has none, that takes a recorded seed."""
    generators = noise.generators.get()
    if generators is None:
        generators = {}
        noise.generators.set(generators)
    if kind not in generators:
        drawn = seed()
        if getattr(drawn, "ndim", 0):
            raise ArgumentError(
                "record=False needs a call for each execution, so it does not go with vectorized=True. Draw the noise "
                "as arrays, with control=False"
            )
        generators[kind] = kind(int(drawn) if kind is random.Random else np.random.PCG64(int(drawn)))
    return generators[kind]


@cache
def _methods(kinds: tuple[type, ...]) -> dict[str, partial[Any]]:
    methods: dict[str, partial[Any]] = {}
    for kind in reversed(kinds):
        names = [*dir(kind), *(("ranf", "sample") if kind is np.random.RandomState else ())]
        methods |= {name: unrecorded_method(kind, name) for name in names if name[0] != "_" and name not in NOT_DRAWS}
    return methods
