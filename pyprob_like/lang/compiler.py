"""Compilation of a first-order program to a graphical model, by partial evaluation.

The compiler runs the program once. A `sample` adds a vertex, and gives a random variable in place of a number. Whatever
does not depend on one is simply computed: loops are unrolled, calls are inlined, and `get` picks its element. So a
vertex has just the parents that it needs. Where a test or an index does depend on a draw, every branch is compiled,
each under its guard, and their values are merged into one.

It goes by what a program does, and not by how it is written. A `map` over data is as good as a `foreach`.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.distributions import Exact
from pyprob_like.errors import ObservationError
from pyprob_like.lang import addresses
from pyprob_like.lang.distributions import datum, distribution
from pyprob_like.lang.errors import DEEPEST_NESTING, MOST_STEPS, LanguageError, Place, allowance, take_steps
from pyprob_like.lang.evaluator import apply_primitive
from pyprob_like.lang.expressions import (
    Call,
    Closure,
    Constant,
    Environment,
    Expression,
    Fn,
    If,
    Let,
    Statement,
    Variable,
)
from pyprob_like.lang.graph import Vertex
from pyprob_like.lang.primitives import NO_CLAUSE, PRIMITIVES, equal_numbers, minimum, number
from pyprob_like.lang.values import BOOLEANS, Choice, Dist, Operation, Symbol, Term, Vector, is_number, is_true
from pyprob_like.traces import FACTOR, SAMPLE, Observations

#: The primitives whose second argument is an index or a key.
_INDEXING = [PRIMITIVES[name] for name in ("get", "nth", "put", "remove")]
#: Those that only hold their arguments, whatever they are.
_COLLECTING = [PRIMITIVES["vector"], PRIMITIVES["list"]]
#: The value of a branch in which an execution fails. It merges with anything.
_FAILED = Symbol("no-clause")
#: The compiler recurses in Python, and gives up at this depth.
_DEEPEST_EVALUATION = 3 * DEEPEST_NESTING // 2


class Compiler:
    """Collects the `vertices` of a program, given these data."""

    def __init__(self, observations: Observations, most_vertices: int) -> None:
        self.vertices: list[Vertex] = []
        self._observations, self._most_vertices = observations, most_vertices
        #: Whether an execution reaches the expression that is being compiled.
        self._guard: Any = True
        #: For each name that has data, how many of its values have been used.
        self._used: Counter[str] = Counter()
        self._depth, allowance.steps = 0, MOST_STEPS

    def evaluate(self, expression: Expression, environment: Environment, path: str) -> Any:
        """The value of an expression, with a term in place of each number that depends on a draw."""
        evaluate = self.evaluate
        self._depth += 1
        # An expression in tail position goes round this loop, so that a long loop needs no deep recursion.
        while isinstance(expression, If | Let | Call):
            if isinstance(expression, Let):
                for step, binds in zip(expression.steps, expression.binds, strict=True):
                    environment += (evaluate(step, environment, path),) * binds
                expression = expression.body
                continue
            self._check_limits(expression.place)
            if isinstance(expression, If):
                test = _truth(evaluate(expression.test, environment, path))
                arms = expression.otherwise, expression.then
                if isinstance(test, Term):
                    thunks = [partial(evaluate, arm, environment, path) for arm in arms]
                    expression = Constant(self._branch(test, thunks, expression.place))
                else:
                    expression = arms[test]
                continue
            function = evaluate(expression.function, environment, path)
            arguments = [evaluate(argument, environment, path) for argument in expression.arguments]
            if isinstance(function, Closure) and function.fewest == len(arguments):
                take_steps(1, expression.place)
                path = addresses.extend(path, expression.label)
                expression, environment = function.fn.body, (*function.environment, *arguments)
            else:
                expression = Constant(self._apply(expression, path, function, *arguments))
        if isinstance(expression, Statement):
            arguments = [evaluate(argument, environment, path) for argument in expression.arguments]
            expression = Constant(self._statement(expression, addresses.prefix(path, expression), *arguments))
        self._depth -= 1
        match expression:
            case Variable(index):
                return environment[index]
            case Fn():
                return Closure(expression, environment)
        return expression.value

    def require_all_data_used(self) -> None:
        for name, observed in self._observations.items():
            if observed is not None and self._used[name] != len(observed):
                raise ObservationError(f"The observation {name!r} has {observed}, and the program has fewer or none.")

    def _check_limits(self, place: Place) -> None:
        if self._depth > _DEEPEST_EVALUATION:
            raise LanguageError("this recursion depends on a draw, or is too deep to unroll", place)
        if len(self.vertices) > self._most_vertices:
            raise LanguageError(f"the graph is still growing at {len(self.vertices):,} vertices", place)

    def _branch(self, selector: Term, thunks: Sequence[Callable[[], Any]], place: Place) -> Any:
        """Compile `thunks[selector]()`, by compiling each under the guard that the selector is its position."""
        guard, used_before = self._guard, self._used
        values, used_after = [], []
        self._depth += 1
        for position, thunk in enumerate(thunks):
            take_steps(1, place)
            is_taken = equal_numbers(selector, position)
            self._guard, self._used = is_taken if guard is True else minimum(guard, is_taken), used_before.copy()
            values.append(thunk())
            used_after.append(self._used)
        self._guard, self._depth = guard, self._depth - 1
        for name in self._observations:
            if len({used[name] for used in used_after}) > 1:
                raise LanguageError(f"which of the data for {name!r} comes next depends on a draw", place)
        return merge(selector, values)

    def _over_choices(self, work: Callable[..., Any], values: Sequence[Any], place: Place) -> Any:
        """Compile `work(*values)` once for each option of the first `Choice` among the values."""
        position = next(position for position, value in enumerate(values) if isinstance(value, Choice))
        selector, options = values[position]
        thunks = [partial(work, *values[:position], option, *values[position + 1 :]) for option in options]
        return self._branch(selector, thunks, place)

    def _apply(self, call: Call, path: str, *values: Any) -> Any:
        """The value of a call, from those of its function and its arguments."""
        function, *arguments = values
        self._check_limits(call.place)
        if isinstance(function, Closure) and function.fewest == len(arguments):
            environment = (*function.environment, *arguments)
            return self.evaluate(function.fn.body, environment, addresses.extend(path, call.label))
        if function not in _COLLECTING and any(isinstance(value, Choice) for value in values):
            return self._over_choices(partial(self._apply, call, path), values, call.place)
        if function in _INDEXING and len(values) > 2 and isinstance(values[1], Vector) and isinstance(values[2], Term):
            elements, index, *rest = arguments
            in_range = Operation("index", _log_in_range, index, len(elements))
            self.vertices.append(Vertex(None, "", "index", call.place, None, in_range, self._guard))
            positions = range(max(1, len(elements)))
            return merge(index, [apply_primitive(function, [elements, i, *rest], call.place) for i in positions])
        if function is NO_CLAUSE and isinstance(self._guard, Term):
            self.vertices.append(Vertex(None, "", "case", call.place, None, np.nan, self._guard))
            return _FAILED
        return apply_primitive(function, arguments, call.place)

    def _statement(self, statement: Statement, prefix: str, *arguments: Any) -> Any:
        """Add the vertex of a statement, and give the value that the program gets from it."""
        kind, name, place = statement.kind, statement.name, statement.place
        if any(isinstance(argument, Choice) for argument in arguments):
            return self._over_choices(partial(self._statement, statement, prefix), arguments, place)
        try:
            if kind == FACTOR:
                self.vertices.append(Vertex(kind, prefix, name, place, None, number(arguments[0]), self._guard))
                return None
            dist = distribution(arguments[0])
            if kind == SAMPLE and issubclass(dist.family, Exact):
                return dist.parameters[0]
            value = None if kind == SAMPLE else datum(dist, arguments[1])
            if (name or prefix) in self._observations:
                value = self._observed_value(name or prefix, dist)
        except LanguageError as error:
            raise error.at(place) from None
        if value is None and issubclass(dist.family, Exact):
            value = dist.parameters[0]
        vertex = Vertex(kind, prefix, name, place, dist, value, self._guard, is_latent=value is None)
        self.vertices.append(vertex)
        return _outcome(dist, vertex.value)

    def _observed_value(self, name: str, dist: Dist) -> Any:
        """The next of the data under a name, or None if that is missing."""
        observed = self._observations[name]
        if observed is None:
            return None
        shape = (len(dist.parameters[0]),) if dist.family.event_axes else ()
        (value,), (fits,), used = observed.table(shape).select(np.array([self._used[name]]))
        if not fits:
            raise ObservationError(f"The observation {name!r} has {observed}, and the program needs more or others.")
        if np.isnan(value).any() and not np.isnan(value).all():
            raise LanguageError(f"only some elements of {name!r} are missing")
        self._used[name] += used
        return None if np.isnan(value).all() else value.tolist()


def merge(selector: Term, options: Sequence[Any]) -> Any:
    """One value that is `options[selector]`. Vectors, maps and distributions that are alike are merged part by part."""
    first = next((option for option in options if option is not _FAILED), _FAILED)
    options = [first if option is _FAILED else option for option in options]

    def merged(parts: Sequence[Any]) -> list[Any]:
        return [merge(selector, column) for column in zip(*parts, strict=True)]

    if all(option is first for option in options):
        return first
    if all(map(is_number, options)):
        if all(option == first for option in options):
            return first
        if _is_test(selector) and len(options) == 2:
            return Operation("if", lambda test, *arms: _select(test, *arms[::-1]), selector, *options[::-1])
        return Operation("select", _select, selector, *options)
    if all(type(option) is type(first) for option in options):
        if isinstance(first, Vector | list) and len(set(map(len, options))) == 1:
            return type(first)(merged(options))
        if isinstance(first, dict) and all(list(option) == list(first) for option in options):
            return dict(zip(first, merged([option.values() for option in options]), strict=True))
        if isinstance(first, Dist) and all(_layout(option) == _layout(first) for option in options):
            return first._replace(parameters=tuple(merged([option.parameters for option in options])))
        if isinstance(first, str) and len(set(options)) == 1:
            return first
    return Choice(selector, options)


def _layout(dist: Dist) -> Any:
    """What distributions must have in common to differ only in the values of their parameters."""
    return dist.family, id(dist.outcomes), [len(parameter) for parameter in dist.parameters if type(parameter) is list]


def _select(selector: Array, *options: Any) -> Array:
    """For each chain, the option at its selector. One that is out of range gets the first, and fails elsewhere."""
    selected = np.asarray(options[0], dtype=np.float64)
    for position, option in enumerate(options[1:], start=1):
        selected = np.where(selector == position, option, selected)
    return selected


def _log_in_range(index: Array, length: int) -> Array:
    return np.where((index >= 0) & (index < length) & (index % 1 == 0), 0.0, np.nan)


def _truth(test: Any) -> Any:
    """Whether a test passes: a boolean, or a term that is 1 or 0."""
    if isinstance(test, Choice):
        return _truth(merge(test.selector, list(map(_truth, test.options))))
    if not isinstance(test, Term):
        return is_true(test)
    return test if _is_test(test) else Operation("true?", lambda x: (x != 0) * 1.0, test)


def _is_test(term: Term) -> bool:
    """Whether a term is known to be 1 or 0."""
    return isinstance(term, Operation) and term.name in ("<", ">", "<=", ">=", "=", "not", "true?")


def _outcome(dist: Dist, value: Any) -> Any:
    """What a program gets from a vertex with this value."""
    if dist.outcomes is BOOLEANS:
        return value if isinstance(value, Term) else bool(value)
    if dist.outcomes is not None:
        return merge(value, list(dist.outcomes)) if isinstance(value, Term) else dist.outcomes[int(value)]
    if not dist.family.event_axes:
        return value
    if not isinstance(value, Term):
        return Vector(value)
    return Vector(Operation("get", lambda x, i: x[..., i], value, i) for i in range(len(dist.parameters[0])))
