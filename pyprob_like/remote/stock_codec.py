"""The messages of PPX 1.0, as the controller reads and writes them."""

import math
import struct
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.errors import ProtocolError
from pyprob_like.execution import Failure, Limits
from pyprob_like.execution.messages import FAILED, RETURNED
from pyprob_like.primitives import Head, Message
from pyprob_like.remote import wire
from pyprob_like.remote.families import find_family
from pyprob_like.remote.generated import ppx_generated as ppx
from pyprob_like.traces import OBSERVE, SAMPLE, TAG

RUN = wire.simple("Run")
#: What answers each kind of message that needs no value.
ACKNOWLEDGEMENTS = {OBSERVE: wire.simple("ObserveResult"), TAG: wire.simple("TagResult")}

#: The fields of each distribution. They are our parameters' names too, except for the normal's.
FIELDS = {
    "Normal": ("mean", "stddev"),
    "Uniform": ("low", "high"),
    "Categorical": ("probs",),
    "Poisson": ("rate",),
    "Bernoulli": ("probs",),
    "Beta": ("concentration1", "concentration0"),
    "Exponential": ("rate",),
    "Gamma": ("concentration", "rate"),
    "LogNormal": ("loc", "scale"),
    "Binomial": ("total_count", "probs"),
    "Weibull": ("scale", "concentration"),
}
_FAMILIES = {getattr(ppx.Distribution, name): name for name in FIELDS}
_LARGEST_REMEMBERED, _MOST_REMEMBERED, _MOST_OF_ONE_LENGTH = 1 << 14, 4096, 64
_DOUBLE = struct.Struct("<d")


class _Numbers(NamedTuple):
    """Where a tensor's values lie in a message."""

    start: int
    shape: Shape

    def read(self, message: bytes) -> Any:
        if not self.shape:
            return _DOUBLE.unpack_from(message, self.start)[0]
        return np.frombuffer(message, "<f8", math.prod(self.shape), self.start).reshape(self.shape)


class _Layout(NamedTuple):
    head: Head
    #: Our family's parameters: a place in the message, or a default.
    params: tuple[Any, ...]
    value: _Numbers | None

    def read(self, message: bytes) -> Message:
        params = tuple([p.read(message) if type(p) is _Numbers else p for p in self.params])
        return self.head, params, None if self.value is None else self.value.read(message)


class Decoder:
    """Turns a simulator's messages into those of a Python execution.

    The generated bindings take some 100 µs a message. But messages from one site differ only in their numbers, so
    the layout that the bindings found is reused for any message that has all the other bytes in common.
    """

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        #: By length, and then by a mask over all that is not numbers: the layouts, by the bits under that mask.
        self._known: dict[int, dict[int, dict[int, _Layout]]] = {}
        self._count = 0

    def decode(self, message: bytes) -> Message:
        if masks := self._known.get(len(message)):
            bits = int.from_bytes(message, "little")
            for mask, layouts in masks.items():
                if layout := layouts.get(bits & mask):
                    return layout.read(message)
        with wire.reading(message, self._limits) as reader:
            reader.expect("Sample", "Observe", "Tag", "RunResult", "Reset")
            if reader.kind == "Reset":
                return FAILED, (), Failure("gave up its run with a Reset")
            layout = _layout(reader)
        if len(message) <= _LARGEST_REMEMBERED:
            self._remember(message, layout)
        return layout.read(message)

    def _remember(self, message: bytes, layout: _Layout) -> None:
        self._count += 1
        if self._count > _MOST_REMEMBERED or len(self._known.get(len(message), ())) > _MOST_OF_ONE_LENGTH:
            self._known, self._count = {}, 1
        mask = (1 << 8 * len(message)) - 1
        for part in (*layout.params, layout.value):
            if type(part) is _Numbers:
                mask &= ~(((1 << 64 * math.prod(part.shape)) - 1) << 8 * part.start)
        layouts = self._known.setdefault(len(message), {}).setdefault(mask, {})
        layouts[int.from_bytes(message, "little") & mask] = layout


def _layout(reader: wire.Reader) -> _Layout:
    body = reader.body
    if reader.kind == "RunResult":
        return _Layout(RETURNED, (), _numbers(reader, body.Result()))
    address, name = (reader.text(wire.whole_text(body, slot)) for slot in (0, 1))
    # An address holds code offsets, which a rebuild changes. A name does not.
    prefix = name or address or "unnamed"
    if reader.kind == "Tag":
        return _Layout((TAG, prefix, name or None, False, None, ()), (), _numbers(reader, body.Value()))
    if body.DistributionType() not in _FAMILIES:
        raise ProtocolError(f"the distribution number {body.DistributionType()}, which is not in PPX 1.0")
    called = _FAMILIES[body.DistributionType()]
    fields, table = FIELDS[called], reader.member(called, body.Distribution())
    given = []
    for field in fields:
        numbers = _numbers(reader, getattr(table, field.title().replace("_", ""))(), vector=called == "Categorical")
        if numbers is None:
            raise ProtocolError(f"a {called} with no {field}")
        given.append(numbers)
    family = find_family(called, ("loc", "scale") if called == "Normal" else fields)
    reader.within_limit(family.shape([numbers.shape for numbers in given]))
    drawn = reader.kind == "Sample"
    head = (SAMPLE if drawn else OBSERVE, prefix, name or None, drawn and body.Control(), family.kind, family.names)
    return _Layout(head, family.params(given), None if drawn else _numbers(reader, body.Value()))


def _numbers(reader: wire.Reader, tensor: Any, vector: bool = False) -> _Numbers | None:
    if tensor is None:
        return None
    shape, count = reader.shape(tensor.ShapeAsNumpy), len(reader.numbers(tensor.DataAsNumpy))
    if not count:
        return None
    # A writer that leaves the shape out means a vector.
    shape = shape or reader.within_limit((count,))
    if math.prod(shape) != count:
        raise ProtocolError(f"a tensor of shape {shape} with {count:,} values")
    start = tensor._tab.Vector(tensor._tab.Offset(4))
    return _Numbers(start, () if shape == (1,) and not vector else shape)


def sample_result(value: Array) -> bytes:
    """The answer to a `Sample`."""
    return _result_writer(value.shape or (1,))(value)


@lru_cache(maxsize=64)
def _result_writer(shape: Shape) -> Callable[[Array], bytes]:
    """Build a message once, and from then on only put numbers into it."""
    builder, size = wire.new_builder(), math.prod(shape)
    tensor = wire.table(builder, "Tensor", data=np.zeros(size), shape=np.array(shape, dtype=np.int32))
    blank = wire.seal(builder, "SampleResult", result=tensor)
    view = wire.Reader(blank, Limits()).body.Result()._tab
    start = view.Vector(view.Offset(4))
    before, after = blank[:start], blank[start + 8 * size :]
    return lambda value: before + value.astype("<f8").tobytes() + after
