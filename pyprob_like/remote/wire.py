"""What both dialects need of FlatBuffers: the envelope, the handshake, and checks that the bindings leave out.

Every message is a `Message` table whose body is one member of a union, as ppx.fbs defines. The generated bindings trust
every offset and length, so messages are read only inside `reading`, which turns damage into a `ProtocolError`.
"""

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

#: The name of each kind of message, by its number in the schema's union.
_MESSAGE_KINDS = {number: name for name, number in vars(ppx.Body).items() if isinstance(number, int) and number}
_MAX_AXES = 16
#: A message may decode to this many times its own length.
_MAX_EXPANSION = 64
#: The bytes charged for each table or string in a vector.
_ELEMENT_COST = 64


class Greeting(NamedTuple):
    """The content of a handshake: the name of the peer's system and, from a simulator, that of its model."""

    system: str
    model: str = ""

    @property
    def extended(self) -> bool:
        """Whether the peer speaks the batch extension."""
        return EXTENSION in self.system.split(" ")


class MessageReader:
    """Reads one untrusted message, whose `kind` is the name of its `body`'s table.

    Everything taken out is charged against an allowance in proportion to the message's length, so that a small message
    cannot decode to something huge.
    """

    def __init__(self, message: bytes, limits: Limits) -> None:
        self.message = message
        self._limits = limits
        self._allowance = _MAX_EXPANSION * len(message)
        root = ppx.Message.GetRootAs(message)
        if root.BodyType() not in _MESSAGE_KINDS:
            raise ProtocolError(f"a message of the unknown type {root.BodyType()}")
        self.kind: str = _MESSAGE_KINDS[root.BodyType()]
        self.body: Any = self.member(self.kind, root.Body())

    def member(self, name: str, table: Any) -> Any:
        """Return a member of a union as an instance of the generated class called `name`."""
        if table is None:
            raise ProtocolError(f"a {name} with no content")
        member = getattr(ppx, name)()
        member.Init(table.Bytes, table.Pos)
        return member

    def expect(self, *kinds: str) -> None:
        """Raise `ProtocolError` unless the message is of one of these kinds."""
        if self.kind not in kinds:
            raise ProtocolError(f"a {self.kind} where a {' or a '.join(kinds)} must come")

    def text(self, value: bytes | None) -> str:
        """Decode a string of the message, and charge for it. An absent string is empty."""
        self.charge(len(value or b""))
        return (value or b"").decode(errors="replace")

    def numbers(self, as_numpy: Callable[[], Any]) -> Array:
        """Return a view of a vector, which NumPy checks against the end of the message. An absent one is empty."""
        vector = as_numpy()
        return np.zeros(0, dtype=np.int64) if isinstance(vector, int) else vector

    def elements(self, length: int, element_at: Callable[[int], Any]) -> Iterator[Any]:
        """Iterate over a vector of tables or strings, given its length and its generated accessor."""
        self.charge(_ELEMENT_COST * length)
        return map(element_at, range(length))

    def texts(self, length: int, element_at: Callable[[int], Any]) -> list[str]:
        """Decode a vector of strings, given its length and its generated accessor."""
        return list(map(self.text, self.elements(length, element_at)))

    def shape(self, as_numpy: Callable[[], Any]) -> Shape:
        """Read a vector as the shape of an array, and check that it is possible and within the limit."""
        lengths = self.numbers(as_numpy)
        if len(lengths) > _MAX_AXES or (lengths < 0).any():
            raise ProtocolError(f"an impossible shape, {lengths[:_MAX_AXES].tolist()}")
        return self.within_limit(tuple(lengths.tolist()))

    def within_limit(self, shape: Shape) -> Shape:
        """Return `shape`, or raise `ProtocolError` if such an array would be over `Limits.tensor`."""
        if math.prod(max(1, length) for length in shape) > self._limits.tensor:
            raise ProtocolError(f"an array of shape {shape}, which is over Limits(tensor={self._limits.tensor:,})")
        return shape

    def charge(self, size: int) -> None:
        """Take `size` bytes from the allowance, and raise `ProtocolError` once it is spent."""
        self._allowance -= size
        if self._allowance < 0:
            raise ProtocolError("a message that declares more content than it has")


@contextmanager
def reading(message: bytes, limits: Limits) -> Iterator[MessageReader]:
    """Give a reader for `message`, and turn what the bindings raise on damaged bytes into a `ProtocolError`."""
    try:
        yield MessageReader(message, limits)
    except (struct.error, IndexError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise ProtocolError(f"a message of {len(message):,} bytes that is cut short or damaged ({error})") from None


def checked_string(table: Any, slot: int) -> bytes | None:
    """Return the string in a table's `slot`. The bindings would silently return one that is cut short."""
    view = table._tab
    offset = view.Offset(4 + 2 * slot)
    if not offset:
        return None
    text: bytes = view.String(offset + view.Pos)
    if len(text) != view.VectorLen(offset):
        raise ValueError("a string runs past its end")
    return text


def add_table(builder: Any, kind: str, /, **fields: Any) -> int:
    """Add a table to the builder, and return its offset.

    Text and arrays among its fields are added first. An int is a number or an offset, and None is left out.
    """
    values = {field: _field_value(builder, value) for field, value in fields.items() if value is not None}
    getattr(ppx, f"{kind}Start")(builder)
    for field, value in values.items():
        getattr(ppx, f"{kind}Add{field.title().replace('_', '')}")(builder, value)
    return int(builder.EndObject())


def add_offsets(builder: Any, offsets: Sequence[int]) -> int:
    """Add a vector of tables or strings that are already in the builder, and return its offset."""
    builder.StartVector(4, len(offsets), 4)
    for offset in reversed(offsets):
        builder.PrependUOffsetTRelative(offset)
    return int(builder.EndVector())


def add_text(builder: Any, text: str) -> int:
    return int(builder.CreateString(text.encode(errors="replace")))


def add_texts(builder: Any, texts: Sequence[str]) -> int | None:
    """Add a vector of strings and return its offset, or None if it is empty."""
    return add_offsets(builder, [add_text(builder, text) for text in texts]) if texts else None


def finish_message(builder: Any, kind: str, /, **fields: Any) -> bytes:
    """Return the bytes of a message whose body is a table of this kind."""
    body = add_table(builder, kind, **fields)
    builder.Finish(add_table(builder, "Message", body_type=getattr(ppx.Body, kind), body=body), file_identifier=b"PPXF")
    return bytes(builder.Output())


def new_builder(size: int = 256) -> Any:
    return flatbuffers.Builder(size)


def simple(kind: str, /, **fields: Any) -> bytes:
    """Return the bytes of a message that has no table inside its body."""
    return finish_message(new_builder(), kind, **fields)


def read_greeting(reader: MessageReader) -> Greeting:
    """Read a `Handshake` or a `HandshakeResult`."""
    slots = (0, 1) if reader.kind == "HandshakeResult" else (0,)
    return Greeting(*(reader.text(checked_string(reader.body, slot)) for slot in slots))


def _field_value(builder: Any, value: Any) -> Any:
    """Add text or an array to the builder and return its offset. Any other value stands for itself."""
    if isinstance(value, str):
        return add_text(builder, value)
    return builder.CreateNumpyVector(value.ravel()) if isinstance(value, np.ndarray) else value
