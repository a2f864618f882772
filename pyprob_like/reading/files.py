"""Read observations from a file of any supported kind, or from a data frame."""

import codecs
import json
import os
from collections import Counter
from collections.abc import Callable
from datetime import date
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from pyprob_like.errors import ArgumentError, ObservationError, warn
from pyprob_like.execution import AnyModel, as_model
from pyprob_like.reading.arrays import as_cells, read_arrays
from pyprob_like.reading.covariates import read_covariate_arrays
from pyprob_like.reading.dates import TimeAxis
from pyprob_like.reading.delimited import find_table
from pyprob_like.reading.names import SimulatorNames, normalize_name
from pyprob_like.reading.tables import LARGE_DATA_ADVICE, MOST_ROWS, RawTable, check_table_size, read_table
from pyprob_like.reading.workbooks import find_sheet_table, is_workbook
from pyprob_like.storage.access import MOST_TEXT_BYTES, in_megabytes
from pyprob_like.text import listed

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DEFAULT_TIME_AXIS = TimeAxis()


def read_observations(
    source: Any,
    model: AnyModel | None,
    *,
    by: str | None = None,
    network: Any = None,
    sheet: str | None = None,
    time_unit: str | None = None,
    time_origin: str | date | None = None,
) -> Any:
    """Read observations for `infer` from a CSV, TSV, XLSX, ODS, JSON, NPY, NPZ or HDF5 file, or a pandas `DataFrame`.

    Args:
        source: The path or the frame.
        model: The simulator. A hundred executions show which columns are its names, unless the network's record
            of them serves: if the model is None, or its outputs are `Exact`.
        by: The title of a column by which to group the rows into several observations. A covariate that is read once,
            as one value, must be constant within each.
        network: A network whose outputs count as names too, however rarely the simulator emits them.
        sheet: The title of a workbook's sheet. It is needed only if several have one of the names as a column.
        time_unit: The simulator's unit for covariates that are given as dates or durations: "seconds", "minutes",
            "hours", "days", "weeks" or "years". By default the one in their name, or days for plain dates.
        time_origin: The simulator's time zero: a date, or the title of a column with one for each group. By default
            each group's earliest date. A warning says which defaults were used.

    Returns:
        A mapping from names to values, or a list of those if a JSON file holds a list. With `by`, a mapping from each
        value in that column, as text, to the observations in its rows.

    Example:
        >>> from pathlib import Path
        >>> def model():
        ...     mu = pp.sample(Normal(0, 1), name="mu")
        ...     for _ in range(2):
        ...         pp.observe(Normal(mu, 1), name="y")
        >>> _ = Path("ponds.csv").write_text("pond,y\\nA,1.5\\nA,2\\nB,0\\nB,-1\\n")
        >>> pp.read_observations("ponds.csv", model, by="pond")
        {'A': {'y': [1.5, 2.0]}, 'B': {'y': [0.0, -1.0]}}
    """
    if not is_source(source):
        raise ArgumentError(f"Observations are read from a path or a DataFrame, not from {source!r:.60}.")
    if not isinstance(sheet, str | None):
        raise ArgumentError(f"sheet must be the title of a sheet, as text, and is {sheet!r:.60}.")

    @cache
    def names() -> SimulatorNames:
        if (structure := getattr(network, "structure", None)) is not None and (
            model is None or structure.lacks_noise_model
        ):
            return SimulatorNames.recorded(network)
        if model is None:
            raise ArgumentError("The names in a table are matched with a model's, or with a network's. Give either.")
        return SimulatorNames.of(as_model(model), network)

    return read(source, names, by, sheet, TimeAxis(time_unit, time_origin))


def is_source(value: Any) -> bool:
    """Whether observations can be read from this value: it is a path, or behaves like a data frame."""
    return isinstance(value, str | os.PathLike) or (hasattr(value, "itertuples") and hasattr(value, "isna"))


def read(
    source: Any,
    names: Callable[[], SimulatorNames],
    by: str | None = None,
    sheet: str | None = None,
    time_axis: TimeAxis = _DEFAULT_TIME_AXIS,
) -> Any:
    """Read observations from a path or a frame.

    `names` is a function because finding them runs the simulator, and plain JSON does not need them.
    """
    if isinstance(source, str | os.PathLike) and is_workbook(Path(source)):
        return read_table(find_sheet_table(Path(source), names(), sheet), names(), by, time_axis)
    if sheet is not None:
        raise ArgumentError(f"The sheet {sheet!r} was asked for, and the observations are not in a workbook.")
    if not isinstance(source, str | os.PathLike):
        return read_table(
            _table_from_frame(source, [by, time_axis.origin, *names().covariates]), names(), by, time_axis
        )
    path = Path(source)
    if (arrays := read_arrays(path)) is not None:
        return _observations_from_arrays(str(path), arrays, names(), by, time_axis)
    if (size := path.stat().st_size) > MOST_TEXT_BYTES:
        raise ObservationError(
            f"{path} has {in_megabytes(size)}, and the limit for observations in text is "
            f"{in_megabytes(MOST_TEXT_BYTES)}. {LARGE_DATA_ADVICE}"
        )
    text = read_text(path)
    if not text.strip():
        raise ObservationError(f"{path} is empty.")
    if path.suffix.lower() != ".json" and not text.lstrip().startswith(("{", "[")):
        return read_table(find_table(str(path), text, names()), names(), by, time_axis)
    return _observations_from_json(path, _parse_json(path, text), names, by, time_axis)


def _observations_from_json(
    path: Path, content: Any, names: Callable[[], SimulatorNames], by: str | None, time_axis: TimeAxis
) -> Any:
    """Group parsed JSON as a table if `by` is given. Otherwise only its text needs reading, or else dropping."""
    if by is not None:
        if isinstance(content, list):
            keys = dict.fromkeys(key for row in content for key in row)
            check_table_size(str(path), len(content), len(keys))
            content = {key: [row.get(key) for row in content] for key in keys}
        return read_table(_table_from_columns(str(path), list(content.items())), names(), by, time_axis)
    records = content if isinstance(content, list) else [content]
    text_keys = {key for record in records for key, value in record.items() if _has_text(value)}
    if not text_keys and time_axis == _DEFAULT_TIME_AXIS:
        return content
    known = names().known
    if unused := sorted(text_keys - {*known, time_axis.origin}):
        warn(f"Passed over in {path}, because it is text and has no output's name: {listed(map(repr, unused))}.")
    for index, record in enumerate(records):
        source = f"{path}, object {index}" if isinstance(content, list) else str(path)
        data = {key: value for key, value in record.items() if key in known or key not in text_keys}
        if unused and not data:
            raise names().no_match_error(str(path), unused)
        _check_covariate_sizes(source, data, names())
        others = [(key, value) for key, value in record.items() if key not in known]
        records[index] = read_covariate_arrays(source, data, others, names(), time_axis)
    return records if isinstance(content, list) else records[0]


def _check_covariate_sizes(source: str, data: dict[str, Any], names: SimulatorNames) -> None:
    """Raise if the covariates among the `data` are beyond the limits of a table, as whose cells they are read."""
    covariates = [values for name, values in data.items() if name in names.covariates]
    rows = max((len(values) for values in covariates if isinstance(values, list) or np.ndim(values)), default=0)
    check_table_size(source, rows, len(covariates), "Pass such long covariates to infer as arrays, in a mapping.")


def _has_text(value: Any) -> bool:
    return any(isinstance(element, str) for element in (value if isinstance(value, list) else [value]))


def _table_from_frame(frame: Any, titles: list[Any]) -> RawTable:
    """Turn a data frame into a table, with those levels of its index that have one of the `titles` as columns.

    In a frame, NaN is how a missing value is written.
    """
    check_table_size("The data frame", *frame.shape)
    labels = list(frame.index)
    wanted = {normalize_name(title) for title in titles if isinstance(title, str)}
    wanted -= {normalize_name(str(title)) for title in frame.columns}
    if levels := [level for level in frame.index.names if isinstance(level, str) and normalize_name(level) in wanted]:
        frame = frame.reset_index(level=levels)
    rows = []
    for label, cells, gaps in zip(labels, frame.itertuples(index=False), frame.isna().to_numpy(), strict=True):
        # The label is a column with no title, in which a row of totals shows.
        values = [None if gap else cell for cell, gap in zip(cells, gaps, strict=True)]
        rows.append((f"row {label!r}", [*values, label]))
    header = [*(str(title).strip() for title in frame.columns), ""]
    return RawTable("the data frame", header, list(rows), has_nan_as_none=True)


def _observations_from_arrays(
    source: str, arrays: list[tuple[str, Any]], names: SimulatorNames, by: str | None, time_axis: TimeAxis
) -> Any:
    """Match titled arrays to the simulator's names. A lone untitled array is taken for its only output."""
    if [title for title, _ in arrays] == [""]:
        if len(names.outputs) != 1:
            raise ObservationError(
                f"The array in {source} has no name, and the simulator emits {listed(map(repr, names.outputs))}. "
                "Name it, as in numpy.savez(path, y=array)."
            )
        arrays = [(names.outputs[0], arrays[0][1])]
    if by is not None:
        check_table_size(source, max((array.size for _, array in arrays), default=0), len(arrays))
        table = _table_from_columns(source, [(title, as_cells(array)) for title, array in arrays])
        return read_table(table, names, by, time_axis)
    titles = [title for title, _ in arrays]
    indices = names.match(source, titles, origin=time_axis.origin_column(source, titles))
    data = {name: arrays[index][1] for name, index in indices.items()}
    for name, array in data.items():
        if names.allows_nan.get(name) and np.ma.is_masked(array):
            warn(
                f"{np.ma.count_masked(array)} of the values of {name!r} in {source} equal its fill value, and so are "
                "missing. For NaN to mean undefined, save it with no fill value, or with a number as that."
            )
    _check_covariate_sizes(source, data, names)
    data |= {name: as_cells(array) for name, array in data.items() if name in names.covariates}
    others = [
        (title, as_cells(array))
        for index, (title, array) in enumerate(arrays)
        if names.covariates and index not in indices.values() and array.ndim < 2 and array.size <= MOST_ROWS
    ]
    return read_covariate_arrays(source, data, others, names, time_axis)


def _table_from_columns(source: str, columns: list[tuple[str, Any]]) -> RawTable:
    lengths = {len(values) if isinstance(values, list) else None for _, values in columns}
    if len(lengths) != 1 or None in lengths:
        raise ObservationError(f"To be grouped, everything in {source} must be a column of one length.")
    rows = zip(*(values for _, values in columns), strict=True)
    return RawTable(
        source, [title for title, _ in columns], [(f"row {number}", row) for number, row in enumerate(rows)]
    )


def read_text(path: Path) -> str:
    """Decode a file by its byte order mark, or else as UTF-16 if it starts like that, UTF-8 or Windows-1252."""
    data = path.read_bytes()
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2] and data[:2].strip(b"\0"):
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in every code page. A header that this garbles matches no name, and is reported.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ObservationError(f"{path} is not text in a known encoding. Save it as CSV or JSON, in UTF-8.")
    return text


def _parse_json(path: Path, text: str) -> Any:
    """Parse an object or a list of objects. A repeated key, whose earlier values JSON would drop, is an error."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for name, count in Counter(name for name, _ in pairs).most_common(1):
            if count > 1:
                raise ObservationError(f"{path} has {name!r} {count} times. Give its values as one list.")
        return dict(pairs)

    try:
        content = json.loads(text, object_pairs_hook=without_repeats)
    except (ValueError, RecursionError) as error:
        raise ObservationError(f"{path} is not valid JSON: {error}.") from None
    records = content if isinstance(content, list) else [content]
    if not records or not all(isinstance(record, dict) for record in records):
        raise ObservationError(f'{path} must hold an object such as {{"y": [8, 9]}}, or a list of such objects.')
    return content
