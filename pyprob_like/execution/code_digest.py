"""A digest of how a simulator is written, by which its simulations are told from those of another.

A fingerprint needs a simulator that repeats itself, and a black box with its own generator does not. The digest needs
no run. It covers a function's code, the constants that it is bound to or reads, and the user's functions that it names.
It misses whatever is held in a list, a dictionary, another object or a file.
"""

import dis
import hashlib
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

_CONSTANTS = (bool, int, float, complex, str, bytes, np.number, type(None))


def code_digest(*parts: Any) -> str:
    """Digest some functions and constants. The result is the same in any process of one version of Python."""
    return hashlib.sha256("\n".join(_describe(parts, set())).encode()).hexdigest()[:16]


def _describe(value: Any, seen: set[FunctionType]) -> Iterator[str]:
    """Yield a text for each thing in a value that decides what it does."""
    if isinstance(value, _CONSTANTS):
        yield repr(value)
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield hashlib.sha256(value.tobytes()).hexdigest()
    elif isinstance(value, tuple):
        for element in value:
            yield from _describe(element, seen)
    elif isinstance(value, partial):
        yield from _describe((value.func, value.args, *sorted(value.keywords.items())), seen)
    elif isinstance(value, MethodType):
        attributes = getattr(value.__self__, "__dict__", {})
        names = {*value.__func__.__code__.co_names} if isinstance(value.__func__, FunctionType) else set()
        changed = _names_assigned(value.__func__.__code__) if names else set()
        read = [attributes.get(name, getattr(type(value.__self__), name, None)) for name in sorted(names - changed)]
        yield from _describe((value.__func__, *read), seen)
    elif isinstance(value, CodeType):
        yield value.co_code.hex()
        yield from _describe((value.co_names, value.co_consts), seen)
    elif isinstance(value, FunctionType) and value not in seen and _is_users(value):
        seen.add(value)
        yield from _describe((value.__code__, value.__defaults__, *_variables_read(value)), seen)
        yield from _describe(tuple(sorted((value.__kwdefaults__ or {}).items())), seen)


def _is_users(function: FunctionType) -> bool:
    is_ours = (function.__module__ or "").partition(".")[0] == __name__.partition(".")[0]
    return not is_ours and "site-packages" not in function.__code__.co_filename


def _variables_read(function: FunctionType) -> list[Any]:
    """The values of the global and enclosing variables that a function names and does not assign."""
    code = function.__code__
    variables = {name: function.__globals__.get(name) for inner in _nested(code) for name in inner.co_names}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The cell is empty.
            variables[name] = cell.cell_contents
    return [variables[name] for name in sorted(variables.keys() - _names_assigned(code))]


def _names_assigned(code: CodeType) -> set[str]:
    stores = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
    return {step.argval for inner in _nested(code) for step in dis.get_instructions(inner) if step.opname in stores}


def _nested(code: CodeType) -> Iterator[CodeType]:
    """Yield some code, and that of every function which is defined in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)
