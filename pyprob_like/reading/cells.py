"""The numbers in a table's cells.

A file may write them with decimal points or with decimal commas, and its cells show which. A cell that could be read in
two ways is refused.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ObservationError
from pyprob_like.traces.observations import ALLOW_NAN_ADVICE, CENSORING_SIGN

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

#: A value from a cell. A censored one is text, such as "<0.5".
Datum = float | str | None


@dataclass(frozen=True)
class Cells:
    """Some cells of a column. Iterating gives each value after its place, such as "data.csv, line 3, column 'y'".

    A place is only for errors, and takes more memory than a value, so `place` makes it from the cell's index.
    """

    values: list[Any]
    place: Callable[[int], str]

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[tuple[str, Any]]:
        return zip(map(self.place, range(len(self))), self.values, strict=True)

    def with_values(self, values: list[Any]) -> "Cells":
        """Other values, in the same places."""
        return Cells(values, self.place)

    def at(self, indices: Sequence[int]) -> "Cells":
        """The cells at these ascending indices, as far as the column reaches."""
        values = [self.values[index] for index in indices if index < len(self.values)]
        return Cells(values, lambda position: self.place(indices[position]))


class MergedCell(NamedTuple):
    """A cell of a workbook that is covered by a merged cell with this `value`, which begins above it or to its left."""

    value: Any
    is_below: bool


class UnusableCell(NamedTuple):
    """A cell of a workbook that is an error if it is read. The `problem` continues a sentence that names the cell."""

    problem: str


def is_missing(cell: Any) -> bool:
    """Whether a cell is empty, NaN, or a word for a missing value."""
    word = str(cell).strip().casefold()
    return word in _NAN_WORDS or _WORD_VALUES.get(word, 0) is None


def _number_pattern(mark: str, other_mark: str) -> re.Pattern[str]:
    """Match a number with the decimal `mark`, whose thousands may be set apart by `other_mark` or a space."""
    grouped = rf"[1-9]\d{{0,2}}(?P<between>[{other_mark}' \xa0\u202f\u2019])\d{{3}}((?P=between)\d{{3}})*"
    return re.compile(rf"[+-]?(({grouped}|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII)


_NUMBER_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class NumberParser:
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
            if isinstance(cell, str) and len(readings := number_readings(CENSORING_SIGN.sub("", cell, 1))) == 1:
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
            if not number_readings(number := cell[sign.end() :]):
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
        readings = number_readings(cell) if isinstance(cell, str) else {}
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


def number_readings(cell: str) -> dict[str, float]:
    """Return the number that a cell means under each decimal mark that can read it."""
    text = cell.strip().translate(_TO_ASCII)
    readings = {}
    for mark, pattern in _NUMBER_PATTERNS.items():
        if match := pattern.fullmatch(text):
            readings[mark] = float(text.replace(match["between"] or "_", "").replace(mark, "."))
    return readings
