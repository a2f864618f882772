"""Find the table in delimited text, whose delimiter is unknown and whose header may follow lines of other text.

The text is split with every usual delimiter. Rows that hold one of the simulator's names are candidates for the header,
and the candidate that fits the rows below it best decides both the header and the delimiter.
"""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from pyprob_like.errors import ObservationError, warn
from pyprob_like.reading.names import SimulatorNames, normalize_name
from pyprob_like.reading.tables import RawTable

_DELIMITERS = ",;\t| "
_TWO_WHOLE_NUMBERS = re.compile(r"(\d+),\d+")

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


def find_table(source: str, text: str, names: SimulatorNames) -> RawTable:
    """Return the table in `text`. `source` names the file in messages.

    The header is a row that holds one of the `names`. A caption above it may hold one too, but is told apart because
    the rows below it are wider.
    """
    known = {normalize_name(name) for name in (*names.outputs, *names.latents)}
    splits = {delimiter: _split(source, text, delimiter) for delimiter in _DELIMITERS}
    candidates: list[_HeaderCandidate] = []
    for delimiter, rows in splits.items():
        candidates += _header_candidates(delimiter, rows, known)
    if not candidates:
        first_rows = (
            next((cells for _, cells in splits[delimiter] if any(cells)), []) for delimiter in _DELIMITERS.strip(" ")
        )
        raise names.no_match_error(source, max(first_rows, key=len))
    *_, delimiter, header, rows = max(candidates, key=lambda candidate: candidate[:3])
    if len(header) == 1 and delimiter == "," and any(len(cells) > 1 and cells[1] for _, cells in rows):
        rows, delimiter = _rejoin_decimal_commas(source, rows), ";"
    return RawTable(source, header, list(rows), assume_decimal_points=delimiter != ";")


def _header_candidates(delimiter: str, rows: Rows, known: set[str]) -> Iterator[_HeaderCandidate]:
    """Yield those of the first two rows with a `known` name that could be the header under this delimiter."""
    previous_index = 0
    rows_with_names = (
        index
        for index, (_, cells) in enumerate(rows)
        if any(normalize_name(cell.lstrip("#")) in known for cell in cells)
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
        name_count = sum(normalize_name(cell) in known for cell in header)
        yield _HeaderCandidate(fits, name_count, sum(map(bool, header)), delimiter, header, below)


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+\d.,eE]*\d", cell))


def _split(source: str, text: str, delimiter: str) -> Rows:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(f"line {reader.line_num}", [cell.strip() for cell in cells]) for cells in reader]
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
