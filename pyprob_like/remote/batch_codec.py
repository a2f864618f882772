"""The two messages of the batch extension, for both sides."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.errors import ProtocolError
from pyprob_like.remote import wire
from pyprob_like.remote.families import find_family
from pyprob_like.traces import FACTOR, LOOP, OBSERVE, SAMPLE, TAG, TRY

RETURN, FAILURE = "return", "failure"
ABSENT, REAL, INTEGER, TEXT = range(4)

#: In the schema's order, each with the forms that its value may have.
_KINDS = {
    SAMPLE: (ABSENT,),
    OBSERVE: (ABSENT, REAL),
    FACTOR: (REAL,),
    TAG: (REAL, INTEGER, TEXT),
    RETURN: (ABSENT, REAL, INTEGER, TEXT),
    FAILURE: (TEXT,),
    LOOP: (INTEGER,),
    TRY: (INTEGER,),
}
#: The kinds whose value has one shape.
_SHAPES = {FACTOR: (), LOOP: (2,), TRY: ()}
_ALWAYS_WAIT = (SAMPLE, LOOP, TRY)


class Layout(NamedTuple):
    """The schema's `Site`: everything about an event but its numbers."""

    kind: str
    address: str = ""
    name: str = ""
    control: bool = False
    waits: bool = False
    family: str = ""
    parameters: tuple[tuple[str, Shape], ...] = ()
    form: int = ABSENT
    shape: Shape = ()

    @property
    def shapes(self) -> list[Shape]:
        """Of the arrays in an event's data, in order."""
        return [shape for _, shape in self.parameters] + [self.shape] * (self.form in (REAL, INTEGER))

    @property
    def width(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def ends(self) -> bool:
        return self.kind in (RETURN, FAILURE)

    def write(self, builder: Any) -> int:
        parameters = [wire.table(builder, "Parameter", name=n, shape=np.array(s, np.int32)) for n, s in self.parameters]
        content = self._asdict() | {"kind": list(_KINDS).index(self.kind), "shape": np.array(self.shape, np.int32)}
        return wire.table(builder, "Site", **content | {"parameters": wire.offsets(builder, parameters)})

    @classmethod
    def read(cls, reader: wire.Reader, site: Any) -> Self:
        kind, form = list(_KINDS)[site.Kind()], site.Form()
        address, name, family = (reader.text(wire.whole_text(site, slot)) for slot in (1, 2, 5))
        parameters = tuple(
            (reader.text(wire.whole_text(parameter, 0)), reader.shape(parameter.ShapeAsNumpy))
            for parameter in reader.each(site.ParametersLength(), site.Parameters)
        )
        shape = reader.shape(site.ShapeAsNumpy) if form in (REAL, INTEGER) else ()
        layout = cls(
            kind, address, name, site.Control() and kind == SAMPLE, site.Waits(), family, parameters, form, shape
        )
        if kind in (SAMPLE, OBSERVE):
            found = find_family(family, tuple(name for name, _ in parameters))
            reader.within_limit(found.shape([shape for _, shape in parameters]))
        elif parameters or (layout.waits and kind not in _ALWAYS_WAIT):
            raise ProtocolError(f"a site of the kind {kind} that has parameters, or waits")
        if form not in _KINDS[kind] or shape != _SHAPES.get(kind, shape) or (kind in _ALWAYS_WAIT and not layout.waits):
            raise ProtocolError(f"a site of the kind {kind} whose form, shape or waiting is wrong for that kind")
        return layout


def _vector(dtype: str) -> Any:
    return field(default_factory=lambda: np.zeros(0, dtype), metadata={"dtype": dtype})


def _vectors(message: Any) -> dict[str, Array]:
    """A message's numeric vectors that are not empty, in their types on the wire."""
    typed = ((f.name, f.metadata["dtype"]) for f in fields(message) if f.metadata)
    return {name: np.asarray(getattr(message, name), dtype) for name, dtype in typed if len(getattr(message, name))}


def _read_vectors(kind: Any, reader: wire.Reader) -> dict[str, Array]:
    """The same from the wire, with ids as ordinary integers."""
    return {
        f.name: reader.numbers(getattr(reader.body, f"{f.name.title().replace('_', '')}AsNumpy")).astype(
            np.int64 if f.metadata["dtype"] == "u4" else f.metadata["dtype"]
        )
        for f in fields(kind)
        if f.metadata
    }


@dataclass
class Commands:
    session: int
    size: int = 0
    timeout: float = 0.0
    max_events: int = 0
    kill: Array = _vector("u4")
    fork_parents: Array = _vector("u4")
    fork_children: Array = _vector("u4")
    fork_seeds: Array = _vector("u8")
    start: Array = _vector("u4")
    seeds: Array = _vector("u8")
    resume: Array = _vector("u4")
    values: Array = _vector("f8")
    audit: Array = _vector("u4")
    log_weights: Array = _vector("f8")

    def encode(self) -> bytes:
        vectors = _vectors(self)
        builder = wire.new_builder(512 + sum(vector.nbytes for vector in vectors.values()))
        scalars = {"session": self.session, "size": self.size, "timeout": self.timeout, "max_events": self.max_events}
        return wire.seal(builder, "Commands", **scalars, **vectors)

    @classmethod
    def read(cls, reader: wire.Reader) -> Self:
        body = reader.body
        return cls(body.Session(), body.Size(), body.Timeout(), body.MaxEvents(), **_read_vectors(cls, reader))


@dataclass
class Report:
    error: str = ""
    interference: str = ""
    notice: str = ""
    capacity: int = 0
    forks: bool = False
    audits: bool = False
    sites: list[Layout] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)
    executions: Array = _vector("u4")
    site_indices: Array = _vector("u4")
    data: Array = _vector("f8")

    def encode(self) -> bytes:
        vectors = _vectors(self)
        builder = wire.new_builder(512 + sum(vector.nbytes for vector in vectors.values()))
        return wire.seal(
            builder,
            "Report",
            error=self.error or None,
            interference=self.interference or None,
            notice=self.notice or None,
            capacity=self.capacity,
            forks=self.forks,
            audits=self.audits,
            sites=wire.offsets(builder, [site.write(builder) for site in self.sites]),
            texts=wire.offsets(builder, [wire.add_text(builder, text) for text in self.texts]),
            **vectors,
        )

    @classmethod
    def read(cls, reader: wire.Reader) -> Self:
        reader.expect("Report")
        body = reader.body
        error, interference, notice = (reader.text(wire.whole_text(body, slot)) for slot in (0, 9, 10))
        sites = [Layout.read(reader, site) for site in reader.each(body.SitesLength(), body.Sites)]
        texts = [reader.text(text) for text in reader.each(body.TextsLength(), body.Texts)]
        return cls(
            error,
            interference,
            notice,
            body.Capacity(),
            body.Forks(),
            body.Audits(),
            sites,
            texts,
            **_read_vectors(cls, reader),
        )
