"""The two messages of the batch extension, for both sides.

The controller sends `Commands`, which kill, fork, start, resume and audit many executions at once. The simulator
replies with a `Report` of their events, in columns. Each site is declared once in a session, as an `EventLayout`, and
an event is then only an execution's id, a site's index and some numbers. docs/protocol.md has the rules.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.errors import ProtocolError
from pyprob_like.remote import wire
from pyprob_like.remote.families import find_family
from pyprob_like.traces import COVARIATE, FACTOR, LOOP, OBSERVE, SAMPLE, TAG, TRY

#: The kinds of event that end an execution.
RETURN, FAILURE = "return", "failure"
#: The forms that an event's value can have, as the schema numbers them.
ABSENT, REAL, INTEGER, TEXT = range(4)

#: The kinds of event in the schema's order, each with the forms that its value may have.
_KINDS = {
    SAMPLE: (ABSENT,),
    OBSERVE: (ABSENT, REAL),
    FACTOR: (REAL,),
    TAG: (REAL, INTEGER, TEXT),
    RETURN: (ABSENT, REAL, INTEGER, TEXT),
    FAILURE: (TEXT,),
    LOOP: (INTEGER,),
    TRY: (INTEGER,),
    COVARIATE: (ABSENT, REAL, INTEGER, TEXT),
}
#: The shape of the value, for the kinds of event that allow only one.
_FIXED_SHAPES = {FACTOR: (), LOOP: (2,), TRY: ()}
#: The kinds of event at which an execution must pause for an answer.
_ALWAYS_WAIT = (SAMPLE, LOOP, TRY, COVARIATE)
#: The interference that a served black box reports. It calls for one execution at a time, and for no warning.
OWN_GENERATOR = "The simulator has a random generator of its own, so it now runs one execution at a time."


class EventLayout(NamedTuple):
    """The schema's `Site`: everything about an event but its numbers."""

    kind: str
    address: str = ""
    name: str = ""
    control: bool = False
    #: Whether the execution pauses at this event until the controller answers.
    waits: bool = False
    family: str = ""
    #: The names and shapes of the family's parameters. A covariate with no family has its categories here.
    parameters: tuple[tuple[str, Shape], ...] = ()
    #: The form and the shape of the event's value.
    form: int = ABSENT
    shape: Shape = ()

    @property
    def categories(self) -> tuple[str, ...]:
        """The texts that a covariate can be, if those are known."""
        return () if self.family else tuple(name for name, _ in self.parameters)

    def with_categories(self, categories: Iterable[str]) -> Self:
        """The layout of a covariate that has no family, with these categories."""
        return self._replace(parameters=tuple((category, ()) for category in categories))

    @property
    def shapes(self) -> list[Shape]:
        """The shapes of the arrays in an event's data: the parameters, and then the value if it is numeric."""
        parameter_shapes = [shape for _, shape in self.parameters if self.family]
        return parameter_shapes + [self.shape] * (self.form in (REAL, INTEGER))

    @property
    def width(self) -> int:
        """How many numbers an event takes up in a report's `data`."""
        return sum(map(math.prod, self.shapes))

    @property
    def ends(self) -> bool:
        """Whether the event is the last of its execution."""
        return self.kind in (RETURN, FAILURE)

    def write(self, builder: Any) -> int:
        """Add the layout to a message as a `Site` table, and return its offset."""
        parameters = [
            wire.add_table(builder, "Parameter", name=name, shape=np.array(shape, np.int32))
            for name, shape in self.parameters
            if self.family
        ]
        content = self._asdict() | {"kind": list(_KINDS).index(self.kind), "shape": np.array(self.shape, np.int32)}
        content["categories"] = wire.add_texts(builder, self.categories)
        return wire.add_table(builder, "Site", **content | {"parameters": wire.add_offsets(builder, parameters)})

    @classmethod
    def read(cls, reader: wire.MessageReader, site: Any) -> Self:
        """Read a `Site` table, and check that the protocol allows it."""
        kind, form = list(_KINDS)[site.Kind()], site.Form()
        address, name, family = (reader.text(wire.checked_string(site, slot)) for slot in (1, 2, 5))
        parameters = tuple(
            (reader.text(wire.checked_string(parameter, 0)), reader.shape(parameter.ShapeAsNumpy))
            for parameter in reader.elements(site.ParametersLength(), site.Parameters)
        )
        shape = reader.shape(site.ShapeAsNumpy) if form in (REAL, INTEGER) or kind == COVARIATE else ()
        layout = cls(
            kind, address, name, site.Control() and kind == SAMPLE, site.Waits(), family, parameters, form, shape
        )
        if kind in (SAMPLE, OBSERVE) or (kind == COVARIATE and family):
            wire_family = find_family(family, tuple(name for name, _ in parameters))
            reader.within_limit(wire_family.shape([shape for _, shape in parameters]))
        elif parameters or (layout.waits and kind not in _ALWAYS_WAIT):
            raise ProtocolError(f"a site of the kind {kind} that has parameters, or waits")
        if (
            form not in _KINDS[kind]
            or shape != _FIXED_SHAPES.get(kind, shape)
            or (kind in _ALWAYS_WAIT and not layout.waits)
        ):
            raise ProtocolError(f"a site of the kind {kind} whose form, shape or waiting is wrong for that kind")
        if kind == COVARIATE and (not name or bool(family) == (form != ABSENT)):
            raise ProtocolError("a covariate that has no name, or not exactly one of a family and a value")
        if kind == COVARIATE and not family:
            return layout.with_categories(reader.texts(site.CategoriesLength(), site.Categories))
        return layout


def _vector_field(dtype: str) -> Any:
    """Declare a dataclass field that is a vector with this type on the wire, and is empty by default."""
    return field(default_factory=lambda: np.zeros(0, dtype), metadata={"dtype": dtype})


def _vectors_to_send(message: Any) -> dict[str, Array]:
    """Return a message's numeric vectors that are not empty, in their types on the wire."""
    typed = ((spec.name, spec.metadata["dtype"]) for spec in fields(message) if spec.metadata)
    return {name: np.asarray(getattr(message, name), dtype) for name, dtype in typed if len(getattr(message, name))}


def _read_vectors(message_class: Any, reader: wire.MessageReader) -> dict[str, Array]:
    """Read every numeric vector that `message_class` declares. Ids and indices become ordinary 64-bit integers."""
    vectors = {}
    for spec in fields(message_class):
        if dtype := spec.metadata.get("dtype"):
            accessor = getattr(reader.body, f"{spec.name.title().replace('_', '')}AsNumpy")
            vectors[spec.name] = reader.numbers(accessor).astype(np.int64 if dtype == "u4" else dtype)
    return vectors


@dataclass
class Commands:
    """A request from the controller. One with nothing but its `session` asks for further events.

    Attributes:
        session: The token that the controller chose for this batch.
        size: If it is not zero, a new session opens, whose executions have ids below it.
        timeout, max_events: A new session's limits on the seconds between draws, and on an execution's events.
        kill: The executions to end.
        fork_parents, fork_children, fork_seeds: For each copy to make, its original, its id and its seed.
        start, seeds: The executions to start, and a seed for each.
        resume, values: The paused executions to resume, and their answers, flattened and joined in that order.
        audit, log_weights: The ended executions to check for shared state, and their log weights.
        texts: The texts to which the answers of covariates refer, if their sites have no categories.
        foreseen_counts: For each execution to start, how many of its controlled draws are foreseen. It may be empty.
        foreseen_sites, foreseen_data: The index of the site of each such draw; and its parameters and then its value.
    """

    session: int
    size: int = 0
    timeout: float = 0.0
    max_events: int = 0
    kill: Array = _vector_field("u4")
    fork_parents: Array = _vector_field("u4")
    fork_children: Array = _vector_field("u4")
    fork_seeds: Array = _vector_field("u8")
    start: Array = _vector_field("u4")
    seeds: Array = _vector_field("u8")
    resume: Array = _vector_field("u4")
    values: Array = _vector_field("f8")
    audit: Array = _vector_field("u4")
    log_weights: Array = _vector_field("f8")
    texts: list[str] = field(default_factory=list)
    foreseen_counts: Array = _vector_field("u4")
    foreseen_sites: Array = _vector_field("u4")
    foreseen_data: Array = _vector_field("f8")

    def encode(self) -> bytes:
        vectors = _vectors_to_send(self)
        builder = wire.new_builder(512 + sum(vector.nbytes for vector in vectors.values()))
        scalars = {"session": self.session, "size": self.size, "timeout": self.timeout, "max_events": self.max_events}
        return wire.finish_message(builder, "Commands", **scalars, **vectors, texts=wire.add_texts(builder, self.texts))

    @classmethod
    def read(cls, reader: wire.MessageReader) -> Self:
        body = reader.body
        vectors, texts = _read_vectors(cls, reader), reader.texts(body.TextsLength(), body.Texts)
        return cls(body.Session(), body.Size(), body.Timeout(), body.MaxEvents(), **vectors, texts=texts)


@dataclass
class Report:
    """A simulator's reply to `Commands`.

    Attributes:
        error: Why the simulator has given up the session, if it has.
        interference: How executions were seen to disturb each other, if they were.
        notice: A warning for the user.
        capacity: How many executions the process can hold at once.
        forks, audits: Whether the process can fork executions, and whether it can audit them.
        sites: The layouts that this report declares. Their indices continue from the session's earlier reports.
        texts: The values of the events whose form is `TEXT`, in order.
        executions, site_indices: For each event, the id of its execution and the index of its layout.
        data: The numbers of all events, flattened and joined in order.
        takes_foreseen: Whether the process can use foreseen draws.
    """

    error: str = ""
    interference: str = ""
    notice: str = ""
    capacity: int = 0
    forks: bool = False
    audits: bool = False
    sites: list[EventLayout] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)
    executions: Array = _vector_field("u4")
    site_indices: Array = _vector_field("u4")
    data: Array = _vector_field("f8")
    takes_foreseen: bool = False

    def encode(self) -> bytes:
        vectors = _vectors_to_send(self)
        builder = wire.new_builder(512 + sum(vector.nbytes for vector in vectors.values()))
        return wire.finish_message(
            builder,
            "Report",
            error=self.error or None,
            interference=self.interference or None,
            notice=self.notice or None,
            capacity=self.capacity,
            forks=self.forks,
            audits=self.audits,
            takes_foreseen=self.takes_foreseen,
            sites=wire.add_offsets(builder, [site.write(builder) for site in self.sites]),
            texts=wire.add_texts(builder, self.texts),
            **vectors,
        )

    @classmethod
    def read(cls, reader: wire.MessageReader) -> Self:
        reader.expect("Report")
        body = reader.body
        error, interference, notice = (reader.text(wire.checked_string(body, slot)) for slot in (0, 9, 10))
        sites = [EventLayout.read(reader, site) for site in reader.elements(body.SitesLength(), body.Sites)]
        texts = reader.texts(body.TextsLength(), body.Texts)
        return cls(
            error,
            interference,
            notice,
            body.Capacity(),
            body.Forks(),
            body.Audits(),
            sites,
            texts,
            takes_foreseen=body.TakesForeseen(),
            **_read_vectors(cls, reader),
        )
