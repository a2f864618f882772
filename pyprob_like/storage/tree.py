"""Python values as strict JSON, plus one long array of each type of number.

Lists, text, booleans, null and finite numbers stand for themselves. Anything else is an object with one key that
says what it is, so no key that a user chose can be mistaken for a marker.
"""

import base64
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyprob_like.arrays import Array, object_array


class Encoder:
    """Collects the arrays of a tree, and the names of the `foreign` types that it had to write as text.

    Arrays are `pooled` by type, because a tree may have a million of them and an HDF5 dataset costs kilobytes.
    """

    def __init__(self) -> None:
        self.pooled: dict[str, list[Array]] = {}
        self.sizes: dict[str, int] = {}
        self.foreign: set[str] = set()

    def encode(self, value: Any) -> Any:
        match value:
            case np.generic() if not isinstance(value.item(), np.generic):
                return self.encode(value.item())
            case float() if not math.isfinite(value):
                return {"float": repr(value)}
            case None | bool() | int() | float() | str():
                return value
            case complex():
                return {"complex": repr(value)}
            case bytes():
                return {"bytes": base64.b64encode(value).decode()}
            case list():
                return [self.encode(item) for item in value]
            case tuple():
                return {"tuple": [self.encode(item) for item in value]}
            case set() | frozenset():
                return {"set": [self.encode(item) for item in value]}
            case Mapping() if all(isinstance(key, str) for key in value):
                return {"dict": {key: self.encode(item) for key, item in value.items()}}
            case Mapping():
                return {"pairs": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
            case np.ma.MaskedArray():
                return {"masked": self.encode([value.data, np.ma.getmaskarray(value)])}
            case np.ndarray() if value.dtype.kind in "biufc":
                pool, start = value.dtype.name, self.sizes.get(value.dtype.name, 0)
                self.pooled.setdefault(pool, []).append(value)
                self.sizes[pool] = start + value.size
                return {"array": [pool, start, list(value.shape)]}
            case np.ndarray() if value.dtype.kind in "OSU":
                return {"inline": [value.dtype.str, list(value.shape), self.encode(value.ravel().tolist())]}
        self.foreign.add(type(value).__name__)
        return repr(value)


def decode(node: Any, pools: Mapping[str, Array]) -> Any:
    """The inverse of `Encoder.encode`. Its arrays are views of the `pools`."""
    if isinstance(node, list):
        return [decode(item, pools) for item in node]
    if not isinstance(node, dict):
        return node
    ((marker, body),) = node.items()
    if marker == "array":
        pool, start, shape = body
        return pools[pool][start : start + math.prod(shape)].reshape(shape)
    if marker == "dict":
        return {key: decode(item, pools) for key, item in body.items()}
    return _BUILDERS[marker](decode(body, pools))


def _inline(body: list[Any]) -> Array:
    dtype, shape, items = body
    return (object_array(items) if np.dtype(dtype) == object else np.array(items, dtype=dtype)).reshape(shape)


_BUILDERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "complex": complex,
    "bytes": base64.b64decode,
    "tuple": tuple,
    "set": set,
    "pairs": dict,
    "masked": lambda body: np.ma.MaskedArray(*body),
    "inline": _inline,
}
