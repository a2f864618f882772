"""Tell the arrays that have a row for each execution from those that all executions share."""

import io
import pickle
from collections.abc import Callable, Container
from dataclasses import dataclass, replace
from itertools import count
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from pyprob_like.arrays import Array, detached, is_tensor
from pyprob_like.execution import messages


def width_for(size: int, shared_lengths: Container[int]) -> int:
    """Lanes for so many executions. There are two or more, so that `if x > 0` is an error at any size."""
    return next(width for width in count(max(size, 2)) if width not in shared_lengths)


def is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) or is_tensor(value)


@dataclass(frozen=True)
class Lanes:
    """An array has lanes if its first axis is `width` long."""

    width: int
    #: Is told the length of each array that has none.
    note: Callable[[int], None] = lambda length: None

    def are_in(self, value: Any, rank: int = 0) -> bool:
        """Whether the value is an array with lanes, and `rank` or more axes after them."""
        if not is_array(value) or value.ndim <= rank:
            return False
        if len(value) != self.width:
            self.note(len(value))
        return len(value) == self.width

    def numbers(self, value: Any, rank: int = 0) -> Array:
        """A float64 copy of shape (width, ...). In a list such as [p, 1 - p], each item may have lanes."""
        if type(value) in messages.PLAIN:
            return np.full(self.width, value, dtype=np.float64)
        if isinstance(value, list | tuple) and self._are_inside(value):
            return np.stack([self.numbers(item) for item in value], axis=1)
        masked = isinstance(value, np.ma.MaskedArray)
        array = value.astype(np.float64).filled(np.nan) if masked else np.array(value, dtype=np.float64)
        return array if self.are_in(array, rank) else np.broadcast_to(array, (self.width, *array.shape))

    def first(self, value: Any, rank: int = 0) -> Any:
        """What a parameter is in the first lane. A tensor keeps its gradient."""
        if isinstance(value, list | tuple):
            if self._are_inside(value):
                return [self.first(item) for item in value]
            return value[0] if len(value) == self.width and np.ndim(detached(value)) > rank else value
        return value[0] if self.are_in(value, rank) else value

    def split(self, value: Any) -> list[Any]:
        """What a tag or a result is in each lane."""
        if value is None or type(value) in messages.PLAIN:
            return [value] * self.width
        if type(value) is np.ndarray and self.are_in(value):
            return messages.scatter(value)
        if type(value) in (tuple, list) and value:
            return list(map(type(value), zip(*map(self.split, value), strict=True)))
        parcel = Parcel.of(value, self)
        return [parcel.lane(index) for index in range(self.width)]

    def _are_inside(self, items: list[Any] | tuple[Any, ...]) -> bool:
        found = [self._are_inside(item) if isinstance(item, list | tuple) else self.are_in(item) for item in items]
        return any(found)


@dataclass(frozen=True)
class Parcel:
    """A copy of any value, with its arrays set apart. Pickle finds them, however deep they lie in users' classes."""

    shell: bytes
    #: The arrays that have lanes; and the other arrays, and code.
    own: list[Any]
    shared: list[Any]

    @classmethod
    def of(cls, value: Any, lanes: Lanes) -> "Parcel":
        packer = _Packer(file := io.BytesIO(), lanes)
        packer.dump(value)
        return cls(file.getvalue(), packer.own, packer.shared)

    def take(self, rows: Array) -> "Parcel":
        return replace(self, own=[array[rows] for array in self.own])

    def over(self, other: "Parcel", rows: Array) -> "Parcel":
        """This value in some lanes, and the other one in the rest. That one's arrays are used up."""
        if self.shell != other.shell or [own.shape for own in self.own] != [own.shape for own in other.own]:
            raise ValueError("each try of a vectorized rejection loop must give arrays of the same shapes")
        for new, old in zip(self.own, other.own, strict=True):
            old[rows] = new[rows]
        return other

    def open(self) -> Any:
        return self._filled(list(map(_copied, self.own)))

    def lane(self, index: int) -> Any:
        return self._filled([array[index] if array.ndim > 1 else array[index : index + 1].item() for array in self.own])

    def _filled(self, own: list[Any]) -> Any:
        return _Unpacker(self.shell, own, list(map(_copied, self.shared))).load()


class _Packer(pickle.Pickler):
    def __init__(self, file: io.BytesIO, lanes: Lanes) -> None:
        super().__init__(file)
        self._lanes, self.own, self.shared = lanes, list[Any](), list[Any]()
        # The part is held, so that its id is not reused.
        self._places: dict[int, tuple[tuple[bool, int], Any]] = {}

    def persistent_id(self, part: Any) -> tuple[bool, int] | None:
        if not (is_array(part) or isinstance(part, type | FunctionType | ModuleType)):
            return None
        if id(part) not in self._places:
            pile = self.own if self._lanes.are_in(part) else self.shared
            self._places[id(part)] = (pile is self.own, len(pile)), part
            pile.append(_copied(part))
        return self._places[id(part)][0]


class _Unpacker(pickle.Unpickler):
    def __init__(self, shell: bytes, own: list[Any], shared: list[Any]) -> None:
        super().__init__(io.BytesIO(shell))
        self._own, self._shared = own, shared

    def persistent_load(self, place: tuple[bool, int]) -> Any:
        return (self._own if place[0] else self._shared)[place[1]]


def _copied(part: Any) -> Any:
    return messages.snapshot(part) if is_array(part) else part
