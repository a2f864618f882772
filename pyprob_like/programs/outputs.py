"""Find the numbers of an output in the text that a program wrote.

Output that is not as expected raises a `ValueError`, whose words continue "the file ...". Nothing is passed over but
blank lines and comments, because a number that is taken from the wrong place gives a wrong posterior with no sign.
"""

import csv
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyprob_like.arrays import Array

_LINE = re.compile(r".+")
#: Fortran writes a double's exponent with a D, and leaves the letter out if the exponent has three digits.
_FORTRAN_NUMBER = re.compile(r"([-+]?\d*\.\d*)(?:[dD]([-+]?\d+)|([-+]\d{3}))")
#: A point may lie beyond an end of a grid by this share of the step there, as programs round what they print.
_GRID_SLACK = 0.01


@dataclass(frozen=True)
class OutputReader:
    """Where an output is in a text. With no `column`, `key` or `pattern`, the text holds nothing but its numbers."""

    #: The title of a column of a table, or its number from 1.
    column: str | int | None = None
    #: The path to a value in JSON, with a dot between the steps.
    key: str | None = None
    #: A regular expression, whose one group holds some of the numbers each time that it matches.
    pattern: re.Pattern[str] | None = None
    #: How many lines at the start are left out.
    skip: int = 0

    def __call__(self, text: str) -> Array:
        """The numbers as floats. A column is a vector, JSON has its own shape, and otherwise one number has no axis."""
        text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
        text = "".join(text.split("\n", self.skip)[self.skip :])
        if self.key is not None:
            return _json_value(text, self.key)
        if self.column is not None:
            cells = _column(text, self.column)
        else:
            parts = _lines(text) if self.pattern is None else (match[1] or "" for match in self.pattern.finditer(text))
            cells = (cell for part in parts for cell in re.split(r"\s*,\s*|\s+", part.strip()))
        numbers = np.fromiter(map(_number, cells), np.float64)
        if not len(numbers):
            lacking = "numbers" if self.pattern is None else f"match for the pattern {self.pattern.pattern!r}"
            raise ValueError(f"has no {lacking}")
        return numbers.reshape(()) if len(numbers) == 1 and self.column is None else numbers


def interpolated(grid: Array, values: Array, points: Any) -> Array:
    """The `values`, one for each element of an ascending `grid`, interpolated linearly at `points` of any shape.

    Where the grid repeats a number, as at a jump, the later value holds from there on. Nothing is extrapolated.
    """
    if len(grid) != len(values):
        raise ValueError(f"has a grid of {len(grid)} numbers for {len(values)} values")
    if not np.isfinite(grid).all():
        raise ValueError(f"has {grid[~np.isfinite(grid)][0]} in the column of its grid")
    steps = np.diff(grid)
    if len(falls := np.flatnonzero(steps < 0)):
        raise ValueError(f"has a grid that must ascend, and falls from {grid[falls[0]]:g} to {grid[falls[0] + 1]:g}")
    points, steps = np.asarray(points, np.float64), steps[steps > 0]
    before, after = _GRID_SLACK * steps[[0, -1]] if len(steps) else (0, 0)
    if not (is_inside := (points >= grid[0] - before) & (points <= grid[-1] + after)).all():
        missed = np.extract(~is_inside, points)[0]
        raise ValueError(f"has a grid from {grid[0]:g} to {grid[-1]:g}, which does not reach {missed:g}")
    return np.asarray(np.interp(points, grid, values))


def _lines(text: str) -> Iterator[str]:
    """The lines that are neither blank nor comments. They come one by one, as a list takes many times the memory."""
    return (line for match in _LINE.finditer(text) if (line := match[0]).lstrip()[:1] not in ("", "#"))


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        if match := _FORTRAN_NUMBER.fullmatch(cell):
            return float(f"{match[1]}e{match[2] or match[3]}")
        if cell == "NA":
            return np.nan
        raise ValueError(f"has {cell!r:.60} in place of a number") from None


def _column(text: str, column: str | int) -> Iterator[str]:
    """The cells in a column of a table. A title may come after other lines, and may follow a "#"."""
    if isinstance(column, str):
        delimiter, header, text = _find_header(text, column)
        index, width = header.index(column), len(header)
    else:
        first_line = next(_lines(text), "")
        delimiter = next((mark for mark in ";\t," if mark in first_line.strip()), " ")
        index, width = column - 1, len(_cells(first_line, delimiter)) or column
        if column > width:
            raise ValueError(f"has no column {column}, but only {width}")
    for line in _lines(text):
        if len(row := _cells(line, delimiter)) != width:
            raise ValueError(f"has a row of {len(row)} cells in a table of {width} columns: {' '.join(row)!r:.80}")
        if any(row):
            # A file with semicolons may have decimal commas.
            yield row[index].replace(",", ".") if delimiter == ";" else row[index]


def _find_header(text: str, title: str) -> tuple[str, list[str], str]:
    """The delimiter and the cells of the first line that has a cell with this title, and the text below that line."""
    for match in _LINE.finditer(text):
        if title in (line := match[0]):
            header = line.strip(" ").lstrip("# ")
            delimiters = [mark for mark in ";\t," if mark in header] or [","] * (header.strip('"') == title) or [" "]
            for delimiter in delimiters:
                if (count := (cells := _cells(header, delimiter)).count(title)) > 1:
                    raise ValueError(f"has {count} columns with the title {title!r}")
                if count:
                    return delimiter, cells, text[match.end() :]
    raise ValueError(f"has no column with the title {title!r}")


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"is not valid CSV: {error}") from None
    return [cell.strip() for cell in cells]


def _json_value(text: str, key: str) -> Array:
    try:
        value = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"is not JSON: {error}") from None
    for step in [key] if isinstance(value, dict) and key in value else filter(None, key.split(".")):
        value = _json_step(value, step)
    if not _holds_only_numbers(value):
        raise ValueError(f"has {value!r:.60} under {key!r}, in place of numbers")
    try:
        return np.array(value, dtype=np.float64)
    except (ValueError, OverflowError):
        raise ValueError(f"has lists of unequal lengths under {key!r}") from None


def _json_step(value: Any, step: str) -> Any:
    """Take a key from an object, or an index from a list. Any other step is taken in each element of a list."""
    if isinstance(value, list) and not step.isdecimal():
        return [_json_step(element, step) for element in value]
    try:
        return value[int(step) if isinstance(value, list) else step]
    except (LookupError, TypeError):
        raise ValueError(f"has no key {step!r}") from None


def _holds_only_numbers(value: Any) -> bool:
    """Whether a JSON value is a number, null (which is NaN), or a list of such values."""
    return all(map(_holds_only_numbers, value)) if isinstance(value, list) else isinstance(value, int | float | None)
