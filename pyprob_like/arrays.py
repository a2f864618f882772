"""Names for the arrays that pass between layers, and how a simulator's values become one."""

import sys
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]


def is_tensor(value: Any) -> bool:
    """Of torch's, which is not imported for this."""
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def detached(value: Any) -> Any:
    """The value with numbers and NumPy arrays in place of torch's tensors, in any list, tuple or dict."""
    kind = type(value)
    if kind is list or kind is tuple:
        return kind(map(detached, value))
    if kind is dict:
        return {key: detached(item) for key, item in value.items()}
    if not is_tensor(value):
        return value
    if not value.ndim:
        return value.item()
    return np.array((value.detach().double() if value.is_floating_point() else value).cpu().numpy())


def in_every_element(holds: Array) -> Array:
    """For each row."""
    return np.asarray(holds.all(axis=tuple(range(1, holds.ndim))))


def for_last_axis(array: Array) -> Array:
    """The same values, laid out for sums along a short last axis. NumPy is slow to start on each of many rows."""
    return np.asfortranarray(array) if array.size > 256 and array.shape[-1] <= 16 else array


def object_array(values: Sequence[Any]) -> Array:
    """Shape (n,), whatever the values are."""
    return np.fromiter(values, dtype=object, count=len(values))


def stack_values(values: Sequence[Any]) -> Array:
    """Numbers of one shape as an array of shape (n, ...); anything else as an array of n objects."""
    if any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, values))):
        return object_array(values)
    try:
        array = np.array(values)
    except (ValueError, TypeError, RuntimeError):
        return object_array(values)
    if array.dtype.kind not in "biuf":
        return object_array(values)
    return array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array


def join_values(parts: Sequence[Array]) -> Array:
    """What `stack_values` would give for the rows of all its results in `parts`."""
    parts = [part for part in parts if len(part)] or parts[:1]
    if len({part.shape[1:] for part in parts}) == 1:
        return np.concatenate(parts)
    return object_array([row for part in parts for row in part])
