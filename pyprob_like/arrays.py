"""Type aliases for the arrays that pass between layers, and helpers that turn a simulator's values into arrays."""

import sys
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]


def is_tensor(value: Any) -> bool:
    """Whether the value is a torch tensor. This does not import torch."""
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def detached(value: Any) -> Any:
    """Replace torch tensors with numbers and NumPy arrays, also inside lists, tuples and dicts."""
    kind = type(value)
    if kind is list or kind is tuple:
        return kind(map(detached, value))
    if kind is dict:
        return {key: detached(member) for key, member in value.items()}
    if not is_tensor(value):
        return value
    if not value.ndim:
        return value.item()
    on_cpu = value.detach().cpu()
    return np.array((on_cpu.double() if value.is_floating_point() else on_cpu).numpy())


def unwrap_scalar(array: Array) -> Any:
    """Return an array with no axes as a Python number, and any other array as it is."""
    return array if array.ndim else array.item()


def as_floats(value: Any) -> Array:
    """A float64 copy, with NaN for each masked element. NumPy's own conversion would drop the mask."""
    if type(value) is not np.ndarray:
        value = np.ma.asarray(value, dtype=np.float64).filled(np.nan)
    return np.array(value, dtype=np.float64)


def in_every_element(holds: Array) -> Array:
    """For each row of a boolean array of shape (n, ...), whether all of its elements are true. Shape (n,)."""
    return np.asarray(holds.all(axis=tuple(range(1, holds.ndim))))


def for_last_axis(array: Array) -> Array:
    """Return the same values, in the memory layout that is fastest for reductions along the last axis.

    NumPy is slow to start on each of many short rows, so a large array with a short last axis gets Fortran order.
    """
    return np.asfortranarray(array) if array.size > 256 and array.shape[-1] <= 16 else array


def object_array(values: Sequence[Any]) -> Array:
    """Make an array of objects with shape (n,), even if the n values are themselves sequences."""
    return np.fromiter(values, dtype=object, count=len(values))


def stack_values(values: Sequence[Any]) -> Array:
    """Stack numbers of one shape into an array of shape (n, ...). Anything else becomes an array of n objects."""
    if any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, values))):
        return object_array(values)
    try:
        array = np.array(values)
    except (ValueError, TypeError, RuntimeError):
        return object_array(values)
    if array.dtype.kind not in "biuf":
        return object_array(values)
    return array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array


def without_repeats(array: Any) -> Any:
    """An array that broadcasts to this one, and has a single row if the rows of this are views of one."""
    return array[:1] if isinstance(array, np.ndarray) and array.ndim and not array.strides[0] else array


def join_values(parts: Sequence[Array]) -> Array:
    """Concatenate several results of `stack_values`, as if all of their rows had been stacked at once."""
    parts = [part for part in parts if len(part)] or parts[:1]
    if len({part.shape[1:] for part in parts}) == 1:
        return np.concatenate(parts)
    return object_array([row for part in parts for row in part])
