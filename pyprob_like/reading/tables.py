"""Observations from a table: a column for each name, and a row for each time that it is reached."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from pyprob_like.errors import ObservationError, warn
from pyprob_like.reading.names import Names, fold
from pyprob_like.reading.numbers import Numbers
from pyprob_like.text import listed, suggest

_TOTALS = {"total", "totals", "grand total", "subtotal", "sum"}
#: These are ordinary words too, so they mark a summary only in a table that has one of them.
_SUMMARIES = {"mean", "average", "all"}

Data = dict[str, list[float | None]]


class Table(NamedTuple):
    """A cell is text, a number, or None for a missing value."""

    source: str
    header: list[str]
    #: Each with its place, such as "line 3".
    rows: list[tuple[str, Sequence[Any]]]
    usually_points: bool = True


def read_table(table: Table, names: Names, by: str | None) -> Data | dict[str, Data]:
    """With `by`, the data of each value in that column. Whatever is ambiguous is refused."""
    source, header = table.source, table.header
    key = None if by is None else _column(table, by)
    columns = names.match(source, header, key)
    rows = _full_rows(table, len(columns), max(*columns.values(), key or 0))
    cells = {
        name: [(f"{source}, {place}, column {header[index]!r}", row[index]) for place, row in rows]
        for name, index in columns.items()
    }
    numbers = Numbers((cell for own in cells.values() for cell in own), table.usually_points)
    data = {name: [numbers.read(*cell) for cell in own] for name, own in cells.items()}
    for name, values in data.items():
        if set(values) == {None}:
            raise ObservationError(f"The column for {name!r} in {source} has no values. Fill it in, or remove it.")
    groups = {"": list(range(len(rows)))}
    if key is not None:
        groups = _groups(table, [(place, row[key]) for place, row in rows], header[key])
    found = {label: {name: [data[name][row] for row in own] for name in data} for label, own in groups.items()}
    for label, own in found.items():
        where = f"the group {label!r} of {source}" if label else source
        own.update({name: _fitted(values, name, names.sizes.get(name), where, by) for name, values in own.items()})
    for name in data:
        if None in (values := [value for own in found.values() for value in own[name]]):
            warn(f"{values.count(None)} of the {len(values)} values of {name!r} in {source} are missing.")
    for index in set(range(len(header))) - {key, *columns.values()}:
        column = [str(row[index]) if index < len(row) else "" for _, row in rows]
        if any(_runs_backwards([column[row] for row in own]) for own in groups.values()):
            warn(f"The dates under {header[index]!r} in {source} are out of order. The rows are taken as they come.")
    return found[""] if key is None else found


def _fitted(values: list[float | None], name: str, size: int | None, where: str, by: str | None) -> list[float | None]:
    """A single value may stand in any one row beside a series."""
    if size == 1 and len(values) - values.count(None) <= 1:
        return [next((value for value in values if value is not None), None)]
    if size not in (None, len(values)):
        hint = (
            "Write NA for a missing one"
            if by
            else "If the rows are of several observations, group them with --by (by=)"
        )
        raise ObservationError(
            f"There are {len(values):,} rows for {name!r} in {where}, and the simulator emitted {size:,} "
            f"{'value' if size == 1 else 'values'} in each of a hundred runs. {hint}. A number that it emits only "
            "rarely can be given in JSON."
        )
    return values


def _runs_backwards(dates: list[str]) -> bool:
    return all(re.match(r"\d{4}-\d\d-\d\d", own) for own in dates) and dates != sorted(dates)


def _column(table: Table, by: str) -> int:
    found = [index for index, title in enumerate(table.header) if title == by]
    found = found or [index for index, title in enumerate(table.header) if fold(title) == fold(by)]
    if len(found) != 1:
        raise ObservationError(
            f"{table.source} must have one column {by!r} to group by, and has {listed(map(repr, table.header))}."
            f"{'' if found else suggest(by, table.header)}"
        )
    return found[0]


def _full_rows(table: Table, used: int, last: int) -> list[tuple[str, Sequence[Any]]]:
    """Without the empty ones. `used` columns are data, and each row must reach the index `last`."""
    source, header, rows, kept = table.source, table.header, list(table.rows), []

    def is_empty(cells: Sequence[Any]) -> bool:
        # A lone pair of quotes is how a CSV writer marks a missing value in a table of one column.
        return all(isinstance(cell, str) and not cell for cell in cells) and not len(cells) == len(header) == 1

    def says(words: set[str], cells: Sequence[Any]) -> bool:
        return any(isinstance(cell, str) and cell.casefold().rstrip(":") in words for cell in cells)

    lone = _SUMMARIES if sum(says(_SUMMARIES, cells) for _, cells in rows) == 1 else set()
    while rows and is_empty(rows[-1][1]):
        rows.pop()
    for place, cells in rows:
        if is_empty(cells):
            # It could be a row of missing values if there is no column, such as a date, that would then be filled.
            if sum(map(bool, header)) == used and (len(cells) > 1 or len(header) == 1):
                raise ObservationError(f"{source}, {place} is empty. Delete it, or write NA for a missing value.")
        elif says(_TOTALS | lone, cells):
            raise ObservationError(f"{source}, {place} sums up the rows above it, and is no observation. Delete it.")
        elif len(cells) <= last or any(cells[len(header) :]):
            raise ObservationError(
                f"{source}, {place} has {len(cells)} cells, and the header has {len(header)}. Put quotes around a "
                "cell that has a comma in it, and write NA for a missing value."
            )
        else:
            kept.append((place, cells))
    if not kept:
        raise ObservationError(f"{source} has a header but no rows.")
    return kept


def _groups(table: Table, cells: list[tuple[str, Any]], title: str) -> dict[str, list[int]]:
    groups: dict[str, list[int]] = {}
    spellings: dict[str, str] = {}
    for row, (place, cell) in enumerate(cells):
        cell = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
        where, label = f"{table.source}, {place}, column {title!r}", "" if cell is None else str(cell).strip()
        if not label:
            raise ObservationError(f"{where} is empty, so the row is in no group. Fill it in.")
        if (first := spellings.setdefault(" ".join(label.casefold().split()), label)) != label:
            raise ObservationError(f"{where}: {label!r} may or may not be the group {first!r}. Spell it the same.")
        groups.setdefault(label, []).append(row)
    return groups
