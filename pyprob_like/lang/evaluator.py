"""The evaluator: a transformation to continuation-passing style, and the trampoline that runs the result.

An expression becomes a Python function `code(environment, stack, k)`. It never returns the expression's value. It hands
that to the *continuation* k, which is a function that stands for all the rest of the execution. At a `sample` or an
`observe` it keeps k instead of calling it, and that is all there is to pausing. No value ever changes, so k may be
called any number of times, and that is all there is to forking.

Python has no tail calls, so code does not make its last call either. It returns the function and the arguments, and
`resume` makes the call. So Python's stack stays shallow however deep a program recurses.

An expression that only calls primitives can neither pause nor recurse. It becomes a plain `value(environment)`.
"""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pyprob_like.distributions import Exact
from pyprob_like.execution.backends.messages import RETURNED
from pyprob_like.lang import addresses
from pyprob_like.lang.distributions import datum, distribution
from pyprob_like.lang.errors import (
    DEEPEST_RECURSION,
    MOST_STEPS,
    LanguageError,
    LimitError,
    Place,
    allowance,
    take_steps,
)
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
from pyprob_like.lang.primitives import expected, number
from pyprob_like.lang.values import BOOLEANS, Dist, Primitive, Vector, is_true, to_python
from pyprob_like.primitives import Message
from pyprob_like.traces import FACTOR, SAMPLE

#: The call to make next: a function and its arguments. With no function, the arguments are those of a `Pause`.
Bounce: TypeAlias = tuple[Any, tuple[Any, ...]]
Continuation: TypeAlias = Callable[[Any], Bounce]
#: The calls that have led here: their path, which is the start of an address, and how many of them wait for a result.
Stack: TypeAlias = tuple[str, int]
Code: TypeAlias = Callable[[Environment, Stack, Continuation], Bounce]
#: Goes on from the values of some expressions.
Finish: TypeAlias = Callable[[tuple[Any, ...], Environment, Stack, Continuation], Bounce]


class Pause(NamedTuple):
    """The whole state of an execution that has sent a message, and waits for the reply."""

    steps_left: int
    message: Message
    k: Continuation
    place: Place


def start(program: Expression, place: Place) -> Pause:
    """The state from which every execution of a program is resumed, with any reply. Its expression is at `place`."""
    code = transform(program, is_tail=True)

    def finish(value: Any) -> Bounce:
        try:
            return None, ((RETURNED, (), to_python(value)), None, place)
        except LanguageError as error:
            raise error.at(place) from None

    return Pause(MOST_STEPS, (RETURNED, (), None), lambda _: code((), ("", 0), finish), place)


def resume(pause: Pause, reply: Any) -> Pause:
    """The trampoline: run an execution to its next message. Its last has the head `RETURNED`."""
    allowance.steps = pause.steps_left
    function, arguments = pause.k(reply)
    while function is not None:
        function, arguments = function(*arguments)
    return Pause(allowance.steps, *arguments)


def transform(expression: Expression, is_tail: bool = False) -> Code:
    """Put an expression in continuation-passing style. It `is_tail` if its value is that of the function around it."""
    if _is_direct(expression):
        value = _direct(expression)
        return lambda environment, stack, k: (k, (value(environment),))
    match expression:
        case If(test, then, otherwise):
            branches = transform(otherwise, is_tail), transform(then, is_tail)
            return _after([test], lambda values, env, stack, k: branches[is_true(values[0])](env, stack, k))
        case Let(steps, binds, body):
            return _let(steps, binds, transform(body, is_tail))
        case Call(function, arguments):
            return _after([function, *arguments], _call(expression, is_tail))
    assert isinstance(expression, Statement)
    return _after(expression.arguments, _statement(expression))


def _after(expressions: Sequence[Expression], finish: Finish) -> Code:
    """The code that evaluates some expressions from left to right, and then goes on to `finish` with their values."""
    parts = _either_style(expressions)
    if all(is_direct for is_direct, _ in parts):
        values_in = _direct_values([part for _, part in parts])
        return lambda environment, stack, k: finish(values_in(environment), environment, stack, k)

    def code(environment: Environment, stack: Stack, k: Continuation, values: tuple[Any, ...] = ()) -> Bounce:
        for is_direct, part in parts[len(values) :]:
            if not is_direct:
                return part(environment, stack, lambda value, done=values: code(environment, stack, k, (*done, value)))
            values += (part(environment),)
        return finish(values, environment, stack, k)

    return code


def _let(steps: Sequence[Expression], binds: Sequence[bool], body: Code) -> Code:
    parts = _either_style(steps)

    def code(environment: Environment, stack: Stack, k: Continuation, first: int = 0) -> Bounce:
        for position in range(first, len(parts)):
            is_direct, part = parts[position]
            if not is_direct:
                return part(environment, stack, after_step(position, environment, stack, k))
            environment += (part(environment),) * binds[position]
        return body(environment, stack, k)

    def after_step(position: int, environment: Environment, stack: Stack, k: Continuation) -> Continuation:
        return lambda value: code(environment + (value,) * binds[position], stack, k, position + 1)

    return code


def _call(call: Call, is_tail: bool) -> Finish:
    def finish(values: tuple[Any, ...], environment: Environment, stack: Stack, k: Continuation) -> Bounce:
        function, arguments = values[0], values[1:]
        if type(function) is not Closure or function.fewest != len(arguments):
            return k, (apply_primitive(function, arguments, call.place),)
        (path, depth), fn = stack, function.fn
        take_steps(1, call.place)
        if depth > DEEPEST_RECURSION:
            raise LimitError(f"calls are nested more than {DEEPEST_RECURSION:,} deep", call.place)
        fn.code = fn.code or transform(fn.body, is_tail=True)
        callee_stack = addresses.extend(path, call.label), depth + (not is_tail)
        return fn.code, (function.environment + arguments, callee_stack, k)

    return finish


def apply_primitive(function: Any, arguments: Sequence[Any], place: Place) -> Any:
    """Call a primitive. Anything else is an error: it is no function, or a closure that takes other arguments."""
    try:
        if not isinstance(function, Primitive | Closure):
            raise expected("a function", function)
        function.require_arguments(len(arguments))
        assert isinstance(function, Primitive)
        return function.function(*arguments)
    except LanguageError as error:
        raise error.at(place) from None


def _statement(statement: Statement) -> Finish:
    """Pause with the message that `pp.sample`, `pp.observe` or `pp.factor` would send."""
    kind, name, place = statement.kind, statement.name, statement.place

    def finish(values: tuple[Any, ...], environment: Environment, stack: Stack, k: Continuation) -> Bounce:
        prefix = addresses.prefix(stack[0], statement)
        try:
            if kind == FACTOR:
                message: Message = ((kind, prefix, None, False, None, ()), (), number(values[0]))
                return None, (message, lambda _: k(None), place)
            dist = distribution(values[0])
            written = None if kind == SAMPLE else datum(dist, values[1])
        except LanguageError as error:
            raise error.at(place) from None
        if kind == SAMPLE and issubclass(dist.family, Exact):
            return k, (dist.parameters[0],)
        head = (kind, prefix, name, kind == SAMPLE, dist.family, dist.family.names)
        return None, ((head, dist.parameters, written), lambda reply: k(_outcome(dist, reply)), place)

    return finish


def _outcome(dist: Dist, reply: Any) -> Any:
    """What a program gets when the family of a distribution has drawn the `reply`."""
    if dist.outcomes is not None:
        return bool(reply) if dist.outcomes is BOOLEANS else dist.outcomes[int(reply)]
    if dist.family.event_axes:
        return Vector(reply.tolist() if isinstance(reply, np.ndarray) else reply)
    return reply


# Direct style.


def _either_style(expressions: Sequence[Expression]) -> list[tuple[bool, Any]]:
    """For each expression, whether it is in direct style, and its function."""
    return [(True, _direct(part)) if _is_direct(part) else (False, transform(part)) for part in expressions]


def _is_direct(expression: Expression) -> bool:
    """Whether evaluating an expression calls nothing but primitives."""
    match expression:
        case If(test, then, otherwise):
            return all(map(_is_direct, (test, then, otherwise)))
        case Let(steps, _, body):
            return all(map(_is_direct, (*steps, body)))
        case Call(Constant(Primitive()), arguments):
            return all(map(_is_direct, arguments))
    return isinstance(expression, Constant | Variable | Fn)


def _direct(expression: Expression) -> Callable[[Environment], Any]:
    """The function from an environment to the value of an expression that `_is_direct`."""
    match expression:
        case Constant(value):
            return lambda environment: value
        case Variable(index):
            return itemgetter(index)
        case Fn():
            return lambda environment: Closure(expression, environment)
        case If():
            test, then, otherwise = map(_direct, (expression.test, expression.then, expression.otherwise))
            return lambda environment: then(environment) if is_true(test(environment)) else otherwise(environment)
        case Let():
            return _direct_let(list(map(_direct, expression.steps)), expression.binds, _direct(expression.body))
        case Call(Constant(primitive), arguments, _, place):
            return _direct_call(primitive.function, list(map(_direct, arguments)), place)
    raise AssertionError(expression)


def _direct_values(parts: Sequence[Any]) -> Callable[[Environment], tuple[Any, ...]]:
    """The function that evaluates several expressions. Most calls have few, for which a loop is slow."""
    match parts:
        case [first]:
            return lambda environment: (first(environment),)
        case [first, second]:
            return lambda environment: (first(environment), second(environment))
        case [first, second, third]:
            return lambda environment: (first(environment), second(environment), third(environment))
    return lambda environment: tuple([part(environment) for part in parts])


def _direct_let(steps: Sequence[Any], binds: Sequence[bool], body: Any) -> Callable[[Environment], Any]:
    def value(environment: Environment) -> Any:
        for step, is_bound in zip(steps, binds, strict=True):
            environment += (step(environment),) * is_bound
        return body(environment)

    return value


def _direct_call(function: Callable[..., Any], arguments: Sequence[Any], place: Place) -> Callable[[Environment], Any]:
    values_in = _direct_values(arguments)
    first, second = arguments if len(arguments) == 2 else (None, None)

    def value(environment: Environment) -> Any:
        try:
            if first and second:  # The most common case saves a call.
                return function(first(environment), second(environment))
            return function(*values_in(environment))
        except LanguageError as error:
            raise error.at(place) from None

    return value
