"""Name a call site by its function, the name it calls, and its ordinal among such calls: `polar/sample#2`.

Ordinals come from the source positions kept in the bytecode. So they need no source file, and do not depend on
line numbers, paths, or the order and number of instructions that a version of Python emits.
"""

import dis
from collections.abc import Iterator
from itertools import islice
from types import CodeType, FrameType

#: Python 3.12 inlines these, so they count as part of the function around them on every version.
_INLINED = ("<listcomp>", "<setcomp>", "<dictcomp>")
_CALLS = ("CALL", "CALL_KW", "CALL_FUNCTION_EX")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")
_MOST_CACHED = 100_000

Span = tuple[int, int, int, int]

# Keyed by id because hashing a code object is slow. The value holds the code, so that its id is not reused.
_prefixes: dict[tuple[int, int], tuple[str, CodeType]] = {}


def call_site(frame: FrameType) -> str:
    """The prefix for the call that `frame` is making."""
    key = (id(frame.f_code), frame.f_lasti)
    found = _prefixes.get(key)
    if found is None:
        if len(_prefixes) >= _MOST_CACHED:
            _prefixes.clear()
        found = _prefixes[key] = (_describe(frame), frame.f_code)
    return found[0]


def _describe(frame: FrameType) -> str:
    here = _span(*next(islice(frame.f_code.co_positions(), frame.f_lasti // 2, None)))
    while frame.f_code.co_name in _INLINED and frame.f_back is not None:
        frame = frame.f_back
    callees = _callees(frame.f_code)
    callee = callees.get(here, "call")
    ordinal = 1 + sum(span < here and name == callee for span, name in callees.items())
    function = ".".join(part for part in frame.f_code.co_qualname.split(".") if part not in (*_INLINED, "<locals>"))
    return f"{function}/{callee}#{ordinal}"


def _callees(code: CodeType) -> dict[Span, str]:
    """The name before the parentheses of each call: the longest load that starts where the call does."""
    loads: dict[tuple[int, int], list[tuple[tuple[int, int], str]]] = {}
    calls, start = set(), (0, 0)
    unplaced: str | None = None
    for instruction in _instructions(code):
        span, name = _span(*(instruction.positions or ())), instruction.argval
        kind, second = instruction.opname, unplaced
        unplaced = None
        if "LOAD_FAST" in kind and isinstance(name, tuple):
            # From Python 3.13, two instructions on locals are fused, and only the first keeps its position.
            name, unplaced = name
        elif kind == "PUSH_NULL" and second is not None:  # It has the position of the function before it.
            kind, name = "LOAD_FAST", second
        if kind in _CALLS:
            calls.add(span)
        elif kind.startswith("LOAD_") and isinstance(name, str):
            # An attribute on a line of its own is placed there, while its call may start at the object.
            start = start if kind in _ATTRIBUTES and span[0] > start[0] else span[:2]
            for place in {start, span[:2]}:
                loads.setdefault(place, []).append((span[2:], name))
    return {
        call: max((load for load in loads.get(call[:2], ()) if load[0] < call[2:]), default=(None, "call"))[1]
        for call in calls
    }


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType) and constant.co_name in _INLINED:
            yield from _instructions(constant)


def _span(line: int | None = 0, end_line: int | None = 0, column: int | None = 0, end_column: int | None = 0) -> Span:
    return line or 0, column or 0, end_line or 0, end_column or 0
