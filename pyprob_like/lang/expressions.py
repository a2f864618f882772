"""The core language, to which every program is desugared. Both the evaluator and the graph compiler take it.

    e ::= constant | variable | (if e e e) | (let [v e ...] e) | (fn [v ...] e) | (e e ...)
        | (sample e) | (observe e e) | (factor e)

An environment is a tuple with the values of the variables in scope, outermost first. So a variable is an index.
"""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

from pyprob_like.lang.errors import Place
from pyprob_like.lang.values import Function

Environment: TypeAlias = tuple[Any, ...]


@dataclass
class Constant:
    """A value that is known without running the program. Primitives and the functions of `defn` are constants too."""

    value: Any


@dataclass
class Variable:
    """The value at an index of the environment."""

    index: int


@dataclass
class If:
    """Evaluates its test, and then one of its two branches."""

    test: "Expression"
    then: "Expression"
    otherwise: "Expression"
    place: Place


@dataclass
class Let:
    """Evaluates its `steps` in order, and then its body. A step that `binds` adds its value to the environment."""

    steps: list["Expression"]
    binds: list[bool]
    body: "Expression"


@dataclass(eq=False)
class Fn:
    """A function. Its body is filled in after it is made, so that the body can refer to it."""

    name: str
    arity: int
    body: "Expression" = field(default_factory=lambda: Constant(None))
    #: The body in continuation-passing style, once the function has been called.
    code: Any = None


@dataclass
class Call:
    """Evaluates its function and its arguments from left to right, and applies the one to the others."""

    function: "Expression"
    arguments: list["Expression"]
    #: What the call adds to an address, such as "step", or "step#2" for the second call of `step` in the text.
    label: str
    place: Place


@dataclass
class Statement:
    """A `sample`, an `observe` or a `factor`: a point at which an execution pauses."""

    kind: str
    arguments: list["Expression"]
    #: The name under which results hold it and data are given for it.
    name: str | None
    #: The end of its address. It is empty if the program wrote a name, which is then the whole address.
    label: str
    place: Place


Expression: TypeAlias = Constant | Variable | If | Let | Fn | Call | Statement


class Closure(Function):
    """The value of a `fn`: the function, with the environment in which it was made."""

    def __init__(self, fn: Fn, environment: Environment = ()) -> None:
        self.fn, self.environment, self.name = fn, environment, fn.name
        self.fewest = self.most = fn.arity
