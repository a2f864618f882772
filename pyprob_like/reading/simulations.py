"""Stored simulations from a file: an array or a column for each draw, output and covariate, and a row for each run.

Columns titled `y[0]`, `y[1]` and so on make one array. A column that numbers the runs is no output. A network would
learn from it, and real data would not have it.
"""

import math
import re
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pyprob_like.arrays import Array, Shape
from pyprob_like.errors import ObservationError, warn
from pyprob_like.reading.arrays import as_cells, read_arrays
from pyprob_like.reading.delimited import stream_table
from pyprob_like.reading.files import read_text
from pyprob_like.reading.names import normalize_name
from pyprob_like.reading.tables import TextColumnError, read_columns
from pyprob_like.storage.access import within_memory
from pyprob_like.text import listed, suggest
from pyprob_like.traces.traces import RETURN

_ELEMENT_TITLE = re.compile(r"(.+?)\s*\[\s*(\d+(?:\s*,\s*\d+)*)\s*\]")
#: The normalised titles of columns that label runs, if they hold whole numbers or text.
_INDEX_TITLE = re.compile(
    r"unnamed:_\d+|#|(index|idx|id|row|run|sim|simulation|rep|replicate|trial|iter|iteration|job|task|(random_|rng_)?seed)"
    r"[_.]?(id|index|no\.?|nr|num|number|#)?|.*_id"
)
#: The normalised titles of columns that may say how long each run took.
_TIMING_TITLE = re.compile(r"(wall|cpu|elapsed|run_?time)_?(clock)?_?(time)?(_\(?(m?s|secs?|seconds)\)?)?")
#: With fewer rows, a count that rises in every row may do so by chance.
_ROWS_TO_SHOW_NUMBERING = 8
#: The memory that reading takes for each byte of a table in text, if its numbers have several digits.
_BYTES_PER_TEXT_BYTE = 4
_LABELS_RUNS = "it labels the runs"
_CHOOSE_ADVICE = "If it is no output, name those that are with --outputs."


class Simulations(NamedTuple):
    """The arrays in a file, by name."""

    draws: dict[str, Array]
    outputs: dict[str, Array]
    covariates: dict[str, Array]
    #: The titles of the arrays or columns that are none of those.
    passed_over: list[str]
    #: For a table in text, the line of each row.
    lines: Array | None


def read_simulations(
    path: Path, draws: Collection[str], outputs: Sequence[str] | None, covariates: Sequence[str] = ()
) -> Simulations:
    """Read the named arrays from an NPZ, HDF5 or CSV file. Unless `outputs` are named, all else in it is an output."""
    named = [*draws, *(outputs or ()), *covariates]

    def name_of(title: str) -> str:
        match = _ELEMENT_TITLE.fullmatch(title)
        return match[1] if match and title not in named else title

    def is_wanted(title: str) -> bool:
        return bool(title) and (outputs is None or normalize_name(name_of(title)) in map(normalize_name, named))

    def is_covariate(title: str) -> bool:
        return normalize_name(name_of(title)) in map(normalize_name, covariates)

    titled, lines = _read_titled(path, named, is_wanted, is_covariate)
    groups: dict[str, list[tuple[str, Array | ObservationError | None]]] = {}
    for title, column in titled:
        groups.setdefault(name_of(title), []).append((title, column))
    for name in named:
        alike = [other for other in groups if other not in named and normalize_name(other) == normalize_name(name)]
        if name not in groups and len(alike) == 1:
            warn(f"{alike[0]!r} in {path} is taken for {name!r}.")
            groups[name] = [(name + title.removeprefix(alike[0]), column) for title, column in groups.pop(alike[0])]
        if name not in groups or not name:
            raise ObservationError(
                f"{path} has no array or column {name!r}.{suggest(name, groups.keys() - set(named))} It has "
                f"{listed(map(repr, groups))}."
            )
    if outputs is None:
        unnamed = [name for name in groups if name not in named]
        reasons = {name: reason for name in unnamed if (reason := _why_no_output(name, groups[name][0][1], groups))}
        for name, reason in reasons.items():
            remedy = " If it is an output, name it with --outputs." * (reason == _LABELS_RUNS)
            warn(f"Passed over in {path}, because {reason}: {name!r}.{remedy}")
        if not (outputs := [name for name in unnamed if name not in reasons]):
            raise ObservationError(f"{path} has no outputs: it has only {listed(map(repr, groups))}.")
        for name in outputs:
            if _TIMING_TITLE.fullmatch(normalize_name(name)):
                warn(f"{name!r} in {path} is taken for an output, but may be the time a run took. {_CHOOSE_ADVICE}")
    arrays = {name: _join(path, name, groups[name], name in named) for name in (*draws, *outputs, *covariates)}
    num_rows = len(arrays[named[0]])
    for name in outputs:
        if name not in named and num_rows not in arrays[name].shape:
            raise ObservationError(
                f"{name!r} in {path} has the shape {arrays[name].shape}, and there are {num_rows:,} runs. "
                f"{_CHOOSE_ADVICE}"
            )
    passed_over = [name or "(no title)" for name in groups if name not in arrays]
    drawn, emitted, given = ({name: arrays[name] for name in names} for names in (draws, outputs, covariates))
    return Simulations(drawn, emitted, given, passed_over, lines)


def _read_titled(
    path: Path, named: list[str], is_wanted: Callable[[str], bool], may_be_text: Callable[[str], bool]
) -> tuple[list[tuple[str, Array | ObservationError | None]], Array | None]:
    """Return each title with its array, or with the error from reading that, or with None if it is not wanted.

    The second result is the line of each row, for a table in text.
    """
    if (arrays := read_arrays(path)) is not None:
        if [title for title, _ in arrays] == [""]:
            raise ObservationError(
                f"The array in {path} has no name. Save named ones, as in numpy.savez(path, x=x, y=y)."
            )
        return [(title, _array_or_error(path, title, array, may_be_text(title))) for title, array in arrays], None
    known = {normalize_name(name.partition("[")[0]) for name in named}
    needed = _BYTES_PER_TEXT_BYTE * path.stat().st_size
    with within_memory(path, needed, ObservationError, "Save the simulations as NPZ or HDF5, or fewer of them."):
        if not (text := read_text(path)) or text.isspace():
            raise ObservationError(f"{path} is empty.")
        table = stream_table(str(path), text, lambda cell: normalize_name(cell.partition("[")[0]) in known, named)
        wanted = [index for index, title in enumerate(table.header) if is_wanted(title)]
        columns, lines = read_columns(table, wanted, [index for index in wanted if may_be_text(table.header[index])])
    return [(title, columns.get(index)) for index, title in enumerate(table.header)], lines


def _array_or_error(path: Path, title: str, array: Array, may_be_text: bool) -> Array | ObservationError:
    if may_be_text and array.dtype.kind in "OSU" and array.ndim:
        return np.array(as_cells(array), dtype=object)
    if array.dtype.kind not in "biuf":
        kind = TextColumnError if array.dtype.kind in "OSU" else ObservationError
        return kind(f"{title!r} in {path} is not an array of real numbers: it has {array.ravel()[:1]}.")
    # NetCDF files give NaN as their fill value, which masks it.
    return np.ma.getdata(array) if np.isnan(np.ma.getdata(array)[np.ma.getmaskarray(array)]).all() else array


def _why_no_output(name: str, column: Array | ObservationError | None, names: Collection[str]) -> str:
    """Say why a column is plainly no output, or return "" if it may be one."""
    if not name:
        return "it has no title"
    if name == RETURN or (name in ("weight", "log_weight") and {"weight", "log_weight"} <= set(names)):
        return "it is one that to_csv adds"
    if isinstance(column, TextColumnError):
        return "it is text"
    has_index_title = _INDEX_TITLE.fullmatch(normalize_name(name))
    if not isinstance(column, np.ndarray):
        return _LABELS_RUNS if has_index_title else ""
    if not column.ndim:
        return "it is one number for all runs"
    if column.size != len(column) or not np.array_equal(numbers := column.ravel().astype(float), np.floor(numbers)):
        return ""
    counts_rows = (np.diff(numbers) > 0).all() or (np.diff(np.sort(numbers)) == 1).all()
    is_numbering = counts_rows and len(numbers) >= _ROWS_TO_SHOW_NUMBERING
    return _LABELS_RUNS if has_index_title or is_numbering else ""


def _join(path: Path, name: str, group: list[tuple[str, Array | ObservationError | None]], is_named: bool) -> Array:
    """Make one array of the columns of a name. Their indices must be complete, and begin at 0 or at 1."""
    columns: dict[Shape, Array] = {}
    for title, column in group:
        if not isinstance(column, np.ndarray):
            raise ObservationError(f"{column}" if is_named else f"{column} {_CHOOSE_ADVICE}")
        index = () if title == name else tuple(map(int, title[title.rindex("[") + 1 : -1].split(",")))
        if index in columns:
            raise ObservationError(f"{path} has {title!r} twice. Remove or rename one.")
        if not column.ndim:
            raise ObservationError(f"{title!r} in {path} is one number, and must have a row for each run.")
        columns[index] = column
    if list(columns) == [()]:
        return columns[()]
    indices = sorted(columns)
    if len({(len(index), column.shape) for index, column in columns.items()}) == 1:
        first = int(np.min(indices) > 0)
        shape = tuple(int(last) + 1 - first for last in np.max(indices, axis=0))
        if math.prod(shape) == len(indices):
            stack = np.ma.stack if any(map(np.ma.is_masked, columns.values())) else np.stack
            joined: Array = stack([columns[index] for index in indices], axis=1)
            return joined.reshape(len(joined), *shape, *joined.shape[2:])
    raise ObservationError(
        f"The columns {listed(repr(title) for title, _ in group)} of {path} do not make a whole array. Give every "
        "element once, counted from 0 or from 1, or give the columns names without brackets."
    )
