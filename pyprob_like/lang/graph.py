"""A directed graphical model, and how to evaluate it for many chains at once.

There is a vertex for each time that a program could reach a `sample`, an `observe` or a `factor`. Its parameters are
terms over earlier random variables. A vertex in a branch has a *guard*, the term that says whether that is taken.

An output counts only where its guard holds. A draw is made either way, since the graph must always have the same
variables. Where its guard fails nothing reads it, so it integrates to one and leaves the posterior as it is.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.distributions import Distribution
from pyprob_like.lang.distributions import stacked, valid_batch
from pyprob_like.lang.errors import Place
from pyprob_like.lang.values import Dist, Operation, RandomVariable, Term, show
from pyprob_like.text import listed, table
from pyprob_like.traces import SAMPLE, Column, Ending, Site, Traces

#: The value of each term, as a float64 array with a row for each chain.
Values: TypeAlias = dict[Term, Array]
#: Gives the value of a latent, from its vertex and the values of the terms before it.
ValueOfLatent: TypeAlias = Callable[["Vertex", Values], Array]


def value_of(term: Any, values: Values) -> Any:
    """The value of a term, or a constant itself."""
    return values[term] if isinstance(term, Term) else term


@dataclass(eq=False)
class Vertex:
    """One draw, output or factor.

    Attributes:
        kind, prefix, name, place: Those of its statement. The kind is None for a check of an index or of a `case`.
        dist: Its distribution. A factor has none.
        value: A `RandomVariable` if it `is_latent`. Otherwise the observed value, or the log weight of a factor.
        guard: A term or a boolean: whether an execution reaches it.
        label: What it is called in the graph, such as "state[3]".
    """

    kind: str | None
    prefix: str
    name: str | None
    place: Place
    dist: Dist | None
    value: Any
    guard: Any
    is_latent: bool = False
    label: str = ""

    def __post_init__(self) -> None:
        self.parameters = () if self.dist is None else tuple(map(stacked, self.dist.parameters))
        if self.is_latent:  # It is made after its parameters, so that it is evaluated after them.
            self.value = RandomVariable(self.name or self.prefix)
        #: The terms and the constants on which its density depends.
        self.inputs = (self.guard, stacked(self.value), *self.parameters)

    def distribution(self, values: Values) -> Distribution:
        """Its distribution in each chain. A valid one stands in where the parameters are not."""
        assert self.dist is not None
        parameters = [value_of(parameter, values) for parameter in self.parameters]
        return valid_batch(self.dist.family, parameters)[0] if _terms(self.parameters) else self._fixed_distribution

    @cached_property
    def _fixed_distribution(self) -> Distribution:
        assert self.dist is not None
        return valid_batch(self.dist.family, self.parameters)[0]

    def example(self) -> Distribution:
        """Some distribution of its family and its shape."""
        assert self.dist is not None
        ones = [np.ones(len(parameter) if type(parameter) is list else ()) for parameter in self.dist.parameters]
        return self.dist.family.of(self.dist.family.names, ones)

    def draw(self, values: Values, size: int, rng: np.random.Generator) -> Array:
        dist = self.distribution(values)
        return (dist if len(dist.shape) > dist.event_axes else dist.repeated(size)).draw(rng).astype(np.float64)


class Densities:
    """The log densities of some vertices. Those of one family and shape are stacked, and scored in one operation."""

    def __init__(self, vertices: Iterable[Vertex]) -> None:
        self._groups: dict[Any, list[Vertex]] = defaultdict(list)
        for vertex in vertices:
            shapes = () if vertex.dist is None else (vertex.example().shape, vertex.example().given[0].shape)
            self._groups[vertex.dist and vertex.dist.family, vertex.is_latent, shapes].append(vertex)
        #: The vertices, in the order of the result.
        self.vertices = [vertex for group in self._groups.values() for vertex in group]

    def __call__(self, values: Values, shape: Shape) -> Array:
        """log p(v | parents of v), of shape (vertices, *shape), for values that broadcast to `shape`.

        It is NaN where the program fails at v, and 0 at an output that is not reached.
        """
        parts = [np.zeros((0, *shape))]
        for (family, is_latent, shapes), group in self._groups.items():
            value_shape, parameter_shape = shapes or ((), ())
            guard_terms, value_terms, *parameter_terms = zip(*(vertex.inputs for vertex in group), strict=True)
            guard, value = _stack(guard_terms, values, shape), _stack(value_terms, values, shape + value_shape)
            parameters = [_stack(terms, values, shape + parameter_shape) for terms in parameter_terms]
            log_density, is_invalid = value, False
            if family is not None:
                dist, is_invalid = valid_batch(family, parameters)
                # Unlike `log_prob`, this gives a float at the very edge of the support the mass of the tail beyond.
                log_density = dist.log_drawn(value) if is_latent else dist.log_prob(value)
                log_density = log_density.sum(axis=-1) if is_latent and value_shape else log_density
            if_reached = np.where(is_invalid | (log_density == np.inf), np.nan, log_density)
            parts.append(np.where(guard, if_reached, log_density if is_latent else 0.0))
        return np.concatenate(parts)


class Graph:
    """The graphical model of a first-order program, as `Program.graph` gives it. Print it, or call `plot`.

    Attributes:
        vertices: Each `Vertex`, after its parents.
        latents: Those that are not observed.
        parents: For each vertex, the latents on which its density depends.
    """

    def __init__(self, vertices: Sequence[Vertex], name: str) -> None:
        self.vertices, self.name = vertices, name
        self.latents = [vertex for vertex in vertices if vertex.is_latent]
        self._vertex_of: dict[Term, Vertex] = {vertex.value: vertex for vertex in self.latents}
        #: The terms that the densities need, each after its arguments.
        self.terms = _reachable(_terms(x for v in vertices for x in v.inputs), lambda term: _terms(term.arguments))
        guards = _terms(vertex.guard for vertex in vertices)
        #: The terms that `traces` reads.
        self.state_terms: list[Term] = list(dict.fromkeys([*(vertex.value for vertex in self.latents), *guards]))
        self._dependents: dict[Term, list[Term]] = defaultdict(list)
        for term in self.terms:
            for argument in _terms(term.arguments):
                self._dependents[argument].append(term)
        self._readers: dict[Term, list[Vertex]] = defaultdict(list)
        for vertex in vertices:
            for term in _terms(vertex.inputs):
                self._readers[term].append(vertex)
        self.parents: dict[Vertex, list[Vertex]] = {vertex: [] for vertex in vertices}
        for latent in self.latents:
            for child in self.readers(self.downstream([latent])):
                if child is not latent:
                    self.parents[child].append(latent)
        _give_labels(vertices)

    def downstream(self, latents: Iterable[Vertex]) -> list[Term]:
        """The variables of some latents, and the terms that change with them, each after its arguments."""
        return _reachable([latent.value for latent in latents], self._dependents.__getitem__)

    def readers(self, terms: Iterable[Term]) -> list[Vertex]:
        """The vertices whose densities take any of these terms as an input."""
        return list(dict.fromkeys(vertex for term in terms for vertex in self._readers[term]))

    def evaluate(self, new_value: ValueOfLatent, terms: Iterable[Term], values: Values) -> Values:
        """Add some terms to the values, in order. Operations are computed, and `new_value` gives the variables."""
        with np.errstate(all="ignore"):
            for term in terms:
                if isinstance(term, Operation):
                    values[term] = term.function(*[value_of(argument, values) for argument in term.arguments])
                else:
                    values[term] = new_value(self._vertex_of[term], values)
        return values

    def sample(self, size: int, rng: np.random.Generator) -> Values:
        """Draw every latent given its parents, which is ancestral sampling, for so many chains."""
        return self.evaluate(lambda vertex, values: vertex.draw(values, size, rng), self.terms, {})

    def traces(self, values: Values, size: int) -> Traces:
        """The draws that an execution would have made in each chain, at the addresses that it would have had."""
        parts: dict[Site, list[Column]] = defaultdict(list)
        visits: dict[str, Array] = defaultdict(lambda: np.zeros(size, dtype=np.int32))
        for step, vertex in enumerate(self.vertices):
            rows = np.flatnonzero(np.broadcast_to(value_of(vertex.guard, values), size)).astype(np.int32)
            if vertex.is_latent and len(rows):
                example = vertex.example().repeated(1)
                site = Site.of(str(vertex.kind), vertex.prefix, vertex.name, vertex.kind == SAMPLE, example)
                draws = values[vertex.value][rows].astype(np.int64 if example.discrete else np.float64)
                parts[site].append(Column(rows, np.full(len(rows), step, np.int32), visits[vertex.prefix][rows], draws))
            visits[vertex.prefix][rows] += 1
        columns = {}
        for site, site_parts in parts.items():
            column = Column.concatenate(site_parts, [0] * len(site_parts))
            order = np.argsort(column.traces, kind="stable")
            columns[site] = column.take(order, column.traces[order])
        return Traces(columns, np.full(size, Ending.RETURNED, dtype=np.int8), np.zeros(size), self.name)

    def describe(self) -> list[dict[str, Any]]:
        """The vertices as plain data."""
        return [
            {
                "vertex": vertex.label,
                "distribution": "factor" if vertex.dist is None else show(vertex.dist),
                "value": None if vertex.is_latent else show(vertex.value),
                "parents": [parent.label for parent in self.parents[vertex]],
                "reached_if": None if vertex.guard is True else show(vertex.guard),
                "line": vertex.place.line,
            }
            for vertex in self._shown
        ]

    def plot(self) -> Any:
        """Draw the graph, with its observed vertices shaded. `show()` on the result gives a figure."""
        from pyprob_like import plots

        position = {vertex: index for index, vertex in enumerate(self._shown)}
        parents = [[position[parent] for parent in self.parents[vertex]] for vertex in position]
        return plots.graph([vertex.label for vertex in position], parents, [not v.is_latent for v in position])

    def __repr__(self) -> str:
        rows = self.describe()
        arcs = sum(len(row["parents"]) for row in rows)
        heading = f"Graph: {len(self.latents):,} latent, {len(rows) - len(self.latents):,} observed, {arcs:,} arc"
        rows = [row | {"parents": row["parents"] and listed(row["parents"], 6), "line": None} for row in rows]
        keys = [key for key in (rows[0] if rows else ()) if any(row[key] for row in rows)]
        cells = [[key.replace("_", " ") for key in keys], *([row[key] or "" for key in keys] for row in rows)]
        return f"{heading}{'s' * (arcs != 1)}\n{table(cells, left=len(keys))}".strip()

    @property
    def _shown(self) -> list[Vertex]:
        return [vertex for vertex in self.vertices if vertex.kind is not None]


def _stack(terms: Sequence[Any], values: Values, shape: Shape) -> Array:
    """The values of some terms or constants, broadcast to one shape and stacked."""
    stack = np.empty((len(terms), *shape))
    for row, term in enumerate(terms):
        stack[row] = value_of(term, values)
    return stack


def _terms(values: Iterable[Any]) -> list[Term]:
    """Those of some values that are not constants."""
    return [value for value in values if isinstance(value, Term)]


def _reachable(starts: Iterable[Term], neighbours: Callable[[Term], Iterable[Term]]) -> list[Term]:
    """The terms that can be reached from some others, in the order in which they were made."""
    reached = set(waiting := list(starts))
    while waiting:
        new = set(neighbours(waiting.pop())) - reached
        reached |= new
        waiting += new
    return sorted(reached, key=lambda term: term.serial)


def _give_labels(vertices: Sequence[Vertex]) -> None:
    """Call each vertex by its name, and number those that share one."""
    names = [vertex.name or vertex.prefix for vertex in vertices]
    totals, seen = Counter(names), Counter[str]()
    for vertex, name in zip(vertices, names, strict=True):
        vertex.label = f"{name}[{seen[name]}]" if totals[name] > 1 else name
        seen[name] += 1
        if vertex.is_latent:
            vertex.value.name = vertex.label
