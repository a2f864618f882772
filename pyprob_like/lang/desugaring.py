"""Desugaring, which turns forms into expressions of the core language, and finds what each name refers to.

The forms of the core have a method each. Every other special form is *sugar*: a rule that rewrites it into simpler
forms. Functions such as `map` and `reduce` are written in the language itself, in the prelude.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

from pyprob_like.lang.distributions import DISTRIBUTIONS
from pyprob_like.lang.errors import (
    DEEPEST_NESTING,
    MOST_STEPS,
    MOST_VARIABLES,
    LanguageError,
    LimitError,
    Place,
    allowance,
    take_steps,
)
from pyprob_like.lang.expressions import Call, Closure, Constant, Expression, Fn, If, Let, Statement, Variable
from pyprob_like.lang.primitives import NO_CLAUSE, PRIMITIVES, expected, hash_map
from pyprob_like.lang.reader import Form, read
from pyprob_like.lang.values import Dist, Function, List, Primitive, Symbol, Term, Vector, convert, shortened
from pyprob_like.text import suggest
from pyprob_like.traces import FACTOR, OBSERVE, SAMPLE

#: The names of the variables in an environment, outermost first.
Scope: TypeAlias = tuple[str, ...]

_PRELUDE = """
(defn fold-range [i n value f]
  (if (< i n) (fold-range (+ i 1) n (f i value) f) value))

(defn tabulate [n f]
  (fold-range 0 (times n) [] (fn [i results] (append results (f i)))))

(defn repeatedly [n f]
  (tabulate n (fn [_] (f))))

(defn reduce [f value xs]
  (fold-range 0 (count xs) value (fn [i value] (f value (get xs i)))))

(defn map [f xs]
  (tabulate (count xs) (fn [i] (f (get xs i)))))

(defn filter [keep? xs]
  (reduce (fn [kept x] (if (keep? x) (append kept x) kept)) [] xs))
"""

_COLLECTING_LOOPS = ("tabulate", "repeatedly", "map")

#: How each special form is written, and the fewest and the most parts that follow its name.
_SYNTAX: dict[str, tuple[str, int, int | None]] = {
    "defn": ("(defn name [parameters] body), before the program's expression", 3, None),
    "fn": ("(fn [parameters] body)", 2, None),
    "let": ("(let [name value ...] body)", 2, None),
    "if": ("(if test then else)", 2, 3),
    "quote": ("(quote form)", 1, 1),
    "eval": ("(eval code)", 1, 1),
    SAMPLE: ('(sample distribution) or (sample "name" distribution)', 1, 2),
    OBSERVE: (
        '(observe distribution value), (observe "name" distribution value) or (observe "name" distribution)',
        2,
        3,
    ),
    FACTOR: ("(factor log-weight)", 1, 1),
    "do": ("(do body ...)", 1, None),
    "when": ("(when test body)", 2, None),
    "and": ("(and test ...)", 1, None),
    "or": ("(or test ...)", 1, None),
    "cond": ("(cond test result ...)", 2, None),
    "case": ("(case value constant result ... default)", 3, None),
    "foreach": ("(foreach count [name sequence ...] body)", 3, None),
    "loop": ("(loop count initial-value function arguments ...)", 3, None),
}


def desugar(forms: Sequence[Form]) -> Expression:
    """Turn a program, which is some `defn`s and then one expression, into one expression of the core language."""
    allowance.steps = MOST_STEPS
    definitions = [form for form in forms if _head(form) == "defn"]
    others = [form for form in forms if _head(form) != "defn"]
    if len(others) > 1:
        raise LanguageError("a program has one expression besides its defns, and this is a second", others[1].place)
    if not others:
        raise LanguageError("the program needs an expression to evaluate", forms[-1].place if forms else Place(1, 1))
    desugarer = Desugarer({}, _output_names(forms))
    for form in definitions:
        name = _variable(_parts(form)[0])
        if name in desugarer.functions:
            raise LanguageError(f"{name} is defined twice", form.place)
        desugarer.functions[name] = Closure(Fn(name, len(_bracketed(form.content[2], form))))
    for form in definitions:
        desugarer.fill_in(desugarer.functions[form.content[1].content.name].fn, form, ())
    return desugarer.expression(others[0], ())


class Desugarer:
    """Desugars the forms of one program, or of one call of `eval`.

    Args:
        functions: The program's `defn`s, by name.
        output_names: The names of the program's `observe`s. A draw that took one from a variable would get its data.
    """

    def __init__(self, functions: dict[str, Closure], output_names: frozenset[str]) -> None:
        self.functions, self._output_names = functions, output_names
        self._labels: Counter[str] = Counter()
        self._depth = 0

    def expression(self, form: Form, scope: Scope, variable: str | None = None) -> Expression:
        """Desugar a form. If its value is to be bound to a `variable`, a draw that gives that value takes its name."""
        take_steps(1, form.place)
        self._depth += 1
        if self._depth > DEEPEST_NESTING:
            raise LimitError(f"without their sugar, forms are nested more than {DEEPEST_NESTING} deep", form.place)
        if _head(form) == "map" and len(form.content) > 3 and "map" not in (*scope, *self.functions):
            form = _as_form(_map_of_several(*form.content[1:]), form.place)
        while _head(form) in _SUGAR:
            form = _as_form(_SUGAR[_head(form)](form, *_parts(form)), form.place)
        expression = self._core(form, scope, variable)
        self._depth -= 1
        return expression

    def _core(self, form: Form, scope: Scope, variable: str | None) -> Expression:
        content, place, bracket = form
        if not bracket:
            return self._resolve(content.name, scope, place) if isinstance(content, Symbol) else Constant(content)
        if bracket != "(" or not content:
            constructor = PRIMITIVES[{"[": "vector", "{": "hash-map", "(": "list"}[bracket]]
            return self._call([Form(constructor, place), *content], scope, place, variable)
        match _head(form):
            case "if":
                test, then, otherwise = [*_parts(form), Form(None, place)][:3]
                branch = partial(self.expression, scope=scope, variable=variable)
                return If(self.expression(test, scope), branch(then), branch(otherwise), place)
            case "let":
                bindings, *body = _parts(form)
                return self._let(_pairs(_bracketed(bindings, form), form), body, scope, variable)
            case "fn":
                return self.fill_in(Fn("fn", len(_bracketed(_parts(form)[0], form))), form, scope, variable)
            case "quote":
                return Constant(_quoted(*_parts(form)))
            case "eval":
                compiler = Constant(Primitive("eval", lambda code: self._thunk(code, place)))
                thunk = Call(compiler, [self.expression(_parts(form)[0], scope)], "", place)
                return Call(thunk, [], self._label("eval"), place)
            case "sample" | "observe" | "factor":
                return self._statement(form, scope, variable)
            case "defn":
                raise _malformed(form)
        return self._call(content, scope, place, variable)

    def _resolve(self, name: str, scope: Scope, place: Place) -> Expression:
        """What a name refers to: the innermost variable, else a `defn`, else a function of the language."""
        if name in scope:
            return Variable(len(scope) - 1 - scope[::-1].index(name))
        if function := self.functions.get(name) or PRIMITIVES.get(name) or DISTRIBUTIONS.get(name):
            return Constant(function)
        if name in _PRELUDE_FORMS:
            return Constant(_from_prelude(name, place))
        if name in _SYNTAX:
            raise LanguageError(f"{name} is no function. It is written {_SYNTAX[name][0]}", place)
        known = [*filter(_is_written, scope), *self.functions, *PRIMITIVES, *DISTRIBUTIONS, *_PRELUDE_FORMS, *_SYNTAX]
        raise LanguageError(f"{shortened(name)} is not defined.{suggest(shortened(name), known)}", place)

    def _let(self, pairs: list[tuple[Form, Form]], body: list[Form], scope: Scope, variable: str | None) -> Expression:
        steps, binds = [], []
        for pattern, value in [*_destructured(pairs), *((None, form) for form in body[:-1])]:
            name = "_" if pattern is None else _variable(pattern)
            steps.append(self.expression(value, scope, name if name != "_" and _is_written(name) else None))
            binds.append(name != "_")
            scope += (name,) * binds[-1]
            if len(scope) > MOST_VARIABLES:
                raise LimitError(f"more than {MOST_VARIABLES:,} variables are in scope", value.place)
        result = self.expression(body[-1], scope, variable)
        return Let(steps, binds, result) if steps else result

    def fill_in(self, fn: Fn, form: Form, scope: Scope, variable: str | None = None) -> Fn:
        """Give a function the body that its `fn` or `defn` has."""
        parameters, *body = form.content[2 if _head(form) == "defn" else 1 :]
        fn.body = self._let([], body, (*scope, *map(_variable, parameters.content)), variable)
        return fn

    def _call(self, parts: list[Form], scope: Scope, place: Place, variable: str | None) -> Expression:
        function = self.expression(parts[0], scope)
        known = function.value if isinstance(function, Constant) else None
        # The elements of a vector, and what a loop collects, are all drawn under the name of the whole.
        is_vector, is_loop = known is PRIMITIVES["vector"], getattr(known, "name", "") in _COLLECTING_LOOPS
        names = [variable if is_vector or (is_loop and _head(part) == "fn") else None for part in parts[1:]]
        arguments = [self.expression(part, scope, name) for part, name in zip(parts[1:], names, strict=True)]
        if isinstance(known, Function):
            try:
                known.require_arguments(len(arguments))
            except LanguageError as error:
                raise error.at(place) from None
        if isinstance(known, Primitive):
            constants = [argument.value for argument in arguments if isinstance(argument, Constant)]
            if len(constants) == len(arguments):
                with suppress(LanguageError):  # It is an error only if an execution comes here.
                    return Constant(known.function(*constants))
            return Call(function, arguments, "", place)
        callee = parts[0].content
        is_named = isinstance(callee, Symbol) and _is_written(callee.name)
        return Call(function, arguments, self._label(callee.name) if is_named else "", place)

    def _statement(self, form: Form, scope: Scope, variable: str | None) -> Statement:
        kind, written, parts = _head(form), _written_name(form), _parts(form)
        parts = parts if written is None else parts[1:]
        if kind == OBSERVE and len(parts) == 1:
            parts = [*parts, Form(None, form.place)]
        if len(parts) != (2 if kind == OBSERVE else 1) or written == "":
            raise _malformed(form)
        arguments = [self.expression(part, scope) for part in parts]
        if written:
            return Statement(kind, arguments, written, "", form.place)
        name = variable if kind == SAMPLE and variable not in self._output_names else None
        return Statement(kind, arguments, name, self._label(name or kind), form.place)

    def _label(self, word: str) -> str:
        """The word itself for its first use in the text, and then "word#2", "word#3" and so on."""
        word = word.replace("/", ":")
        self._labels[word] += 1
        return word if self._labels[word] == 1 else f"{word}#{self._labels[word]}"

    def _thunk(self, code: Any, place: Place) -> Closure:
        """A function with no parameters whose body is this code. It sees the program's `defn`s, and no variable."""

        def atom(value: Any) -> Form:
            if isinstance(value, Term | Dist):
                raise expected("code", value)
            return Form(value, place)

        def collection(whole: Any, forms: list[Form]) -> Form:
            return Form(forms, place, "(" if isinstance(whole, List) else "{" if isinstance(whole, dict) else "[")

        body = Desugarer(self.functions, self._output_names).expression(convert(code, atom, collection), ())
        return Closure(Fn("eval", 0, body))


class _PreludeDesugarer(Desugarer):
    """Desugars a function of the prelude. Its calls are left out of addresses."""

    def _label(self, word: str) -> str:
        return ""


def _from_prelude(name: str, place: Place) -> Closure:
    """A copy of a function of the prelude in which every form has this place, so that its errors point there."""

    def moved(form: Form) -> Form:
        return Form(list(map(moved, form.content)) if form.bracket else form.content, place, form.bracket)

    form = moved(_PRELUDE_FORMS[name])
    closure = Closure(Fn(name, len(form.content[2].content)))
    _PreludeDesugarer({name: closure}, frozenset()).fill_in(closure.fn, form, ())
    return closure


# Sugar. A rule gets a form and its parts, and gives a template: tuples are calls, lists are vectors, and strings are
# symbols. A symbol with a space in it is fresh, since no program can write one.


def _and(form: Form, test: Form, *rest: Form) -> Any:
    return ("let", [" test", test], ("if", " test", ("and", *rest), " test")) if rest else test


def _or(form: Form, test: Form, *rest: Form) -> Any:
    return ("let", [" test", test], ("if", " test", " test", ("or", *rest))) if rest else test


def _cond(form: Form, *clauses: Form) -> Any:
    test, result = _pairs(clauses, form)[0]
    return ("if", test, result, ("cond", *clauses[2:]) if clauses[2:] else None)


def _case(form: Form, value: Form, *clauses: Form) -> Any:
    default = clauses[-1] if len(clauses) % 2 else (NO_CLAUSE, " value")
    pairs = zip(clauses[::2], clauses[1::2], strict=False)
    tests = [part for key, result in pairs for part in ((PRIMITIVES["="], " value", ("quote", key)), result)]
    return ("let", [" value", value], ("cond", *tests, True, default))


def _foreach(form: Form, count: Form, bindings: Form, *body: Form) -> Any:
    sequences, elements = list[Any](), list[Any]()
    for number, (pattern, sequence) in enumerate(_pairs(_bracketed(bindings, form), form)):
        sequences += [f" sequence {number}", sequence]
        elements += [pattern, (PRIMITIVES["get"], f" sequence {number}", " index")]
    step = ("fn", [" index"], ("let", elements, *body))
    return ("let", [" count", count, *sequences], (_from_prelude("tabulate", form.place), " count", step))


def _loop(form: Form, count: Form, initial: Form, function: Form, *arguments: Form) -> Any:
    names = [f" argument {number}" for number in range(len(arguments))]
    bindings = _interleaved(names, arguments)
    step = ("fn", [" index", " value"], (function, " index", " value", *names))
    fold = (_from_prelude("fold-range", form.place), 0, " count", " initial", step)
    return ("let", [" count", (PRIMITIVES["times"], count), " initial", initial, *bindings], fold)


def _map_of_several(function: Form, *sequences: Form) -> Any:
    names = [f" element {number}" for number in range(len(sequences))]
    shortest = (PRIMITIVES["min"], *((PRIMITIVES["count"], name) for name in names))
    each = ("foreach", shortest, _interleaved(names, names), (" function", *names))
    return ("let", [" function", function, *_interleaved(names, sequences)], each)


def _interleaved(names: Sequence[str], values: Sequence[Any]) -> list[Any]:
    return [part for pair in zip(names, values, strict=True) for part in pair]


_SUGAR: dict[str, Callable[..., Any]] = {
    "do": lambda form, *body: ("let", [], *body),
    "when": lambda form, test, *body: ("if", test, ("do", *body)),
    "and": _and,
    "or": _or,
    "cond": _cond,
    "case": _case,
    "foreach": _foreach,
    "loop": _loop,
}


def _destructured(pairs: list[tuple[Form, Form]], depth: int = 0) -> list[tuple[Form, Form]]:
    """Rewrite each binding `[a b] value` as bindings of a and b to the elements of the value."""
    plain = []
    for pattern, value in pairs:
        if pattern.bracket == "[":
            whole, get = _as_form(f" whole {depth}", pattern.place), PRIMITIVES["get"]
            elements = [(part, _as_form((get, whole, i), part.place)) for i, part in enumerate(pattern.content)]
            plain += [(whole, value), *_destructured(elements, depth + 1)]
        else:
            plain.append((pattern, value))
    return plain


def _as_form(template: Any, place: Place) -> Form:
    if isinstance(template, Form):
        return template
    if isinstance(template, tuple | list):
        return Form([_as_form(part, place) for part in template], place, "[" if isinstance(template, list) else "(")
    return Form(Symbol(template) if isinstance(template, str) else template, place)


# Taking forms apart.


def _head(form: Form) -> str:
    """The name that a form in round brackets begins with, or else the empty string."""
    is_named = form.bracket == "(" and form.content and isinstance(form.content[0].content, Symbol)
    return form.content[0].content.name if is_named else ""


def _parts(form: Form) -> list[Form]:
    """What follows the name of a special form, if that is as much as it takes."""
    _, fewest, most = _SYNTAX[_head(form)]
    parts: list[Form] = form.content[1:]
    if not fewest <= len(parts) <= (most or len(parts)):
        raise _malformed(form)
    return parts


def _malformed(form: Form) -> LanguageError:
    return LanguageError(f"{_head(form)} is written {_SYNTAX[_head(form)][0]}", form.place)


def _bracketed(part: Form, form: Form) -> list[Form]:
    if part.bracket != "[":
        raise _malformed(form)
    return list(part.content)


def _pairs(parts: Sequence[Form], form: Form) -> list[tuple[Form, Form]]:
    if len(parts) % 2:
        raise LanguageError(f"{_head(form)} takes pairs, and its last has no second half", parts[-1].place)
    return list(zip(parts[::2], parts[1::2], strict=True))


def _variable(form: Form) -> str:
    """The name that a form binds."""
    if not isinstance(form.content, Symbol):
        raise expected("a name", _quoted(form)).at(form.place)
    if form.content.name in _SYNTAX:
        raise LanguageError(f"{form.content.name} is a special form, so nothing else can have its name", form.place)
    return form.content.name


def _is_written(name: str) -> bool:
    """Whether a name comes from the text of the program, and not from a rule for sugar."""
    return not name.startswith(" ")


def _written_name(form: Form) -> str | None:
    """The name that a `sample` or an `observe` has as its first part, as a string or a symbol, if it has one."""
    kind = _head(form)
    if kind not in (SAMPLE, OBSERVE) or len(form.content) < 3:
        return None
    first, has_room = form.content[1].content, len(form.content) == (3 if kind == SAMPLE else 4)
    return first if isinstance(first, str) else first.name if isinstance(first, Symbol) and has_room else None


def _output_names(forms: Sequence[Form]) -> frozenset[str]:
    """The names that any `observe` among these forms, or inside them, is given."""
    inner = [_output_names(form.content) for form in forms if form.bracket]
    return frozenset(filter(None, (_written_name(form) for form in forms if _head(form) == OBSERVE))).union(*inner)


def _quoted(form: Form) -> Any:
    """A form as a value."""
    if not form.bracket:
        return form.content
    elements = list(map(_quoted, form.content))
    try:
        return hash_map(*elements) if form.bracket == "{" else (List if form.bracket == "(" else Vector)(elements)
    except LanguageError as error:
        raise error.at(form.place) from None


_PRELUDE_FORMS = {form.content[1].content.name: form for form in read(_PRELUDE)}
