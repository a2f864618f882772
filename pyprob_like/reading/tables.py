"""Observations from a table: a column for each name, and a row for each time that the simulator reaches it.

Rows that are not data, such as totals, are refused. A long table has the rows of several subjects, and a column that
says whose each is.
"""

import re
from array import array
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ObservationError, warn
from pyprob_like.reading.cells import Cells, Datum, MergedCell, NumberParser, UnusableCell, number_readings
from pyprob_like.reading.covariates import GROUPING_ADVICE, read_covariates, refuse_several_subjects
from pyprob_like.reading.dates import TimeAxis
from pyprob_like.reading.names import SimulatorNames, normalize_name
from pyprob_like.text import listed, suggest

#: Words that mark a row as a summary of the others.
_TOTAL_WORDS = {"total", "totals", "grand total", "subtotal", "sum"}
#: Words that may also be ordinary labels, and so mark a summary only if just one row has any of them.
_AMBIGUOUS_SUMMARY_WORDS = {"mean", "average", "all"}

#: A long table is converted in chunks of about so many cells. The first rows of each show the decimal mark.
_CHUNK_CELLS, _ROWS_FOR_MARK = 200_000, 20

#: The limits on a table of observations, whose cells are held as objects. The first is that of a spreadsheet too.
MOST_ROWS, MOST_CELLS = 2**20, 5 * 10**6
LARGE_DATA_ADVICE = (
    "Keep only the columns and the subjects that are needed, or give a long series as an array, in an NPZ file."
)

Data = dict[str, Any]


class RawTable(NamedTuple):
    """A table as it was read, with the name of its source. A cell is text, a number, or None for a missing value."""

    source: str
    header: list[str]
    #: Each row's place in the source, such as "line 3", and its cells.
    rows: list[tuple[str, Sequence[Any]]]
    #: Whether 1.234 is read as a decimal if no other cell shows the decimal mark.
    assume_decimal_points: bool = True
    #: Whether a cell that is None may have been NaN, as in a data frame.
    has_nan_as_none: bool = False


class StreamedTable(NamedTuple):
    """A table of text that may be too long to hold as cells. Each row comes with the number of its line."""

    source: str
    header: list[str]
    rows: Iterator[tuple[int, list[str]]]
    assume_decimal_points: bool


class TextColumnError(ObservationError):
    """A column begins with words, and not with numbers that are badly written."""


def check_table_size(source: str, rows: int, columns: int = 1, advice: str = LARGE_DATA_ADVICE) -> None:
    """Raise an `ObservationError` if a table of observations is beyond the limits."""
    if rows > MOST_ROWS or rows * columns > MOST_CELLS:
        raise ObservationError(
            f"{source} has {rows:,} rows{f' of {columns:,} columns' * (columns > 1)}, and the limit for a table of "
            f"observations is {MOST_ROWS:,} rows and {MOST_CELLS:,} cells. {advice}"
        )


def read_columns(
    table: StreamedTable, indices: list[int], may_be_text: Collection[int] = ()
) -> tuple[dict[int, Array | ObservationError], Array]:
    """Return the columns at `indices`, and the line of each row. Empty rows are dropped, and a missing value is NaN.

    A column has integers if all of its cells are written so. One that is not numbers gives its error, to be raised
    if it is needed; but one that `may_be_text` gives its words.
    """
    source, header = table.source, table.header
    parser = NumberParser((), table.assume_decimal_points)
    parts: dict[int, list[Array]] = {index: [] for index in indices}
    errors: dict[int, ObservationError] = {}
    lines = array("q")
    texts: dict[int, list[str]] = {index: [] for index in may_be_text}
    rows = ((line, cells) for line, cells in table.rows if any(map(str.strip, cells)))
    while chunk := list(islice(rows, max(_ROWS_FOR_MARK, _CHUNK_CELLS // len(header)))):
        places = [f"line {line}" for line, _ in chunk]
        lines.extend(line for line, _ in chunk)
        first_of_last = lines[-_ROWS_FOR_MARK:][0]
        # Only rows of another width need a close look, and the last few, where totals would be.
        suspects = [
            (f"line {line}", [cell.strip() for cell in cells])
            for line, cells in chunk
            if len(cells) != len(header) or line >= first_of_last
        ]
        _data_rows(RawTable(source, header, list(suspects)), len(indices), max(indices, default=0))
        columns = list(zip(*(cells for _, cells in chunk), strict=False))
        titles = {index: f"column {header[index]!r}" for index in parts}
        for index in parts:
            parser.note(_located(source, places[:_ROWS_FOR_MARK], titles[index], columns[index]))
        for index, column in texts.items():
            column += map(str.strip, columns[index])
        for index in list(parts):
            try:
                parts[index].append(
                    parser.read_column(columns[index], _located(source, places, titles[index], columns[index]))
                )
            except ObservationError as error:
                is_text = not parts[index] and not any(
                    number_readings(cell) or cell[:1].isdigit() for cell in columns[index]
                )
                errors[index] = TextColumnError(error) if is_text else error
                del parts[index]
    if not lines:
        raise ObservationError(f"{source} has a header but no rows.")
    for index, column in texts.items():
        if isinstance(errors.get(index), TextColumnError):
            if "" in column:
                raise ObservationError(f"{source}, line {lines[column.index('')]}, column {header[index]!r} is empty.")
            parts[index] = [np.array(column, dtype=object)]
    return {**errors, **{index: np.concatenate(parts.pop(index)) for index in list(parts)}}, np.array(lines)


def _located(source: str, places: list[str], column: str, cells: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Yield as many cells of a column as there are `places`, each after the words that name it in errors."""
    return ((f"{source}, {place}, {column}", cell) for place, cell in zip(places, cells, strict=False))


def read_table(table: RawTable, names: SimulatorNames, by: str | None, time_axis: TimeAxis) -> Data:
    """Return a table's values by name. With `by`, return such a mapping for each value in that column."""
    source, header = table.source, table.header
    check_table_size(source, len(table.rows), len(header))
    by_index = None if by is None else _grouping_column(table, by)
    origin_index = time_axis.origin_column(source, header)
    columns = names.match(source, header, by_index, origin_index)
    used = {index for index in (by_index, origin_index, *columns.values()) if index is not None}
    categories = [category for covariate in names.covariates.values() for category in covariate.categories]
    rows = _data_rows(table, len(columns), max(used), categories)

    def column_at(index: int) -> Cells:
        title = f"column {header[index]!r}"
        values = [cells[index] if index < len(cells) else "" for _, cells in rows]
        return Cells(values, lambda row: f"{source}, {rows[row][0]}, {title}")

    groups = {"": list(range(len(rows)))} if by_index is None else _group_rows(column_at(by_index))
    cells = {name: column_at(index) for name, index in columns.items()}
    parser = NumberParser(
        (cell for name, column in cells.items() if not names.is_text(name) for cell in column),
        table.assume_decimal_points,
    )
    covariate_cells = {name: cells.pop(name) for name in columns if name in names.covariates}
    unused = [(title, column_at(index).values) for index, title in enumerate(header) if index not in used]
    origins = None if origin_index is None else column_at(origin_index)
    covariates = read_covariates(source, covariate_cells, groups, names, parser, time_axis, origins)
    if by is None:
        refuse_several_subjects(source, unused, covariates[""])
    outputs = _read_outputs(table, cells, groups, names, parser)
    for title, column in unused:
        if any(_are_unsorted_dates([str(column[row]) for row in group_rows]) for group_rows in groups.values()):
            warn(f"The dates under {title!r} in {source} are out of order. The rows are taken as they come.")
    observations = {label: covariates[label] | outputs[label] for label in groups}
    return observations[""] if by is None else observations


def _read_outputs(
    table: RawTable, cells: dict[str, Cells], groups: dict[str, list[int]], names: SimulatorNames, parser: NumberParser
) -> dict[str, Data]:
    """Return each group's values for the outputs, and for any latents, whose `cells` these are."""
    source = table.source
    data = {
        name: [
            parser.read_datum(where, _unmerged(where, cell, names.sizes.get(name)), names.allows_nan.get(name, True))
            for where, cell in column
        ]
        for name, column in cells.items()
    }
    for name, values in data.items():
        if table.has_nan_as_none and names.allows_nan.get(name):
            for group_rows in groups.values():
                _refuse_ambiguous_gaps(cells[name].at(group_rows), names.sizes.get(name))
        if set(values) == {None}:
            raise ObservationError(f"The column for {name!r} in {source} has no values. Fill it in, or remove it.")
    observations: dict[str, Data] = {}
    for label, group_rows in groups.items():
        where = f"the group {label!r} of {source}" if label else source
        observations[label] = {
            name: _fit_to_size([values[row] for row in group_rows], name, names.sizes.get(name), where, bool(label))
            for name, values in data.items()
        }
    for name in data:
        values = [value for group in observations.values() for value in group[name]]
        if None in values:
            hint = " For one that is undefined, write nan, as text." if names.allows_nan.get(name, True) else ""
            warn(f"{values.count(None)} of the {len(values)} values of {name!r} in {source} are missing.{hint}")
    return observations


def _unmerged(where: str, cell: Any, size: int | None) -> Any:
    """A merged cell has one value, and so fits only a name of that `size`."""
    if not isinstance(cell, MergedCell):
        return cell
    if size == 1 and cell.is_below:
        return None
    raise ObservationError(f"{where} is part of a merged cell, so it may be a repeat or a gap. Unmerge it.")


def _refuse_ambiguous_gaps(cells: Cells, size: int | None) -> None:
    """Refuse a frame's NaN among the cells of an output with `allow_nan`, unless it only pads a single value."""
    gaps = [where for where, cell in cells if cell is None]
    if gaps and not (size == 1 and len(gaps) < len(cells)):
        raise ObservationError(
            f"{gaps[0]} is NaN, which in a frame may be missing or undefined, and this output has allow_nan. Say which "
            'with text: frame.astype(object).fillna("nan") for undefined, or fillna("NA") for missing.'
        )


def _fit_to_size(values: list[Datum], name: str, size: int | None, where: str, is_group: bool) -> list[Datum]:
    """Check a column against the `size` that the simulator emits, if that is known, and return its values.

    An output of one value may stand in any one row beside a series, and its empty cells are then dropped.
    """
    if size == 1 and len(values) - values.count(None) <= 1:
        return [next((value for value in values if value is not None), None)]
    if size not in (None, len(values)):
        hint = "Write NA for a missing one." if is_group else GROUPING_ADVICE
        raise ObservationError(
            f"There are {len(values):,} rows for {name!r} in {where}, and the simulator emitted {size:,} "
            f"{'value' if size == 1 else 'values'} in each of a hundred runs. {hint} A number that it emits only "
            "rarely can be given in JSON."
        )
    return values


def _are_unsorted_dates(cells: list[str]) -> bool:
    return all(re.match(r"\d{4}-\d\d-\d\d", cell) for cell in cells) and cells != sorted(cells)


def _grouping_column(table: RawTable, by: str) -> int:
    """Return the index of the column titled `by`. An exact match goes before a loose one."""
    matches = [index for index, title in enumerate(table.header) if title == by]
    matches = matches or [
        index for index, title in enumerate(table.header) if normalize_name(title) == normalize_name(by)
    ]
    if len(matches) != 1:
        raise ObservationError(
            f"{table.source} must have one column {by!r} to group by, and has {listed(map(repr, table.header))}."
            f"{'' if matches else suggest(by, table.header)}"
        )
    return matches[0]


def _data_rows(
    table: RawTable, data_columns: int, last_index: int, categories: Collection[str] = ()
) -> list[tuple[str, Sequence[Any]]]:
    """Return the rows that hold data. Empty rows are dropped where that is safe, and malformed ones are errors.

    `data_columns` is the number of columns that are read, and each row must reach the column at `last_index`. A word
    such as "total" marks no summary if it is one of the `categories` of a covariate.
    """
    source, header = table.source, table.header
    rows = list(table.rows)
    kept = []

    def is_empty(cells: Sequence[Any]) -> bool:
        # A lone pair of quotes is how a CSV writer marks a missing value in a table of one column.
        return all(isinstance(cell, str) and not cell for cell in cells) and not len(cells) == len(header) == 1

    def has_word(words: set[str], cells: Sequence[Any]) -> bool:
        texts = (cell for cell in cells if isinstance(cell, str) and cell not in categories)
        return any(text.casefold().rstrip(":") in words for text in texts)

    summary_words = (
        _AMBIGUOUS_SUMMARY_WORDS if sum(has_word(_AMBIGUOUS_SUMMARY_WORDS, cells) for _, cells in rows) == 1 else set()
    )
    while rows and is_empty(rows[-1][1]):
        rows.pop()
    for place, cells in rows:
        if is_empty(cells):
            # It could be a row of missing values if there is no column, such as a date, that would then be filled.
            if sum(map(bool, header)) == data_columns and (len(cells) > 1 or len(header) == 1):
                raise ObservationError(f"{source}, {place} is empty. Delete it, or write NA for a missing value.")
        elif has_word(_TOTAL_WORDS | summary_words, cells):
            raise ObservationError(f"{source}, {place} sums up the rows above it, and is no observation. Delete it.")
        elif len(cells) <= last_index or any(cells[len(header) :]):
            raise ObservationError(
                f"{source}, {place} has {len(cells)} cells, and the header has {len(header)}. Put quotes around a "
                "cell that has a comma in it, and write NA for a missing value."
            )
        else:
            kept.append((place, cells))
    if not kept:
        raise ObservationError(f"{source} has a header but no rows.")
    return kept


def _group_rows(cells: Cells) -> dict[str, list[int]]:
    """Return the row numbers for each label in the grouping column."""
    groups: dict[str, list[int]] = {}
    spellings: dict[str, str] = {}
    numbered: dict[str, str] = {}
    for row, (where, cell) in enumerate(cells):
        cell = cell.value if isinstance(cell, MergedCell) else cell
        cell = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
        if isinstance(cell, UnusableCell):
            raise ObservationError(f"{where} {cell.problem}")
        label = "" if cell is None else str(cell).strip()
        if not label:
            raise ObservationError(f"{where} is empty, so the row is in no group. Fill it in.")
        first = spellings.setdefault(" ".join(normalize("NFKC", label).casefold().rstrip(".").split()), label)
        if first != label:
            raise ObservationError(f"{where}: {label!r} may or may not be the group {first!r}. Spell it the same.")
        whole = re.fullmatch(r"0*(\d+)(\.0*)?", label)
        if whole and label not in groups and (first := numbered.setdefault(whole[1], label)) != label:
            warn(f"{where}: {label!r} is taken for another group than {first!r}. If they are one, spell it the same.")
        groups.setdefault(label, []).append(row)
    return groups
