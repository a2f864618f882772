"""Covariates in the batch extension, for both sides.

A function or a list of designs cannot be sent. The simulator draws from it, and sends the value as an offer, which a
simulation keeps and a query replaces. An answer is the length of each axis and then the elements, so it may have any
shape of the source's rank. Text is sent as its index among the site's categories, or else among the message's texts.
"""

import math
from collections.abc import Sequence

import numpy as np

from pyprob_like.arrays import Array, object_array
from pyprob_like.distributions.designs import CovariateType, Designs
from pyprob_like.errors import ObservationError, ProtocolError, SimulatorError
from pyprob_like.execution import Events
from pyprob_like.execution.covariates import type_of
from pyprob_like.remote.batch_codec import TEXT, EventLayout
from pyprob_like.text import listed


class Offer(Designs):
    """One value that a simulator drew from a covariate's source, with the type of that source."""

    __slots__ = ("_type",)

    def __init__(self, design: Array, value_type: CovariateType) -> None:
        super().__init__([design])
        self._type = value_type

    def value_type(self) -> CovariateType:
        return self._type


def read_offers(layout: EventLayout, values: Array) -> Array:
    """Return an `Offer` for each row of the values that were reported at a layout."""
    categories = layout.categories
    if layout.form == TEXT:
        size = math.prod(layout.shape)
        if not all(
            isinstance(texts, list) and len(texts) == size and all(isinstance(text, str) for text in texts)
            for texts in values
        ):
            raise ProtocolError("a covariate whose texts are not a list that fits its shape")
        values = np.array(values.tolist(), dtype=object).reshape(len(values), *layout.shape)
    elif categories:
        values = _look_up(categories, values)
    value_type = CovariateType(len(layout.shape), values.dtype.kind, categories)
    return object_array([Offer(values[row, ...], value_type) for row in range(len(values))])


def write_answers(events: Events, values: Array, texts: list[str]) -> Array:
    """Flatten the answers to some covariates, and add to `texts` those that are no category."""
    pieces: list[Sequence[float] | Array] = []
    for value, (rank, kind, categories) in zip(values, value_types(events), strict=True):
        design = np.asarray(value, dtype=object if isinstance(value, str) else None)
        if design.ndim != rank or (design.size and (design.dtype == object) != (kind == "O")):
            raise SimulatorError(f"The sources of the {events.site} differ in their axes, or in whether they are text.")
        elements = design.ravel()
        if categories:
            for text in set(elements) - set(categories):
                known = listed(map(repr, categories))
                raise ObservationError(f"The {events.site} is {text!r:.60}, and its categories are {known}.")
            elements = np.array(list(map(categories.index, elements)))
        elif kind == "O":
            texts.extend(elements)
            elements = np.arange(len(texts) - design.size, len(texts))
        pieces += [design.shape, elements]
    return np.concatenate(pieces, dtype=np.float64, casting="unsafe")


def read_answer(value_type: CovariateType, numbers: Array, texts: Sequence[str]) -> Array:
    """Read the answer with which `numbers` begin. It takes up as many of them as it has axes and elements."""
    lengths, rest = np.split(numbers, [value_type.rank])
    is_whole = (lengths >= 0) & (lengths < 2**31) & (lengths == np.floor(lengths))
    if len(lengths) < value_type.rank or not is_whole.all() or math.prod(lengths.tolist()) > len(rest):
        raise ProtocolError("protocol error: a covariate's lengths must be whole numbers that fit its values")
    shape = tuple(map(int, lengths))
    design = rest[: math.prod(shape)].reshape(shape)
    if not np.isfinite(design).all():
        raise ProtocolError("protocol error: values must be finite")
    if value_type.kind == "O":
        return _look_up(value_type.categories or texts, design)
    with np.errstate(invalid="ignore"):
        typed = design.astype({"b": bool, "i": np.int64}.get(value_type.kind, np.float64))
    return typed if np.array_equal(typed, design) else design


def value_types(events: Events) -> list[CovariateType]:
    """The type of the covariate in each row of some events."""
    if events.sources is None:
        return [type_of(events)] * len(events)
    if isinstance(events.sources[0], Offer):
        return [offer.value_type() for offer in events.sources]
    rows = {source.identity: row for row, source in enumerate(events.sources)}
    types = {identity: type_of(events.take(np.array([row]))) for identity, row in rows.items()}
    return [types[source.identity] for source in events.sources]


def _look_up(texts: Sequence[str], indices: Array) -> Array:
    if not np.isin(indices, np.arange(len(texts))).all():
        raise ProtocolError("a covariate whose value is not the index of a text")
    return np.array(texts, dtype=object)[indices.astype(np.int64).ravel()].reshape(indices.shape)
