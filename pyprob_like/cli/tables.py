"""Observations from delimited text: a column for each name, a row for each time that it is reached."""

import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

from pyprob_like.errors import ObservationError, listed, suggest, warn

_DELIMITERS = ",;\t"
_MISSING = {"", "na", "n/a", "#n/a", "null", "none"}
_SUMMARIES = {"total", "totals", "grand total", "subtotal", "sum", "mean", "average"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")

Row = tuple[int, list[str]]


class Names(NamedTuple):
    """What a simulator can be given data for."""

    outputs: list[str]
    latents: list[str]


def read_table(path: Path, text: str, names: Names) -> dict[str, list[float | None]]:
    """Columns that match no name are passed over with a warning. Whatever is ambiguous is refused."""
    delimiter, header, rows = _find_header(path, text, names)
    columns = _match_columns(path, header, names)
    while rows and not any(rows[-1][1]) and not len(rows[-1][1]) == len(header) == 1:
        rows.pop()
    data: dict[str, list[float | None]] = {name: [] for name in columns}
    for line, cells in rows:
        # A lone pair of quotes is how a CSV writer marks a missing value in a table of one column.
        if not any(cells) and not len(cells) == len(header) == 1:
            if sum(map(bool, header)) == len(columns):
                raise ObservationError(f"{path}, line {line} is empty. Delete it, or write NA for a missing value.")
            continue
        if any(cell.casefold().rstrip(":") in _SUMMARIES for cell in cells):
            raise ObservationError(f"{path}, line {line} sums up the rows above it, and is no observation. Delete it.")
        if len(cells) <= max(columns.values()) or any(cells[len(header) :]):
            raise ObservationError(
                f"{path}, line {line} has {len(cells)} cells, and the header has {len(header)}. "
                "Write numbers with a decimal point and no thousands separator, and NA for a missing value."
            )
        for name, index in columns.items():
            data[name].append(_number(cells[index], delimiter, f"{path}, line {line}, column {header[index]!r}"))
    for name, values in data.items():
        if not values:
            raise ObservationError(f"{path} has a header but no rows.")
        if set(values) == {None}:
            raise ObservationError(f"The column for {name!r} in {path} has no values. Fill it in, or remove it.")
        if None in values:
            warn(f"{values.count(None)} of the {len(values)} values of {name!r} in {path} are missing.")
    return data


def _find_header(path: Path, text: str, names: Names) -> tuple[str, list[str], list[Row]]:
    """The delimiter, the first row that holds a name, and the rows after it."""
    known = {_fold(name) for name in (*names.outputs, *names.latents)}
    candidates, seen = [], []
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise ObservationError(f"{path}, line {reader.line_num} is not valid CSV: {error}.") from None
        seen.append(next((cells for _, cells in rows if any(cells)), []))
        for index, (_, cells) in enumerate(rows):
            if matches := sum(_fold(cell) in known for cell in cells):
                candidates.append((matches, (delimiter, cells, rows[index + 1 :])))
                break
    if not candidates:
        first = max(seen, key=len)
        hint = next(filter(None, (suggest(cell, names.outputs) for cell in first)), "")
        raise ObservationError(
            f"No column of {path} is named after an output of the simulator. Its first row has "
            f"{listed(f'{cell!r:.40}' for cell in first)}. "
            f"The simulator emits {listed(map(repr, names.outputs))}.{hint}"
        )
    return max(candidates, key=lambda candidate: candidate[0])[1]


def _match_columns(path: Path, header: list[str], names: Names) -> dict[str, int]:
    known = [*names.outputs, *names.latents]
    columns: dict[str, int] = {}
    for index, title in enumerate(header):
        # Only an output is matched loosely: a column "T" of times must not pin a latent "t".
        matches = [title] if title in known else [name for name in names.outputs if _fold(name) == _fold(title)]
        if len(matches) > 1:
            raise ObservationError(f"The column {title!r} of {path} could be {listed(map(repr, matches))}. Rename it.")
        if matches and columns.setdefault(matches[0], index) != index:
            raise ObservationError(f"{path} has two columns for {matches[0]!r}. Remove or rename one.")
    unused = [title for index, title in enumerate(header) if title and index not in columns.values()]
    if not columns:
        raise ObservationError(f"No column of {path} is one of {listed(map(repr, known))}: it has {unused}.")
    if unused:
        warn(f"Passed over in {path}, because no output or latent has that name: {listed(map(repr, unused))}.")
    if pinned := [name for name in columns if name not in names.outputs]:
        warn(f"{path} has data for the latent {listed(map(repr, pinned))}, which is therefore fixed and not inferred.")
    return columns


def _fold(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def _number(cell: str, delimiter: str, where: str) -> float | None:
    if cell.casefold() in _MISSING:
        return None
    plain = cell.replace("\N{MINUS SIGN}", "-")
    if delimiter == ";" and _GROUPED.fullmatch(plain):
        raise ObservationError(
            f"{where}: in a file with semicolons, {cell!r} may be a decimal or a number of thousands. "
            "Save it with commas between the cells."
        )
    if not _NUMBER.fullmatch(plain):
        raise ObservationError(
            f"{where}: {cell!r:.40} is not a finite number. Write numbers with a decimal point and no thousands "
            "separator or unit, and NA for a missing value."
        )
    return float(plain)
