"""The values of the language. None of them ever changes, so the forks of an execution can share them all.

Numbers, booleans and strings are Python's own, nil is None, and a map is a dict that is copied to be changed. The rest
are here. So are terms, which stand in for the numbers that depend on random variables while a graph is compiled.
"""

import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, count, islice
from typing import Any, NamedTuple, Self

from pyprob_like.arrays import is_tensor
from pyprob_like.distributions import Distribution
from pyprob_like.lang.errors import DEEPEST_NESTING, LanguageError, LimitError, require_size, take_steps, work_on
from pyprob_like.text import printable

NUMBER_TYPES = frozenset((int, float, bool))
#: The outcomes of a distribution over booleans.
BOOLEANS = (False, True)
_BLOCK_SIZE = 64


@dataclass(frozen=True)
class Symbol:
    """A name in a program, or in code that a program has quoted."""

    name: str


class Vector:
    """A sequence, kept as full blocks of one size and a tail, of which the first few elements may be skipped.

    A change at either end copies one block and shares the others, so recursion over a long vector is not quadratic.
    """

    __slots__ = ("_blocks", "_skipped", "_tail", "length")

    def __init__(self, elements: Iterable[Any] = (), blocks: tuple[Any, ...] = (), skipped: int = 0) -> None:
        tail = tuple(elements)
        if full := len(tail) // _BLOCK_SIZE * _BLOCK_SIZE:
            blocks += tuple(tail[start : start + _BLOCK_SIZE] for start in range(0, work_on(full), _BLOCK_SIZE))
        self._blocks, self._tail, self._skipped = blocks, tail[full:], skipped
        self.length = require_size(len(blocks) * _BLOCK_SIZE + len(self._tail) - skipped)

    def appended(self, element: Any) -> Self:
        return type(self)((*self._tail, element), self._blocks, self._skipped)

    def prepended(self, element: Any) -> Self:
        if not self._blocks:
            return type(self)((element, *self))
        first, others = (self._blocks[0], self._blocks[1:]) if self._skipped else ((None,) * _BLOCK_SIZE, self._blocks)
        position = (self._skipped - 1) % _BLOCK_SIZE
        return type(self)(self._tail, ((*first[:position], element, *first[position + 1 :]), *others), position)

    def rest(self) -> Self:
        if not self._blocks:
            return type(self)(self._tail[1:])
        dropped, skipped = divmod(self._skipped + 1, _BLOCK_SIZE)
        return type(self)(self._tail, self._blocks[dropped:], skipped)

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Any:
        if not self._blocks:
            return self._tail[index]
        block, offset = divmod(index + self._skipped, _BLOCK_SIZE)
        return (self._blocks[block] if block < len(self._blocks) else self._tail)[offset]

    def __iter__(self) -> Iterator[Any]:
        return islice(chain(*self._blocks, self._tail), self._skipped, None) if self._blocks else iter(self._tail)


class List(Vector):
    """A sequence in round brackets. It differs from a vector in that `eval` takes it for a call."""

    __slots__ = ()


class Function:
    """What can be called: a primitive or a closure. It takes from `fewest` to `most` arguments."""

    name: str
    fewest: int
    most: float

    def require_arguments(self, number: int) -> None:
        if not self.fewest <= number <= self.most:
            wanted = f"{self.fewest} {'or more' if self.most == math.inf else f'to {self.most}'}"
            wanted = str(self.fewest) if self.fewest == self.most else wanted
            raise LanguageError(f"{self.name} takes {wanted} argument{'s' * (wanted != '1')}, and is given {number}")


class Primitive(Function):
    """A function of the language that is written in Python. It has no effects, and calls no closure."""

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        parameters = inspect.signature(function).parameters.values()
        fixed = [parameter for parameter in parameters if parameter.kind != parameter.VAR_POSITIONAL]
        self.name, self.function = name, function
        self.fewest = sum(parameter.default is parameter.empty for parameter in fixed)
        self.most = len(fixed) if len(fixed) == len(parameters) else math.inf


class Dist(NamedTuple):
    """A distribution: one of the package's families, with a number or a list of numbers for each parameter."""

    name: str
    family: type[Distribution]
    parameters: tuple[Any, ...]
    #: If given, the family draws an index into these, and the program gets the outcome at that index.
    outcomes: Any = None


class Term:
    """A number that depends on random variables. Terms are numbered as they are made, so each follows its arguments."""

    _serials = count()

    def __init__(self, name: str, arguments: tuple[Any, ...] = ()) -> None:
        self.name, self.arguments, self.serial = name, arguments, next(self._serials)


class RandomVariable(Term):
    """The term for the value of a draw."""


class Operation(Term):
    """The term for a function of terms and constants. The function takes arrays, with an element for each chain."""

    def __init__(self, name: str, function: Callable[..., Any], *arguments: Any) -> None:
        take_steps(1)
        super().__init__(name, arguments)
        self.function = function


class Choice(NamedTuple):
    """In a graph, `options[selector]` for options that make no one term, such as distributions of two families."""

    selector: Term
    options: Sequence[Any]


def is_true(value: Any) -> bool:
    """Whether a value passes a test. Only false, nil and zero fail, so a draw from `bernoulli` can be tested too."""
    return value not in (False, None)


def is_number(value: Any) -> bool:
    """Whether a value is a number or a boolean, or stands for one: a term in a graph, or a tensor under gradients."""
    return type(value) in NUMBER_TYPES or isinstance(value, Term) or is_tensor(value)


def _list_or_dict(whole: Any, parts: list[Any]) -> Any:
    return dict(zip(parts[::2], parts[1::2], strict=True)) if isinstance(whole, dict) else parts


def convert(
    value: Any,
    atom: Callable[[Any], Any] = lambda atom: atom,
    collection: Callable[[Any, list[Any]], Any] = _list_or_dict,
) -> Any:
    """Rebuild a value from the bottom up, with `atom(value)` and `collection(value, its converted elements)`.

    A map's elements are its keys and values in turn. Values share their parts, so a few steps can make one that is far
    too large to visit. It is refused.
    """
    visited = count()

    def visit(part: Any, depth: int) -> Any:
        require_size(next(visited))
        take_steps(1)
        if isinstance(part, Choice):
            raise LanguageError(f"the kind of this value depends on a draw: {show(part)}")
        if not isinstance(part, Vector | dict):
            return atom(part)
        if depth == DEEPEST_NESTING:
            raise LimitError(f"a value is nested more than {DEEPEST_NESTING} deep")
        return collection(part, [visit(element, depth + 1) for element in _elements(part)])

    return visit(value, 0)


def to_python(value: Any) -> Any:
    """A program's result as lists, dicts, numbers and text, which can be stacked into arrays and saved."""
    return convert(value, lambda atom: atom if atom is None or isinstance(atom, str) or is_number(atom) else show(atom))


def show(value: Any, longest: int = 60) -> str:
    """Write a value or a term as a program would, in at most so many characters."""
    return printable(shortened("".join(islice(_pieces(value), longest + 1)), longest))


def shortened(text: str, longest: int = 60) -> str:
    return text if len(text) <= longest else f"{text[: longest - 3]}..."


def _pieces(value: Any) -> Iterator[str]:
    """Yield the text of a value piece by piece, so that the start of a huge one costs little."""
    match value:
        case None | bool():
            yield "nil" if value is None else str(value).lower()
        case str():
            yield f'"{value}"'
        case Operation():
            yield from _bracketed("()", [Symbol(value.name), *value.arguments])
        case Dist():
            parameters = [value.outcomes] if isinstance(value.outcomes, Vector) else value.parameters
            parameters = parameters[:2] if value.name == "beta" else parameters  # Its family has bounds as well.
            yield from _bracketed("()", [Symbol(value.name), *parameters])
        case Choice():
            yield from _bracketed("()", [Symbol("select"), value.selector, *value.options])
        case Symbol() | Function() | RandomVariable():
            yield value.name
        case Vector() | list() | dict():
            brackets = "()" if isinstance(value, List) else "{}" if isinstance(value, dict) else "[]"
            yield from _bracketed(brackets, _elements(value))
        case _:
            yield str(value)


def _bracketed(brackets: str, elements: Iterable[Any]) -> Iterator[str]:
    yield brackets[0]
    for position, element in enumerate(elements):
        if position:
            yield " "
        yield from _pieces(element)
    yield brackets[1]


def _elements(collection: Any) -> Iterable[Any]:
    return chain.from_iterable(collection.items()) if isinstance(collection, dict) else collection
