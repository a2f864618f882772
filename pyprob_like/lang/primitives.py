"""The functions that every program can call: arithmetic, vectors and maps, and matrices.

With the distributions, they are all of Python that a program can reach. Each checks its arguments, and has no effects.

Arithmetic is where partial evaluation happens. On numbers it gives a number, and if some argument is a `Term` it gives
a larger term. On tensors it gives a tensor, which is how HMC gets its gradients. Everything else is built on it, or
only moves elements about, and so works on all three as it is.
"""

import math
import operator
import sys
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from pyprob_like.arrays import is_tensor
from pyprob_like.lang.errors import MOST_ELEMENTS, LanguageError, work_on
from pyprob_like.lang.values import (
    NUMBER_TYPES,
    Dist,
    List,
    Operation,
    Primitive,
    Symbol,
    Term,
    Vector,
    convert,
    is_number,
    is_true,
    show,
)

PRIMITIVES: dict[str, Primitive] = {}
#: Larger integers become floats, so that none can grow without bound.
_LARGEST_INTEGER = 2**53


def define(name: str, function: Callable[..., Any]) -> None:
    PRIMITIVES[name] = Primitive(name, function)


def expected(kind: str, value: Any) -> LanguageError:
    """The error for a value that is not of the `kind` that is needed."""
    if isinstance(value, Term):
        return LanguageError(f"{kind} is needed here, and {show(value)} is a number that depends on a draw")
    return LanguageError(f"{kind} is needed here, and not {show(value)}")


def number(value: Any) -> Any:
    if not is_number(value):
        raise expected("a number", value)
    return value


def whole_number(value: Any) -> int:
    if type(value) is int:
        return value
    if isinstance(value, Term) or not is_number(value) or value % 1 != 0:
        raise expected("a whole number", value)
    return int(value)


def sequence(value: Any) -> Vector:
    if not isinstance(value, Vector):
        raise expected("a vector or a list", value)
    return value


def elements_of(value: Any) -> list[Any]:
    work_on(sequence(value).length)
    return list(value)


# Arithmetic. It follows IEEE 754, so (/ 1 0) is infinite and (log -1) is NaN. No distribution takes those.


def arithmetic(name: str, on_numbers: Callable[..., Any], array_function: str) -> Callable[..., Any]:
    """Make a function of numbers, terms or tensors. `array_function` is its name in both NumPy and torch."""

    def on_arrays(*arguments: Any) -> Any:
        return getattr(np, array_function)(*arguments).astype(np.float64, copy=False)

    def apply(*arguments: Any) -> Any:
        if NUMBER_TYPES.issuperset(map(type, arguments)):
            try:
                result = on_numbers(*arguments)
            except (ArithmeticError, ValueError):
                with np.errstate(all="ignore"):
                    return on_arrays(*map(float, arguments)).item()
            return float(result) if type(result) is int and abs(result) > _LARGEST_INTEGER else result
        if any(isinstance(argument, Term) for argument in list(map(number, arguments))):
            return Operation(name, on_arrays, *arguments)
        torch = sys.modules["torch"]
        result = getattr(torch, array_function)(*map(as_tensor, arguments))
        return bool(result) if type(result) is bool or result.dtype == torch.bool else result

    return apply


def as_tensor(value: Any) -> Any:
    """Numbers as a float64 tensor. Draws are tensors under a method that takes gradients, which has imported torch."""
    torch = sys.modules["torch"]
    return torch.as_tensor(value, dtype=torch.float64)


def _unary(name: str, function: Callable[[Any], Any], array_function: str) -> None:
    apply = arithmetic(name, function, array_function)
    define(name, lambda x: apply(x))


def _comparison(name: str, compare: Callable[[Any, Any], Any]) -> None:
    """Define a comparison of two or more values, which holds if it does for each value and the next."""
    define(name, lambda a, b, *more: _all(map(compare, (a, b, *more), (b, *more))) if more else compare(a, b))


def _all(booleans: Any) -> Any:
    return reduce(minimum, booleans, True)


add, subtract = arithmetic("+", operator.add, "add"), arithmetic("-", operator.sub, "subtract")
multiply, divide = arithmetic("*", operator.mul, "multiply"), arithmetic("/", operator.truediv, "divide")
minimum = arithmetic("min", lambda a, b: a if a <= b or a != a else b, "minimum")
maximum = arithmetic("max", lambda a, b: a if a >= b or a != a else b, "maximum")
power, modulo = arithmetic("pow", math.pow, "pow"), arithmetic("mod", operator.mod, "remainder")
equal_numbers = arithmetic("=", operator.eq, "equal")


def equal(a: Any, b: Any) -> Any:
    """Whether two values are equal: collections by their elements, and functions only if they are the same one."""

    def compare(a: Any, b: Any) -> Any:
        if isinstance(a, list) and isinstance(b, list):
            return len(a) == len(b) and _all(map(compare, a, b))
        if isinstance(a, dict) and isinstance(b, dict):
            return a.keys() == b.keys() and _all(compare(a[key], b[key]) for key in a)
        if isinstance(a, Dist):
            raise LanguageError("distributions cannot be compared")
        return equal_numbers(a, b) if is_number(a) and is_number(b) else a == b

    return equal_numbers(a, b) if is_number(a) and is_number(b) else compare(convert(a), convert(b))


def negation(value: Any) -> Any:
    return Operation("not", lambda x: (x == 0) * 1.0, value) if isinstance(value, Term) else not is_true(value)


define("+", lambda first=0, *rest: reduce(add, rest, first) if rest else number(first))
define("*", lambda first=1, *rest: reduce(multiply, rest, first) if rest else number(first))
define("-", lambda first, *rest: reduce(subtract, rest, first) if rest else subtract(0, first))
define("/", lambda first, *rest: reduce(divide, rest, first) if rest else divide(1, first))
define("min", lambda first, *rest: reduce(minimum, rest, number(first)))
define("max", lambda first, *rest: reduce(maximum, rest, number(first)))
define("pow", lambda base, exponent: power(base, exponent))
define("mod", lambda dividend, divisor: modulo(dividend, divisor))
define("inc", lambda x: add(x, 1))
define("dec", lambda x: subtract(x, 1))
define("sum", lambda numbers: reduce(add, elements_of(numbers), 0))
for _name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "floor", "ceil"):
    _unary(_name, getattr(math, _name), _name)
_unary("abs", abs, "abs")
_comparison("<", arithmetic("<", operator.lt, "less"))
_comparison(">", arithmetic(">", operator.gt, "greater"))
_comparison("<=", arithmetic("<=", operator.le, "less_equal"))
_comparison(">=", arithmetic(">=", operator.ge, "greater_equal"))
_comparison("=", equal)
define("not=", lambda a, b: negation(equal(a, b)))
define("not", negation)


def _no_clause(value: Any) -> None:
    raise LanguageError(f"case has no clause for {show(value)}")


#: What a `case` with no default calls last.
NO_CLAUSE = Primitive("case", _no_clause)


# Vectors, lists and maps.


def _index(elements: Any, index: Any) -> int:
    length, position = len(sequence(elements)), whole_number(index)
    if not 0 <= position < length:
        raise LanguageError(f"there is no element {position} in {show(elements)}, whose length is {length}")
    return position


def _key(key: Any) -> Any:
    if not (key is None or type(key) in NUMBER_TYPES or isinstance(key, str | Symbol)):
        if is_tensor(key):
            return key.item()
        raise expected("a key (a string, a symbol or a fixed number)", key)
    return key


def _map(value: Any) -> dict[Any, Any]:
    if not isinstance(value, dict):
        raise expected("a map", value)
    return value


def _count(collection: Any) -> int:
    return len(collection if isinstance(collection, dict) else sequence(collection))


def hash_map(*keys_and_values: Any) -> dict[Any, Any]:
    if len(keys_and_values) % 2:
        raise LanguageError("a map needs a value for each key")
    return dict(zip(map(_key, keys_and_values[::2]), keys_and_values[1::2], strict=True))


def get(collection: Any, key: Any) -> Any:
    """An element of a sequence, or the value under a key of a map, which is nil if there is none."""
    if type(key) is int and type(collection) is Vector and 0 <= key < collection.length:
        return collection[key]
    return collection.get(_key(key)) if isinstance(collection, dict) else collection[_index(collection, key)]


def _replace(collection: Any, key: Any, *values: Any) -> Any:
    """A collection with one value, or with none, in place of what it has under the key."""
    if isinstance(collection, dict):
        work_on(len(collection) + len(values))
        key = _key(key)
        return collection | {key: values[0]} if values else {k: v for k, v in collection.items() if k != key}
    position, elements = _index(collection, key), list(collection)
    return type(collection)([*elements[:position], *values, *elements[position + 1 :]])


def _conj(elements: Any, element: Any) -> Vector:
    """Add an element where Clojure does: at the front of a list, and at the end of a vector."""
    return elements.prepended(element) if isinstance(elements, List) else sequence(elements).appended(element)


def _concat(*sequences: Any) -> Vector:
    work_on(sum(len(sequence(part)) for part in sequences))
    return Vector(element for part in sequences for element in part)


def _range(first: Any, second: Any = None, step: Any = 1) -> Vector:
    start, stop = (0, first) if second is None else (first, second)
    if whole_number(step) == 0:
        raise LanguageError("the step of a range cannot be 0")
    return Vector(range(whole_number(start), whole_number(stop), whole_number(step))[: MOST_ELEMENTS + 1])


def _times(count: Any) -> int:
    """Check the number of times that a loop is to run."""
    if whole_number(count) < 0:
        raise expected("a count", count)
    return whole_number(count)


def _text(*values: Any) -> str:
    """The values written one after another, with no quotes around those that are strings."""

    def require_known(atom: Any) -> None:
        if isinstance(atom, Term | Dist):
            raise expected("a value that can be written out", atom)

    convert(Vector(values), require_known, lambda whole, parts: None)
    text = ""
    for value in values:
        text += value if isinstance(value, str) else show(value, MOST_ELEMENTS + 1)
        work_on(len(text))
    return text


define("vector", lambda *elements: Vector(elements))
define("list", lambda *elements: List(elements))
define("hash-map", hash_map)
define("range", _range)
define("repeat", lambda times, element: Vector([element] * work_on(_times(times))))
define("times", _times)
define("count", _count)
define("empty?", lambda collection: _count(collection) == 0)
define("get", get)
define("nth", get)
define("first", lambda elements: get(sequence(elements), 0))
define("second", lambda elements: get(sequence(elements), 1))
define("last", lambda elements: get(elements, max(0, len(sequence(elements)) - 1)))
define("rest", lambda elements: sequence(elements).rest())
define("append", lambda elements, element: sequence(elements).appended(element))
define("prepend", lambda elements, element: sequence(elements).prepended(element))
define("conj", _conj)
define("concat", _concat)
define("reverse", lambda elements: type(sequence(elements))(reversed(tuple(elements))))
define("put", lambda collection, key, value: _replace(collection, key, value))
define("remove", lambda collection, key: _replace(collection, key))
define("contains?", lambda collection, key: _key(key) in _map(collection))
define("keys", lambda collection: Vector(_map(collection)))
define("vals", lambda collection: Vector(_map(collection).values()))
define("nil?", lambda value: value is None)
define("str", _text)


# Matrices, which are vectors of rows.


def _rows(matrix: Any) -> list[list[Any]]:
    lengths = {len(sequence(row)) for row in sequence(matrix)}
    if len(lengths) != 1 or 0 in lengths:
        raise expected("a matrix (a vector of rows of one length)", matrix)
    work_on(len(matrix) * lengths.pop())
    return list(map(list, matrix))


def _matrix(rows: Any) -> Vector:
    return Vector(map(Vector, rows))


def _mismatch(a: list[list[Any]], b: list[list[Any]]) -> LanguageError:
    return LanguageError(f"matrices of {len(a)} by {len(a[0])} and of {len(b)} by {len(b[0])} do not fit")


def _matrix_sum(left: Any, right: Any) -> Vector:
    a, b = _rows(left), _rows(right)
    if (len(a), len(a[0])) != (len(b), len(b[0])):
        raise _mismatch(a, b)
    return _matrix(map(partial(map, add), a, b))


def _matrix_product(left: Any, right: Any) -> Vector:
    a, b = _rows(left), _rows(right)
    if len(a[0]) != len(b):
        raise _mismatch(a, b)
    work_on(len(a) * len(b) * len(b[0]))
    columns = list(zip(*b, strict=True))
    return _matrix([reduce(add, map(multiply, row, column)) for column in columns] for row in a)


def _tiled(matrix: Any, down: Any, across: Any) -> Vector:
    rows, down, across = _rows(matrix), whole_number(down), whole_number(across)
    if min(down, across) < 1:
        raise LanguageError("mat-repmat makes at least one copy in each direction")
    work_on(len(rows) * len(rows[0]) * down * across)
    return _matrix([row * across for row in rows] * down)


define("mat-add", _matrix_sum)
define("mat-mul", _matrix_product)
define("mat-repmat", _tiled)
define("mat-transpose", lambda matrix: _matrix(zip(*_rows(matrix), strict=True)))
define("mat-tanh", lambda matrix: _matrix(map(PRIMITIVES["tanh"].function, row) for row in _rows(matrix)))
