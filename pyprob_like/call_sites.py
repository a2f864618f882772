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
#: The cache of prefixes is emptied at this size, for programs that keep compiling new code.
_MOST_CACHED = 100_000

#: Where an expression lies in the source: (line, column, end line, end column).
Span = tuple[int, int, int, int]

# The prefix of each (id of a code object, offset of an instruction). The key has the id because hashing a code object
# is slow. The value holds the code, so that its id is not reused.
_prefixes: dict[tuple[int, int], tuple[str, CodeType]] = {}


def call_site(frame: FrameType) -> str:
    """Return the address prefix of the call that `frame` is making, such as "polar/sample#2"."""
    key = (id(frame.f_code), frame.f_lasti)
    cached = _prefixes.get(key)
    if cached is None:
        if len(_prefixes) >= _MOST_CACHED:
            _prefixes.clear()
        cached = _prefixes[key] = (_compute_prefix(frame), frame.f_code)
    return cached[0]


def _compute_prefix(frame: FrameType) -> str:
    """Work out the prefix of the call that `frame` is making from its bytecode, without the cache."""
    here = _span(*next(islice(frame.f_code.co_positions(), frame.f_lasti // 2, None)))
    while frame.f_code.co_name in _INLINED and frame.f_back is not None:
        frame = frame.f_back
    callees = _callees(frame.f_code)
    callee = callees.get(here, "call")
    ordinal = 1 + sum(span < here and name == callee for span, name in callees.items())
    function = ".".join(part for part in frame.f_code.co_qualname.split(".") if part not in (*_INLINED, "<locals>"))
    return f"{function}/{callee}#{ordinal}"


def _callees(code: CodeType) -> dict[Span, str]:
    """Map the span of each call to the name before its parentheses: the longest load that starts where it does."""
    loads: dict[tuple[int, int], list[tuple[tuple[int, int], str]]] = {}
    calls = set()
    start = (0, 0)
    # The second local of a fused instruction, which has no position in the source.
    unplaced: str | None = None
    for instruction in _instructions(code):
        span = _span(*(instruction.positions or ()))
        opname, name = instruction.opname, instruction.argval
        previous_unplaced = unplaced
        unplaced = None
        if "LOAD_FAST" in opname and isinstance(name, tuple):
            # From Python 3.13, two instructions on locals are fused, and only the first keeps its position.
            name, unplaced = name
        elif opname == "PUSH_NULL" and previous_unplaced is not None:
            # This instruction has the position of the function that was loaded before it.
            opname, name = "LOAD_FAST", previous_unplaced
        if opname in _CALLS:
            calls.add(span)
        elif opname.startswith("LOAD_") and isinstance(name, str):
            # An attribute on a line of its own is placed there, while its call may start at the object.
            start = start if opname in _ATTRIBUTES and span[0] > start[0] else span[:2]
            for position in {start, span[:2]}:
                loads.setdefault(position, []).append((span[2:], name))
    return {
        call: max((load for load in loads.get(call[:2], ()) if load[0] < call[2:]), default=(None, "call"))[1]
        for call in calls
    }


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions of a code object, and those of the comprehensions inside it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType) and constant.co_name in _INLINED:
            yield from _instructions(constant)


def _span(line: int | None = 0, end_line: int | None = 0, column: int | None = 0, end_column: int | None = 0) -> Span:
    """Reorder a position from the bytecode so that spans sort by where they start. Unknown parts become 0."""
    return line or 0, column or 0, end_line or 0, end_column or 0
