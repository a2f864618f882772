"""Find the table in delimited text."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from pyprob_like.errors import ObservationError, warn
from pyprob_like.reading.names import Names, fold
from pyprob_like.reading.tables import Table

_DELIMITERS = ",;\t| "
_TWO_WHOLE_NUMBERS = re.compile(r"(\d+),\d+")

Rows = list[tuple[str, list[str]]]


class _Candidate(NamedTuple):
    """They are compared by their first three fields."""

    #: Whether no later row is wider than the header.
    fits: bool
    matches: int
    titles: int
    delimiter: str
    header: list[str]
    rows: Rows


def find_table(source: str, text: str, names: Names) -> Table:
    """Its header is a row that holds a name. A title may hold one too, but the rows below it are wider."""
    known = {fold(name) for name in (*names.outputs, *names.latents)}
    splits = {delimiter: _split(source, text, delimiter) for delimiter in _DELIMITERS}
    candidates = [found for delimiter, rows in splits.items() for found in _candidates(delimiter, rows, known)]
    if not candidates:
        firsts = (next((cells for _, cells in splits[own] if any(cells)), []) for own in _DELIMITERS.strip(" "))
        raise names.none_in(source, max(firsts, key=len))
    *_, delimiter, header, rows = max(candidates, key=lambda candidate: candidate[:3])
    if len(header) == 1 and delimiter == "," and any(len(cells) > 1 and cells[1] for _, cells in rows):
        rows, delimiter = _one_column(source, rows), ";"
    return Table(source, header, list(rows), usually_points=delimiter != ";")


def _candidates(delimiter: str, rows: Rows, known: set[str]) -> Iterator[_Candidate]:
    first = 0
    named = (index for index, (_, cells) in enumerate(rows) if any(fold(own.lstrip("#")) in known for own in cells))
    for number, index in enumerate(islice(named, 2)):
        # NumPy begins a header with "# ".
        header, below = [rows[index][1][0].lstrip("# "), *rows[index][1][1:]], rows[index + 1 :]
        if number and any(any(map(_is_number, cells)) for _, cells in rows[first:index]):
            return  # Data came before it.
        first = index
        lines = [cells for cells in (header, *(cells for _, cells in below)) if any(cells)]
        # A title such as "y, mm" is cut in two by a delimiter that is not the file's.
        stronger = _DELIMITERS.strip(" ") if delimiter == " " else ";\t" * (delimiter == ",")
        if any(all(other in "".join(cells) for cells in lines) for other in stronger):
            continue
        if delimiter == " ":
            header, below = list(filter(None, header)), [(place, list(filter(None, cells))) for place, cells in below]
            if any(cells and len(cells) != len(header) for _, cells in below):
                continue
        if len(header) == 1 and delimiter != ",":
            continue  # It is the same header under any delimiter.
        fits = bool(below) and not any(any(cells[len(header) :]) for _, cells in below)
        matches = sum(fold(cell) in known for cell in header)
        yield _Candidate(fits, matches, sum(map(bool, header)), delimiter, header, below)


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+\d.,eE]*\d", cell))


def _split(source: str, text: str, delimiter: str) -> Rows:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(f"line {reader.line_num}", [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ObservationError(f"{source}, line {reader.line_num} is not valid CSV: {error}.") from None


def _one_column(source: str, rows: Rows) -> Rows:
    """A spreadsheet that uses decimal commas writes a single column with no semicolon to say so."""
    joined = [(place, [",".join(cells)] if cells else []) for place, cells in rows]
    found = [_TWO_WHOLE_NUMBERS.match(cells[0]) for _, cells in joined if cells]
    firsts = [int(match[1]) for match in found if match]
    numbered = len(firsts) == len(found) and firsts in (list(range(len(found))), list(range(1, len(found) + 1)))
    if numbered or len(found) == 1:
        return rows  # They may be the rows' numbers with no title, or a list on one line. Both are refused.
    warn(f"{source} has one column, so its commas are read as decimal commas.")
    return joined
