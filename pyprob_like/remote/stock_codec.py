"""The messages of PPX 1.0, as the controller reads and writes them.

A simulator's message is decoded into the same tuple that a statement of a Python simulator makes, so the two back ends
share all that follows. The generated bindings are slow, so both directions use them once for each layout of a message,
and afterwards touch only its numbers.
"""

import math
import struct
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.errors import ProtocolError
from pyprob_like.execution import Failure, Limits
from pyprob_like.execution.backends.messages import FAILED, RETURNED
from pyprob_like.primitives import Head, Message
from pyprob_like.remote import wire
from pyprob_like.remote.families import find_family
from pyprob_like.remote.generated import ppx_generated as ppx
from pyprob_like.traces import OBSERVE, SAMPLE, TAG

RUN = wire.simple("Run")
#: The reply to each kind of message that needs no value.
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
_FAMILY_NAMES = {getattr(ppx.Distribution, name): name for name in FIELDS}
#: Bounds on the cache of layouts: the bytes in a message, the layouts in all, and the masks for one length of message.
_MAX_CACHED_BYTES = 1 << 14
_MAX_CACHED_LAYOUTS = 4096
_MAX_MASKS_PER_LENGTH = 64
_DOUBLE = struct.Struct("<d")


class _TensorLocation(NamedTuple):
    """Where a tensor's values lie in a message."""

    start: int
    shape: Shape

    def read(self, message: bytes) -> Any:
        if not self.shape:
            return _DOUBLE.unpack_from(message, self.start)[0]
        return np.frombuffer(message, "<f8", math.prod(self.shape), self.start).reshape(self.shape)


class _MessageLayout(NamedTuple):
    """Everything about a message but its numbers, and where those lie."""

    head: Head
    #: The distribution's parameters, each a `_TensorLocation` or a default value.
    params: tuple[Any, ...]
    value: _TensorLocation | None

    def read(self, message: bytes) -> Message:
        params = tuple([p.read(message) if type(p) is _TensorLocation else p for p in self.params])
        return self.head, params, None if self.value is None else self.value.read(message)


class StockDecoder:
    """Turns a simulator's messages into those of a Python execution.

    The generated bindings take some 100 µs a message. But messages from one site differ only in their numbers, so
    the layout that the bindings found is reused for any message that has all the other bytes in common.
    """

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        #: A layout is at `_cache[len(message)][mask][bits & mask]`, where the mask hides the message's numbers.
        self._cache: dict[int, dict[int, dict[int, _MessageLayout]]] = {}
        self._cached_count = 0

    def decode(self, message: bytes) -> Message:
        """Return a message as (head, parameters, value), or raise `ProtocolError`."""
        if masks := self._cache.get(len(message)):
            bits = int.from_bytes(message, "little")
            for mask, layouts in masks.items():
                if layout := layouts.get(bits & mask):
                    return layout.read(message)
        with wire.reading(message, self._limits) as reader:
            reader.expect("Sample", "Observe", "Tag", "RunResult", "Reset")
            if reader.kind == "Reset":
                return FAILED, (), Failure("gave up its run with a Reset")
            layout = _read_layout(reader)
        if len(message) <= _MAX_CACHED_BYTES:
            self._cache_layout(message, layout)
        return layout.read(message)

    def _cache_layout(self, message: bytes, layout: _MessageLayout) -> None:
        """Store a message's layout under the bytes that are not numbers. A full cache is emptied first."""
        self._cached_count += 1
        if self._cached_count > _MAX_CACHED_LAYOUTS or len(self._cache.get(len(message), ())) > _MAX_MASKS_PER_LENGTH:
            self._cache, self._cached_count = {}, 1
        mask = (1 << 8 * len(message)) - 1
        for part in (*layout.params, layout.value):
            if type(part) is _TensorLocation:
                mask &= ~(((1 << 64 * math.prod(part.shape)) - 1) << 8 * part.start)
        layouts = self._cache.setdefault(len(message), {}).setdefault(mask, {})
        layouts[int.from_bytes(message, "little") & mask] = layout


def _read_layout(reader: wire.MessageReader) -> _MessageLayout:
    """Work out the layout of a `Sample`, `Observe`, `Tag` or `RunResult` with the generated bindings."""
    body = reader.body
    if reader.kind == "RunResult":
        return _MessageLayout(RETURNED, (), _locate_tensor(reader, body.Result()))
    address, name = (reader.text(wire.checked_string(body, slot)) for slot in (0, 1))
    # An address holds code offsets, which a rebuild changes. A name does not.
    prefix = name or address or "unnamed"
    if reader.kind == "Tag":
        return _MessageLayout((TAG, prefix, name or None, False, None, ()), (), _locate_tensor(reader, body.Value()))
    if body.DistributionType() not in _FAMILY_NAMES:
        raise ProtocolError(f"the distribution number {body.DistributionType()}, which is not in PPX 1.0")
    family_name = _FAMILY_NAMES[body.DistributionType()]
    fields = FIELDS[family_name]
    table = reader.member(family_name, body.Distribution())
    locations = []
    for field in fields:
        tensor = getattr(table, field.title().replace("_", ""))()
        location = _locate_tensor(reader, tensor, vector=family_name == "Categorical")
        if location is None:
            raise ProtocolError(f"a {family_name} with no {field}")
        locations.append(location)
    family = find_family(family_name, ("loc", "scale") if family_name == "Normal" else fields)
    reader.within_limit(family.shape([location.shape for location in locations]))
    is_sample = reader.kind == "Sample"
    head = (
        SAMPLE if is_sample else OBSERVE,
        prefix,
        name or None,
        is_sample and body.Control(),
        family.distribution_class,
        family.names,
    )
    return _MessageLayout(head, family.params(locations), None if is_sample else _locate_tensor(reader, body.Value()))


def _locate_tensor(reader: wire.MessageReader, tensor: Any, vector: bool = False) -> _TensorLocation | None:
    """Find a tensor's values in the message, or return None if it is absent or empty.

    PPX sends a scalar with the shape (1,), so that shape is read as a scalar unless `vector` is set.
    """
    if tensor is None:
        return None
    shape = reader.shape(tensor.ShapeAsNumpy)
    count = len(reader.numbers(tensor.DataAsNumpy))
    if not count:
        return None
    # A writer that leaves the shape out means a vector.
    shape = shape or reader.within_limit((count,))
    if math.prod(shape) != count:
        raise ProtocolError(f"a tensor of shape {shape} with {count:,} values")
    start = tensor._tab.Vector(tensor._tab.Offset(4))
    return _TensorLocation(start, () if shape == (1,) and not vector else shape)


def sample_result(value: Array) -> bytes:
    """Encode the `SampleResult` that answers a `Sample` with this value."""
    return _result_writer(value.shape or (1,))(value)


@lru_cache(maxsize=64)
def _result_writer(shape: Shape) -> Callable[[Array], bytes]:
    """Return an encoder for values of one shape. It builds a message once, and then only puts numbers into it."""
    builder, size = wire.new_builder(), math.prod(shape)
    tensor = wire.add_table(builder, "Tensor", data=np.zeros(size), shape=np.array(shape, dtype=np.int32))
    blank = wire.finish_message(builder, "SampleResult", result=tensor)
    view = wire.MessageReader(blank, Limits()).body.Result()._tab
    start = view.Vector(view.Offset(4))
    before, after = blank[:start], blank[start + 8 * size :]
    return lambda value: before + value.astype("<f8").tobytes() + after
