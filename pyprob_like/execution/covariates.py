"""Answer `covariate` statements: from their sources in a simulation, and from the data in a query.

The shape of a covariate is known only once it has a value, so the site of its events need not have that shape, and an
answer may be an array of arrays that differ in shape. `by_shape` sorts that out when traces are made.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from pyprob_like.arrays import Array, Shape, object_array
from pyprob_like.distributions.designs import CovariateType, Designs, as_design, common_type
from pyprob_like.errors import ObservationError, SimulatorError
from pyprob_like.execution.failures import describe_error
from pyprob_like.execution.interface import Events
from pyprob_like.text import listed, suggest
from pyprob_like.traces import COVARIATE, Column, Observations, ObservedValues, Site
from pyprob_like.traces.labels import Labels, labels_of, merged_labels

#: So many values of a function show the labels with which a covariate's data are aligned.
_CALLS_FOR_LABELS = 8


class CovariateDraws:
    """Draws the covariates of one batch from their sources.

    Lists of arrays that differ in length are all read at one position in each execution. So a subject's times come
    with that subject's other arrays, and have their length. All else is drawn independently.
    """

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self._positions = cache(lambda count: rng.random(size))

    def __call__(self, events: Events) -> Array:
        if events.prior is not None:
            return events.prior.draw(self._rng)
        assert events.sources is not None
        with _blaming_source(events.site):
            distinct = {source.identity: source for source in events.sources}
            lengths_vary = {identity: source.lengths_vary for identity, source in distinct.items()}
            picked = [
                source.pick(self._rng, self._positions(count)[i] if lengths_vary[source.identity] else None)
                for source, i, count in zip(events.sources, events.ids, events.counts.tolist(), strict=True)
            ]
            designs = list(map(as_design, picked))
            common_type(designs)
            events.labels = _source_labels(events.sources[0], picked)
        return stack_designs(designs)


class GivenCovariates:
    """Looks up the covariates of one batch in the observations, and gives them the types of their sources."""

    def __init__(self, observations: Observations, size: int) -> None:
        self._members, self._owners = observations.members, observations.owners(size)
        #: By name, and then by the index of the data set: the value for each iteration.
        self._values: dict[str, list[list[Array]]] = {}
        #: By name: the labels of the source, if the data have any, and how many items the data have in their order.
        self._labels: dict[str, Labels | None] = {}
        self.lengths: dict[str, int] = {}

    def __call__(self, events: Events, iterations: Array) -> tuple[Array, Array]:
        """The values for some events, and how many the data have for each. Past those, the last one is repeated."""
        name = events.site.label
        if name not in self._values:
            value_type, labels = type_of(events), events.labels
            if events.sources is not None:
                with _blaming_source(events.site):
                    labels = _source_labels(events.sources[0], _examples(events.sources[0], self._has_labels(name)))
            aligned = [data.aligned({name: labels}, [name]) for data in self._members]
            self._values[name] = [given_values(data, name, value_type) for data in aligned]
            self._labels[name], self.lengths[name] = labels, len(aligned[0][name] or ())
        events.labels = self._labels[name]
        by_member = self._values[name]
        pairs, inverse = np.unique((self._owners[events.ids] << 32) + iterations, return_inverse=True)
        sequences = [by_member[member] for member in (pairs >> 32).tolist()]
        designs = [values[min(k, len(values) - 1)] for values, k in zip(sequences, pairs & 0xFFFFFFFF, strict=True)]
        return stack_designs(designs)[inverse], np.array(list(map(len, sequences)))[inverse]

    def _has_labels(self, name: str) -> bool:
        return any(name in data.labels for data in self._members)


def _examples(source: Designs, calls_function: bool) -> Iterable[Any]:
    """All values of a list, or a few of a function's, which is enough to see whether their labels vary."""
    if not callable(source.given):
        return source.given
    rng = np.random.default_rng(0)
    return [source.pick(rng) for _ in range(_CALLS_FOR_LABELS * calls_function)]


def _source_labels(source: Designs, designs: Iterable[Any]) -> Labels | None:
    """The labels of a covariate, from some of its designs. The designs of a frame are its rows."""
    if not isinstance(source.given, list | tuple) and (table := labels_of(source.given)):
        return table[1:] or None
    distinct = [labels for labels in dict.fromkeys(map(labels_of, designs)) if labels]
    for labels in distinct[1:]:
        if any(a.has_true_labels and a.reorders(b) for a, b in zip(distinct[0], labels, strict=False)):
            raise ValueError("its designs have their labels in different orders, and the simulator gets plain arrays")
    return merged_labels(distinct)


def type_of(events: Events) -> CovariateType:
    """The type of the covariate at which some executions are paused."""
    if events.prior is not None:
        return CovariateType(len(events.site.shape), "i" if events.prior.discrete else "f")
    assert events.sources is not None
    source: Designs = events.sources[0]
    with _blaming_source(events.site):
        return source.value_type()


def given_values(data: Observations, name: str, value_type: CovariateType) -> list[Array]:
    """The value that the data give a covariate each time that it is reached. Raises unless they are of its type."""
    if (observed := data.get(name)) is None:
        raise ObservationError(
            f"The simulator has the covariate {name!r}, which must be given with the data.{suggest(name, data)}"
        )
    observed.require_aligned()
    values = _checked_sequence(name, observed, value_type)
    if value_type.kind == "O":
        for text in (text for value in values for text in value.flat if value_type.categories):
            if text not in value_type.categories:
                categories = listed(map(repr, value_type.categories))
                raise ObservationError(f"The covariate {name!r} is {text!r:.60}, and its categories are {categories}.")
        return values
    # A source of whole doses does not forbid a dose of 2.5, so a type is taken only where it changes no value.
    with np.errstate(invalid="ignore"):
        typed = [value.astype({"b": bool, "i": np.int64}.get(value_type.kind, np.float64)) for value in values]
    return typed if all(map(np.array_equal, typed, values)) else values


def _checked_sequence(name: str, observed: ObservedValues, value_type: CovariateType) -> list[Array]:
    if value_type.kind != "O" and (observed.text is not None or observed.signs is not None):
        raise ObservationError(f"The covariate {name!r} must be real numbers, and has {observed.plain()!r:.60}.")
    if value_type.kind == "O" and observed.text is None and len(observed):
        hint = f" Its categories are {listed(map(repr, value_type.categories))}." if value_type.categories else ""
        raise ObservationError(f"The covariate {name!r} must be text, and has {observed.plain()!r:.60}.{hint}")
    if not observed.complete or observed.has_undefined:
        raise ObservationError(
            f"The covariate {name!r} has a missing value. Give it, or leave out the readings that it belongs to. An "
            "input that is unknown needs a prior, and so is a sample."
        )
    values = [np.asarray(value) for value in observed.designs(value_type.rank)]
    if not values or any(value.ndim != value_type.rank for value in values):
        expected = {0: "one value", 1: "a list"}.get(value_type.rank, f"an array with {value_type.rank} axes")
        raise ObservationError(
            f"The covariate {name!r} has {observed}, but the simulator takes {expected} each time that it reads it."
        )
    return values


def stack_designs(designs: Sequence[Array]) -> Array:
    """An answer with a row for each value: one array if they have one shape, and else an array of arrays."""
    return np.stack(designs) if len({design.shape for design in designs}) == 1 else object_array(designs)


def rows_by_shape(answer: Array) -> dict[Shape, tuple[Array, Array]]:
    """For each shape among the values of an answer, the indices of its rows and those values as one array."""
    if answer.dtype != object or answer.ndim > 1 or not isinstance(answer[0], np.ndarray):
        return {answer.shape[1:]: (np.arange(len(answer)), answer)}
    groups: dict[Shape, list[int]] = {}
    for row, design in enumerate(answer):
        groups.setdefault(design.shape, []).append(row)
    return {shape: (np.array(rows), np.stack(list(answer[rows]))) for shape, rows in groups.items()}


def by_shape(site: Site, column: Column) -> Iterator[tuple[Site, Column]]:
    """Split the answered events of a covariate into a column for each shape. Its source is no part of their sites."""
    for shape, (rows, values) in rows_by_shape(column.values).items():
        shaped = Site(COVARIATE, site.prefix, site.name, shape=shape, categories=0 if shape else site.categories)
        yield shaped, Column(column.traces[rows], column.steps[rows], column.counts[rows], values, None, column.labels)


@contextmanager
def _blaming_source(site: Site) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise SimulatorError(f"The source of the {site} {describe_error(error)}.") from error
