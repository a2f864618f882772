"""The reader, which turns text into forms: atoms, and brackets with more forms between them.

It knows nothing of what a form means. Each form keeps its place in the text, so that every later error can give it.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from pyprob_like.lang.errors import DEEPEST_NESTING, LONGEST_SOURCE, LanguageError, LimitError, Place
from pyprob_like.lang.values import Symbol, shortened

_TOKEN = re.compile(
    r"""(?P<blank>   [\s,]+ | ;[^\n]* | (?<=\))\.\s*\Z )  # The book ends some programs with a full stop.
      | (?P<opening> [(\[{] | ' )
      | (?P<closing> [)\]}] )
      | (?P<string>  " (?: [^"\\] | \\. )*+ " )
      | (?P<word>    [^\s,;"()\[\]{}]+ )
      | (?P<unclosed_string> " )""",
    re.VERBOSE | re.DOTALL,
)
_INTEGER = re.compile(r"[+-]?[0-9]{1,15}")
_REAL = re.compile(r"[+-]?([0-9]++\.?[0-9]*+|\.[0-9]+)([eE][+-]?[0-9]+)?")
_NAME = re.compile(r"(?![+-]?\d)[\w+\-*/<>=!?][\w+\-*/<>=!?.']*")
_WORDS = {"true": True, "false": False, "nil": None}
_ESCAPES = {"n": "\n", "t": "\t", '"': '"', "\\": "\\"}
_CLOSING = {"(": ")", "[": "]", "{": "}"}


class Form(NamedTuple):
    """An atom, or with a `bracket`, the list of the forms that follow that opening bracket."""

    content: Any
    place: Place
    bracket: str = ""


def read(source: str) -> list[Form]:
    """Read all forms of a text.

    Example:
        >>> from pyprob_like.lang.reader import read
        >>> (form,) = read("(normal mu 1.5)  ; a comment")
        >>> [(part.content, part.place.column) for part in form.content]
        [(Symbol(name='normal'), 2), (Symbol(name='mu'), 9), (1.5, 12)]
    """
    if len(source) > LONGEST_SOURCE:
        raise LimitError(f"a program has at most {LONGEST_SOURCE:,} characters")
    # The forms that have been opened and not yet closed. The first stands for the whole text.
    unclosed = [Form([], Place(1, 1))]
    for kind, text, place in _tokens(source):
        if kind == "opening":
            if len(unclosed) > DEEPEST_NESTING:
                raise LimitError(f"forms are nested more than {DEEPEST_NESTING} deep", place)
            unclosed.append(Form([], place, text))
            continue
        form = _close(unclosed, text, place) if kind == "closing" else Form(_atom(kind, text, place), place)
        while unclosed[-1].bracket == "'":  # 'x is short for (quote x).
            place = unclosed.pop().place
            form = Form([Form(Symbol("quote"), place), form], place, "(")
        unclosed[-1].content.append(form)
    _, place, bracket = unclosed[-1]
    if bracket:
        raise LanguageError("nothing follows this '" if bracket == "'" else f"this {bracket} is never closed", place)
    return unclosed[0].content


def _tokens(source: str) -> Iterator[tuple[str, str, Place]]:
    """Yield the kind, the text and the place of each token, without blanks and comments."""
    line, line_start = 1, 0
    for token in _TOKEN.finditer(source):
        if token.lastgroup != "blank":
            yield str(token.lastgroup), token[0], Place(line, token.start() - line_start + 1)
        if "\n" in token[0]:
            line, line_start = line + token[0].count("\n"), token.start() + token[0].rindex("\n") + 1


def _close(unclosed: list[Form], closing: str, place: Place) -> Form:
    """Take the innermost form off `unclosed`, if this bracket closes it."""
    form = unclosed.pop()
    if not form.bracket:
        raise LanguageError(f"this {closing} closes nothing", place)
    if _CLOSING.get(form.bracket) != closing:
        raise LanguageError(f"this {closing} cannot close the {form.bracket} at {form.place}", place)
    return form


def _atom(kind: str, text: str, place: Place) -> Any:
    """The number, string, boolean, nil or symbol that a token spells. A keyword such as :mu is the string "mu"."""
    if kind == "unclosed_string":
        raise LanguageError("this string is never closed", place)
    if kind == "string":
        try:
            return re.sub(r"\\(.)", lambda escape: _ESCAPES[escape[1]], text[1:-1], flags=re.DOTALL)
        except KeyError as error:
            raise LanguageError(f"in a string, a backslash cannot be followed by {error}", place) from None
    if text in _WORDS:
        return _WORDS[text]
    if _REAL.fullmatch(text):
        return int(text) if _INTEGER.fullmatch(text) else float(text)
    if _NAME.fullmatch(text.removeprefix(":")):
        return text[1:] if text.startswith(":") else Symbol(text)
    raise LanguageError(f"{shortened(text)!r} is neither a number nor a name", place)
