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


class TreeEncoder:
    """Encodes a tree of values, and collects its numeric arrays, which the JSON only refers to.

    Attributes:
        pooled: The arrays, by the name of their dtype. They are saved joined, because a tree may have a million of
            them and an HDF5 dataset costs kilobytes.
        sizes: How many values each pool holds.
        unsupported_types: The names of the types whose values could only be written as their repr.
    """

    def __init__(self) -> None:
        self.pooled: dict[str, list[Array]] = {}
        self.sizes: dict[str, int] = {}
        self.unsupported_types: set[str] = set()

    def encode(self, value: Any) -> Any:
        """Return what stands for `value` in JSON."""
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
                return [self.encode(element) for element in value]
            case tuple():
                return {"tuple": [self.encode(element) for element in value]}
            case set() | frozenset():
                return {"set": [self.encode(element) for element in value]}
            case Mapping() if all(isinstance(key, str) for key in value):
                return {"dict": {key: self.encode(element) for key, element in value.items()}}
            case Mapping():
                return {"pairs": [[self.encode(key), self.encode(element)] for key, element in value.items()]}
            case np.ma.MaskedArray():
                return {"masked": self.encode([value.data, np.ma.getmaskarray(value)])}
            case np.ndarray() if value.dtype.kind in "biufc":
                pool = value.dtype.name
                start = self.sizes.get(pool, 0)
                self.pooled.setdefault(pool, []).append(value)
                self.sizes[pool] = start + value.size
                return {"array": [pool, start, list(value.shape)]}
            case np.ndarray() if value.dtype.kind in "OSU":
                return {"inline": [value.dtype.str, list(value.shape), self.encode(value.ravel().tolist())]}
        self.unsupported_types.add(type(value).__name__)
        return repr(value)


def decode(node: Any, pools: Mapping[str, Array]) -> Any:
    """The inverse of `TreeEncoder.encode`. Its arrays are views of the `pools`."""
    if isinstance(node, list):
        return [decode(element, pools) for element in node]
    if not isinstance(node, dict):
        return node
    ((marker, body),) = node.items()
    if marker == "array":
        pool, start, shape = body
        return pools[pool][start : start + math.prod(shape)].reshape(shape)
    if marker == "dict":
        return {key: decode(element, pools) for key, element in body.items()}
    return _DECODERS[marker](decode(body, pools))


def _decode_inline_array(body: list[Any]) -> Array:
    """Rebuild an array of text or objects, whose elements are in the JSON itself and not in a pool."""
    dtype, shape, elements = body
    return (object_array(elements) if np.dtype(dtype) == object else np.array(elements, dtype=dtype)).reshape(shape)


#: For each marker, the function that rebuilds a value from its decoded body.
_DECODERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "complex": complex,
    "bytes": base64.b64decode,
    "tuple": tuple,
    "set": set,
    "pairs": dict,
    "masked": lambda body: np.ma.MaskedArray(*body),
    "inline": _decode_inline_array,
}
