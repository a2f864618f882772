"""Observations from a table: a column for each name, and a row for each time that the simulator reaches it.

Rows that are not data, such as totals, are refused, and so are cells that could be read in two ways. A file may write
its numbers with decimal points or with decimal commas, and its cells show which.
"""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ObservationError, warn
from pyprob_like.reading.names import SimulatorNames, normalize_name
from pyprob_like.text import listed, suggest
from pyprob_like.traces.observations import ALLOW_NAN_ADVICE, CENSORING_SIGN

#: Words that mark a row as a summary of the others.
_TOTAL_WORDS = {"total", "totals", "grand total", "subtotal", "sum"}
#: Words that may also be ordinary labels, and so mark a summary only if just one row has any of them.
_AMBIGUOUS_SUMMARY_WORDS = {"mean", "average", "all"}

#: The words that a cell may hold in place of a number, with their values. None is a missing value.
_WORD_VALUES = dict.fromkeys(("", "na", "n/a", "#n/a", "<na>", "null", "none")) | {"true": 1.0, "false": 0.0}
#: The words for an undefined value. C prints a sign with some.
_NAN_WORDS = ("nan", "-nan", "+nan")
#: Translates full-width signs and digits, and the minus sign, to ASCII. Wider normalisation would read 10² as 102.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)} | {ord("\N{MINUS SIGN}"): ord("-")}
_NUMBER_ADVICE = "Write numbers with no unit or thousands separator, and NA for a missing value."
#: The same words as text that `float` reads, and the text of numbers that are not finite.
_WORD_TEXTS = {word: "nan" if value is None else f"{value:.0f}" for word, value in _WORD_VALUES.items()}
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
#: A long table is converted in chunks of about so many cells. The first rows of each show the decimal mark.
_CHUNK_CELLS, _ROWS_FOR_MARK = 200_000, 20

#: A value from a cell. A censored one is text, such as "<0.5".
Datum = float | str | None
Data = dict[str, list[Datum]]


class MergedCell(NamedTuple):
    """A cell of a workbook that is covered by a merged cell with this `value`, which begins above it or to its left."""

    value: Any
    is_below: bool


class UnusableCell(NamedTuple):
    """A cell of a workbook that is an error if it is read. The `problem` continues a sentence that names the cell."""

    problem: str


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


def read_columns(table: StreamedTable, indices: list[int]) -> tuple[dict[int, Array | ObservationError], Array]:
    """Return the columns at `indices`, and the line of each row. Empty rows are dropped, and a missing value is NaN.

    A column has integers if all of its cells are written so. One that is not numbers gives its error, to be raised
    if it is needed.
    """
    source, header = table.source, table.header
    parser = _NumberParser((), table.assume_decimal_points)
    parts: dict[int, list[Array]] = {index: [] for index in indices}
    errors: dict[int, ObservationError] = {}
    lines: list[int] = []
    rows = ((line, cells) for line, cells in table.rows if any(map(str.strip, cells)))
    while chunk := list(islice(rows, max(_ROWS_FOR_MARK, _CHUNK_CELLS // len(header)))):
        places = [f"line {line}" for line, _ in chunk]
        lines += (line for line, _ in chunk)
        # Only rows of another width need a close look, and the last few, where totals would be.
        suspects = [
            (f"line {line}", [cell.strip() for cell in cells])
            for line, cells in chunk
            if len(cells) != len(header) or line >= lines[-_ROWS_FOR_MARK:][0]
        ]
        _data_rows(RawTable(source, header, list(suspects)), len(indices), max(indices, default=0))
        columns = list(zip(*(cells for _, cells in chunk), strict=False))
        titles = {index: f"column {header[index]!r}" for index in parts}
        for index in parts:
            parser.note(_located(source, places[:_ROWS_FOR_MARK], titles[index], columns[index]))
        for index in list(parts):
            try:
                parts[index].append(
                    parser.read_column(columns[index], _located(source, places, titles[index], columns[index]))
                )
            except ObservationError as error:
                is_text = not parts[index] and not any(_readings(cell) or cell[:1].isdigit() for cell in columns[index])
                errors[index] = TextColumnError(error) if is_text else error
                del parts[index]
    if not lines:
        raise ObservationError(f"{source} has a header but no rows.")
    return {**errors, **{index: np.concatenate(parts.pop(index)) for index in list(parts)}}, np.array(lines)


def _located(source: str, places: list[str], column: str, cells: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Yield as many cells of a column as there are `places`, each after the words that name it in errors."""
    return ((f"{source}, {place}, {column}", cell) for place, cell in zip(places, cells, strict=False))


def read_table(table: RawTable, names: SimulatorNames, by: str | None) -> Data | dict[str, Data]:
    """Return a table's values by name. With `by`, return such a mapping for each value in that column."""
    source, header = table.source, table.header
    by_index = None if by is None else _grouping_column(table, by)
    columns = names.match(source, header, by_index)
    rows = _data_rows(table, len(columns), max(*columns.values(), by_index or 0))
    cells = {
        name: [(f"{source}, {place}, column {header[index]!r}", row[index]) for place, row in rows]
        for name, index in columns.items()
    }
    parser = _NumberParser((cell for column in cells.values() for cell in column), table.assume_decimal_points)
    data = {
        name: [
            parser.read_datum(where, _unmerged(where, cell, names.sizes.get(name)), names.allows_nan.get(name, True))
            for where, cell in column
        ]
        for name, column in cells.items()
    }
    groups = {"": list(range(len(rows)))}
    if by_index is not None:
        groups = _group_rows(table, [(place, row[by_index]) for place, row in rows], header[by_index])
    for name, values in data.items():
        if table.has_nan_as_none and names.allows_nan.get(name):
            for group_rows in groups.values():
                _refuse_ambiguous_gaps([cells[name][row] for row in group_rows], names.sizes.get(name))
        if set(values) == {None}:
            raise ObservationError(f"The column for {name!r} in {source} has no values. Fill it in, or remove it.")
    observations: dict[str, Data] = {}
    for label, group_rows in groups.items():
        where = f"the group {label!r} of {source}" if label else source
        observations[label] = {
            name: _fit_to_size([values[row] for row in group_rows], name, names.sizes.get(name), where, by)
            for name, values in data.items()
        }
    for name in data:
        values = [value for group in observations.values() for value in group[name]]
        if None in values:
            hint = " For one that is undefined, write nan, as text." if names.allows_nan.get(name, True) else ""
            warn(f"{values.count(None)} of the {len(values)} values of {name!r} in {source} are missing.{hint}")
    for index in set(range(len(header))) - {by_index, *columns.values()}:
        column = [str(row[index]) if index < len(row) else "" for _, row in rows]
        if any(_are_unsorted_dates([column[row] for row in group_rows]) for group_rows in groups.values()):
            warn(f"The dates under {header[index]!r} in {source} are out of order. The rows are taken as they come.")
    return observations[""] if by_index is None else observations


def _unmerged(where: str, cell: Any, size: int | None) -> Any:
    """A merged cell has one value, and so fits only a name of that `size`."""
    if not isinstance(cell, MergedCell):
        return cell
    if size == 1 and cell.is_below:
        return None
    raise ObservationError(f"{where} is part of a merged cell, so it may be a repeat or a gap. Unmerge it.")


def _refuse_ambiguous_gaps(cells: list[tuple[str, Any]], size: int | None) -> None:
    """Refuse a frame's NaN among the cells of an output with `allow_nan`, unless it only pads a single value."""
    gaps = [where for where, cell in cells if cell is None]
    if gaps and not (size == 1 and len(gaps) < len(cells)):
        raise ObservationError(
            f"{gaps[0]} is NaN, which in a frame may be missing or undefined, and this output has allow_nan. Say which "
            'with text: frame.astype(object).fillna("nan") for undefined, or fillna("NA") for missing.'
        )


def _fit_to_size(values: list[Datum], name: str, size: int | None, where: str, by: str | None) -> list[Datum]:
    """Check a column against the `size` that the simulator emits, if that is known, and return its values.

    An output of one value may stand in any one row beside a series, and its empty cells are then dropped.
    """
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


def _data_rows(table: RawTable, data_columns: int, last_index: int) -> list[tuple[str, Sequence[Any]]]:
    """Return the rows that hold data. Empty rows are dropped where that is safe, and malformed ones are errors.

    `data_columns` is the number of columns that are read, and each row must reach the column at `last_index`.
    """
    source, header = table.source, table.header
    rows = list(table.rows)
    kept = []

    def is_empty(cells: Sequence[Any]) -> bool:
        # A lone pair of quotes is how a CSV writer marks a missing value in a table of one column.
        return all(isinstance(cell, str) and not cell for cell in cells) and not len(cells) == len(header) == 1

    def has_word(words: set[str], cells: Sequence[Any]) -> bool:
        return any(isinstance(cell, str) and cell.casefold().rstrip(":") in words for cell in cells)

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


def _group_rows(table: RawTable, cells: list[tuple[str, Any]], title: str) -> dict[str, list[int]]:
    """Return the row numbers for each label in the grouping column, whose `cells` come with their places."""
    groups: dict[str, list[int]] = {}
    spellings: dict[str, str] = {}
    for row, (place, cell) in enumerate(cells):
        cell = cell.value if isinstance(cell, MergedCell) else cell
        cell = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
        where = f"{table.source}, {place}, column {title!r}"
        if isinstance(cell, UnusableCell):
            raise ObservationError(f"{where} {cell.problem}")
        label = "" if cell is None else str(cell).strip()
        if not label:
            raise ObservationError(f"{where} is empty, so the row is in no group. Fill it in.")
        first = spellings.setdefault(" ".join(label.casefold().split()), label)
        if first != label:
            raise ObservationError(f"{where}: {label!r} may or may not be the group {first!r}. Spell it the same.")
        groups.setdefault(label, []).append(row)
    return groups


def _number_pattern(mark: str, other_mark: str) -> re.Pattern[str]:
    """Match a number with the decimal `mark`, whose thousands may be set apart by `other_mark` or a space."""
    grouped = rf"[1-9]\d{{0,2}}(?P<between>[{other_mark}' \xa0\u202f\u2019])\d{{3}}((?P=between)\d{{3}})*"
    return re.compile(rf"[+-]?(({grouped}|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII)


_NUMBER_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class _NumberParser:
    """Reads the cells of one table, which has one decimal mark.

    Cells such as 8,5 show which mark that is, and so say how to read 1,234 and 1.234.

    Args:
        cells: All the cells that will be read, each with its place.
        assume_decimal_points: Whether 1.234 is a decimal if no cell shows the mark. Otherwise it is refused.
    """

    def __init__(self, cells: Iterable[tuple[str, Any]], assume_decimal_points: bool) -> None:
        self._assume_decimal_points = assume_decimal_points
        #: For each decimal mark, the first cell that only that mark can read.
        self._evidence: dict[str, str] = {}
        self.note(cells)

    def note(self, cells: Iterable[tuple[str, Any]]) -> None:
        """Take in what some cells, each with its place, show of the decimal mark."""
        for where, cell in cells:
            if isinstance(cell, str) and len(readings := _readings(CENSORING_SIGN.sub("", cell, 1))) == 1:
                self._evidence.setdefault(next(iter(readings)), f"{where} has {cell!r:.40}")
        if len(self._evidence) > 1:
            raise ObservationError(f"Decimal points and commas are mixed: {', and '.join(self._evidence.values())}.")

    def read_column(self, cells: Sequence[str], located: Iterable[tuple[str, str]]) -> Array:
        """Return the numbers in many cells, with NaN for a missing value. They are integers if all are written so.

        `located` gives the same cells with their places, and is read only if they are not all plain numbers.
        """
        mark = next(iter(self._evidence), "." if self._assume_decimal_points else "")
        text = "".join(cells)
        if not any(sign in text for sign in ".,_" if sign != mark):
            plain = [cell.replace(",", ".") for cell in cells] if "," in text else cells
            if (numbers := _plain_numbers(plain)) is not None:
                if "." in text and not self._evidence:
                    # The point was assumed, so a decimal comma in a later cell is a conflict.
                    self._evidence["."] = next(f"{where} has {cell!r:.40}" for where, cell in located if "." in cell)
                return numbers
        located = list(located)
        self.note(located)
        values = [
            float(cell) if _NOT_FINITE.fullmatch(cell.strip()) else self.read(where, cell, True)
            for where, cell in located
        ]
        numbers = np.array(values, dtype=np.float64)
        has_mark = next(iter(self._evidence), ".") in text or "e" in text.casefold()
        return (
            numbers.astype(np.int64)
            if not has_mark and (np.abs(numbers) < 2**53).all() and not (numbers % 1).any()
            else numbers
        )

    def read_datum(self, where: str, cell: Any, allows_nan: bool) -> Datum:
        """Do as `read` does, but return a censored value such as "< 0,5" as the plain text "<0.5"."""
        if isinstance(cell, UnusableCell):
            raise ObservationError(f"{where} {cell.problem}")
        if isinstance(cell, str) and (sign := CENSORING_SIGN.match(cell)):
            if not _readings(number := cell[sign.end() :]):
                raise ObservationError(f"{where}: {cell!r:.40} needs the limit as a number, as in {sign[1]}0.5.")
            return f"{sign[1]}{self.read(where, number, False)}"
        return self.read(where, cell, allows_nan)

    def read(self, where: str, cell: Any, allows_nan: bool) -> float | None:
        """Return a cell's number, None if it is missing, or NaN if it is undefined. `where` names it in errors."""
        if cell is None:
            return None
        if str(cell).strip().casefold() in _NAN_WORDS:
            if not allows_nan:
                raise ObservationError(
                    f"{where}: {cell!r} is not a finite number. Write NA for a value that was not measured. "
                    f"{ALLOW_NAN_ADVICE}"
                )
            return math.nan
        if isinstance(cell, Real | np.bool_) and math.isfinite(cell):
            return float(cell)
        if isinstance(cell, str) and cell.strip().casefold() in _WORD_VALUES:
            return _WORD_VALUES[cell.strip().casefold()]
        readings = _readings(cell) if isinstance(cell, str) else {}
        if len(set(readings.values())) > 1:
            if not self._evidence and ("," in cell or not self._assume_decimal_points):
                raise ObservationError(f"{where}: {cell!r} may be a decimal or a number of thousands. {_NUMBER_ADVICE}")
            return readings[next(iter(self._evidence), ".")]
        value = next(iter(readings.values()), math.nan)
        if not math.isfinite(value):
            raise ObservationError(f"{where}: {cell!r:.40} is not a finite number. {_NUMBER_ADVICE}")
        return value


def _plain_numbers(cells: Sequence[str]) -> Array | None:
    """Convert cells that are all Python's integers, or its floats, or words for values. Otherwise return None."""
    for has_words in (False, True):
        texts = [_WORD_TEXTS.get(cell.strip().casefold(), cell) for cell in cells] if has_words else cells
        for convert, dtype in ((int, np.int64), (float, np.float64)):
            with suppress(ValueError, OverflowError):
                return np.fromiter(map(convert, texts), dtype, len(texts))
    return None


def _readings(cell: str) -> dict[str, float]:
    """Return the number that a cell means under each decimal mark that can read it."""
    text = cell.strip().translate(_TO_ASCII)
    readings = {}
    for mark, pattern in _NUMBER_PATTERNS.items():
        if match := pattern.fullmatch(text):
            readings[mark] = float(text.replace(match["between"] or "_", "").replace(mark, "."))
    return readings
