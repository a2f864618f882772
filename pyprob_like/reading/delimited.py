"""Find the table in delimited text, whose delimiter is unknown and whose header may follow lines of other text.

The text is split with every usual delimiter. Rows that hold one of the simulator's names are candidates for the header,
and the candidate that fits the rows below it best decides both the header and the delimiter.
"""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from pyprob_like.errors import ObservationError, warn
from pyprob_like.reading.names import SimulatorNames
from pyprob_like.reading.tables import RawTable, StreamedTable, check_table_size
from pyprob_like.text import listed, suggest

_DELIMITERS = ",;\t| "
_TWO_WHOLE_NUMBERS = re.compile(r"(\d+),\d+")
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
#: The header of a long table is looked for in so many lines.
_HEAD_LINES = 100

#: Each row's place in the file, such as "line 3", and its cells.
Rows = list[tuple[str, list[str]]]


class _HeaderCandidate(NamedTuple):
    """A row that may be the header, under one delimiter. Candidates are ranked by their first three fields."""

    #: Whether no later row is wider than the header.
    fits: bool
    #: How many of the header's cells are names of the simulator, and how many are not empty.
    name_count: int
    title_count: int
    delimiter: str
    header: list[str]
    rows: Rows
    #: How many rows come before the header.
    position: int


def find_table(source: str, text: str, names: SimulatorNames) -> RawTable:
    """Return the table in `text`. `source` names the file in messages.

    The header is a row that holds one of the `names`. A caption above it may hold one too, but is told apart because
    the rows below it are wider.
    """
    # A count of delimiters refuses a table that is too large at once, where splitting it would take a while.
    num_lines = max(1, *map(text.count, "\r\n"))
    check_table_size(source, num_lines, 1 + max(map(text.count, _DELIMITERS.strip(" "))) // num_lines)
    _, _, _, delimiter, header, rows, _ = _find_header(
        source, text, names.title_test(), lambda titles: names.no_match_error(source, titles)
    )
    if len(header) == 1 and delimiter == "," and any(len(cells) > 1 and cells[1] for _, cells in rows):
        rows, delimiter = _rejoin_decimal_commas(source, rows), ";"
    return RawTable(source, header, list(rows), assume_decimal_points=delimiter != ";")


def stream_table(source: str, text: str, is_name: Callable[[str], bool], names: Sequence[str]) -> StreamedTable:
    """Return the table in a long `text`, whose rows are split only as they are read.

    The header is among the first lines, and has a cell that `is_name`. If there is none, the error lists the `names`.
    """

    def no_match_error(titles: Sequence[str]) -> ObservationError:
        return ObservationError(
            f"No column of {source} is named {listed(map(repr, names))}.{suggest(names[0], titles)} It begins with "
            f"{listed(f'{title!r:.40}' for title in titles if title)}."
        )

    head = "".join(islice(_lines(text), _HEAD_LINES))
    # Under a wrong delimiter a whole line is one cell, which may be longer than the csv module allows.
    limit = csv.field_size_limit(max(len(head), csv.field_size_limit()))
    try:
        best = _find_header(source, head, lambda cell: not _is_number(cell) and is_name(cell), no_match_error)
    finally:
        csv.field_size_limit(limit)
    rows: Iterator[tuple[int, list[str]]] = islice(
        _numbered_rows(source, _lines(text), best.delimiter), best.position + 1, None
    )
    if best.delimiter == " ":
        rows = ((line, list(filter(None, cells))) for line, cells in rows)
    return StreamedTable(source, best.header, rows, assume_decimal_points=best.delimiter != ";")


def _find_header(
    source: str, text: str, is_name: Callable[[str], bool], no_match_error: Callable[[list[str]], ObservationError]
) -> _HeaderCandidate:
    """Return the best candidate for the header. If there is none, raise the error for the cells of the first row."""
    # Only the comma offers a single column. The candidates come one by one, so the rows of a worse one are let go.
    delimiters = [delimiter for delimiter in _DELIMITERS if delimiter == "," or delimiter in text]
    candidates = (
        candidate
        for delimiter in delimiters
        for candidate in _header_candidates(delimiter, list(_split(source, text, delimiter)), is_name)
    )
    if (best := max(candidates, key=lambda candidate: candidate[:3], default=None)) is None:
        first_rows = (
            next((cells for _, cells in _split(source, text, delimiter) if any(cells)), [])
            for delimiter in _DELIMITERS.strip(" ")
        )
        raise no_match_error(max(first_rows, key=len))
    return best


def _header_candidates(delimiter: str, rows: Rows, is_name: Callable[[str], bool]) -> Iterator[_HeaderCandidate]:
    """Yield those of the first two rows with a name that could be the header under this delimiter."""
    previous_index = 0
    rows_with_names = (
        index for index, (_, cells) in enumerate(rows) if any(is_name(cell.lstrip("#")) for cell in cells)
    )
    for attempt, index in enumerate(islice(rows_with_names, 2)):
        # NumPy begins a header with "# ".
        header = [rows[index][1][0].lstrip("# "), *rows[index][1][1:]]
        below = rows[index + 1 :]
        if attempt and any(any(map(_is_number, cells)) for _, cells in rows[previous_index:index]):
            return  # A row that comes after data is not the header.
        previous_index = index
        lines = [cells for cells in (header, *(cells for _, cells in below)) if any(cells)]
        # A title such as "y, mm" is cut in two by a delimiter that is not the file's.
        stronger = _DELIMITERS.strip(" ") if delimiter == " " else ";\t" * (delimiter == ",")
        if any(all(other in "".join(cells) for cells in lines) for other in stronger):
            continue
        if delimiter == " ":
            header = list(filter(None, header))
            below = [(place, list(filter(None, cells))) for place, cells in below]
            if any(cells and len(cells) != len(header) for _, cells in below):
                continue
        if len(header) == 1 and delimiter != ",":
            continue  # A single column is the same under any delimiter, so only the comma offers it.
        fits = bool(below) and not any(any(cells[len(header) :]) for _, cells in below)
        name_count = sum(map(is_name, header))
        yield _HeaderCandidate(fits, name_count, sum(map(bool, header)), delimiter, header, below, index)


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[<>≤≥]?[-+=\d.,eE]*\d", cell))


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in _LINE.finditer(text))


def _split(source: str, text: str, delimiter: str) -> Iterator[tuple[str, list[str]]]:
    rows = _numbered_rows(source, _lines(text), delimiter)
    return ((f"line {line}", [cell.strip() for cell in cells]) for line, cells in rows)


def _numbered_rows(source: str, lines: Iterator[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the cells of each row, with the number of the line on which it ends."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise ObservationError(f"{source}, line {reader.line_num} is not valid CSV: {error}.") from None


def _rejoin_decimal_commas(source: str, rows: Rows) -> Rows:
    """Join the cells of a single column that was split at its decimal commas.

    A spreadsheet that uses decimal commas writes a single column with no semicolon to show that it does.
    """
    joined = [(place, [",".join(cells)] if cells else []) for place, cells in rows]
    matches = [_TWO_WHOLE_NUMBERS.match(cells[0]) for _, cells in joined if cells]
    whole_parts = [int(match[1]) for match in matches if match]
    numbered = len(whole_parts) == len(matches) and whole_parts in (
        list(range(len(matches))),
        list(range(1, len(matches) + 1)),
    )
    if numbered or len(matches) == 1:
        return rows  # The commas may follow row numbers, or divide a list on one line. `read_table` refuses both.
    warn(f"{source} has one column, so its commas are read as decimal commas.")
    return joined
