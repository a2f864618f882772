"""What both dialects need of FlatBuffers: the envelope, the handshake, and checks that the bindings leave out."""

import math
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import flatbuffers
import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.errors import ProtocolError
from pyprob_like.execution import Limits
from pyprob_like.remote.generated import ppx_generated as ppx

#: The word in a system name that offers the batch extension, or accepts it.
EXTENSION = "ppx-batch/1"

_BODIES = {number: name for name, number in vars(ppx.Body).items() if isinstance(number, int) and number}
_MOST_AXES = 16


class Greeting(NamedTuple):
    system: str
    model: str = ""

    @property
    def extended(self) -> bool:
        return EXTENSION in self.system.split(" ")


class Reader:
    """One message. Everything taken out is charged against its length, so that a small one cannot decode large."""

    def __init__(self, message: bytes, limits: Limits) -> None:
        self.message, self._limits, self._allowance = message, limits, 64 * len(message)
        root = ppx.Message.GetRootAs(message)
        if root.BodyType() not in _BODIES:
            raise ProtocolError(f"a message of the unknown type {root.BodyType()}")
        self.kind: str = _BODIES[root.BodyType()]
        self.body: Any = self.member(self.kind, root.Body())

    def member(self, name: str, table: Any) -> Any:
        """A member of a union, as the generated class of that name."""
        if table is None:
            raise ProtocolError(f"a {name} with no content")
        member = getattr(ppx, name)()
        member.Init(table.Bytes, table.Pos)
        return member

    def expect(self, *kinds: str) -> None:
        if self.kind not in kinds:
            raise ProtocolError(f"a {self.kind} where a {' or a '.join(kinds)} must come")

    def text(self, value: bytes | None) -> str:
        self.charge(len(value or b""))
        return (value or b"").decode(errors="replace")

    def numbers(self, as_numpy: Callable[[], Any]) -> Array:
        """A view of a vector, which NumPy checks against the end of the message. An absent one is empty."""
        vector = as_numpy()
        return np.zeros(0, dtype=np.int64) if isinstance(vector, int) else vector

    def each(self, length: int, item: Callable[[int], Any]) -> Iterator[Any]:
        """The items of a vector of tables or strings."""
        self.charge(64 * length)
        return map(item, range(length))

    def shape(self, as_numpy: Callable[[], Any]) -> Shape:
        lengths = self.numbers(as_numpy)
        if len(lengths) > _MOST_AXES or (lengths < 0).any():
            raise ProtocolError(f"an impossible shape, {lengths[:_MOST_AXES].tolist()}")
        return self.within_limit(tuple(lengths.tolist()))

    def within_limit(self, shape: Shape) -> Shape:
        if math.prod(max(1, length) for length in shape) > self._limits.tensor:
            raise ProtocolError(f"an array of shape {shape}, which is over Limits(tensor={self._limits.tensor:,})")
        return shape

    def charge(self, size: int) -> None:
        self._allowance -= size
        if self._allowance < 0:
            raise ProtocolError("a message that declares more content than it has")


@contextmanager
def reading(message: bytes, limits: Limits) -> Iterator[Reader]:
    """The generated bindings follow offsets wherever they lead. Whatever that raises is a `ProtocolError`."""
    try:
        yield Reader(message, limits)
    except (struct.error, IndexError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise ProtocolError(f"a message of {len(message):,} bytes that is cut short or damaged ({error})") from None


def whole_text(table: Any, slot: int) -> bytes | None:
    """The string in a table's `slot`. The bindings would return one that is cut short without a word."""
    view = table._tab
    offset = view.Offset(4 + 2 * slot)
    if not offset:
        return None
    text: bytes = view.String(offset + view.Pos)
    if len(text) != view.VectorLen(offset):
        raise ValueError("a string runs past its end")
    return text


def table(builder: Any, kind: str, /, **fields: Any) -> int:
    """Add a table. Text and arrays among its fields are added first; an int is a number or an offset."""
    ready = {field: _offset(builder, value) for field, value in fields.items() if value is not None}
    getattr(ppx, f"{kind}Start")(builder)
    for field, value in ready.items():
        getattr(ppx, f"{kind}Add{field.title().replace('_', '')}")(builder, value)
    return int(builder.EndObject())


def offsets(builder: Any, items: Sequence[int]) -> int:
    """Add a vector of tables or strings."""
    builder.StartVector(4, len(items), 4)
    for item in reversed(items):
        builder.PrependUOffsetTRelative(item)
    return int(builder.EndVector())


def add_text(builder: Any, text: str) -> int:
    return int(builder.CreateString(text.encode(errors="replace")))


def seal(builder: Any, kind: str, /, **fields: Any) -> bytes:
    """The message whose body is a table of this kind."""
    body = table(builder, kind, **fields)
    builder.Finish(table(builder, "Message", body_type=getattr(ppx.Body, kind), body=body), file_identifier=b"PPXF")
    return bytes(builder.Output())


def new_builder(size: int = 256) -> Any:
    return flatbuffers.Builder(size)


def simple(kind: str, /, **fields: Any) -> bytes:
    """A message with no table inside its body."""
    return seal(new_builder(), kind, **fields)


def read_greeting(reader: Reader) -> Greeting:
    """A `Handshake` or a `HandshakeResult`."""
    slots = (0, 1) if reader.kind == "HandshakeResult" else (0,)
    return Greeting(*(reader.text(whole_text(reader.body, slot)) for slot in slots))


def _offset(builder: Any, value: Any) -> Any:
    if isinstance(value, str):
        return add_text(builder, value)
    return builder.CreateNumpyVector(value.ravel()) if isinstance(value, np.ndarray) else value
