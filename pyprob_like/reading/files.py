"""Read observations from a file of any supported kind, or from a data frame."""

import codecs
import json
import os
from collections import Counter
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from pyprob_like.errors import ArgumentError, ObservationError, warn
from pyprob_like.execution import Simulator, as_model
from pyprob_like.reading.arrays import read_arrays
from pyprob_like.reading.delimited import find_table
from pyprob_like.reading.names import Names
from pyprob_like.reading.tables import Table, read_table
from pyprob_like.text import listed

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_observations(
    source: Any, model: Simulator | Callable[[], Any], *, by: str | None = None, network: Any = None
) -> Any:
    """Observations for `infer`, from a CSV, TSV, JSON, NPY, NPZ or HDF5 file, or from a pandas `DataFrame`.

    Args:
        source: The path or the frame.
        model: The simulator. A hundred executions show which columns are its names.
        by: A column. The result then maps each of its values, as text, to the observations in those rows.
        network: Its outputs count as names too, however rarely the simulator emits them.
    """
    if not is_source(source):
        raise ArgumentError(f"Observations are read from a path or a DataFrame, not from {source!r:.60}.")
    return read(source, cache(lambda: Names.of(as_model(model), () if network is None else network.observed)), by)


def is_source(given: Any) -> bool:
    return isinstance(given, str | os.PathLike) or (hasattr(given, "itertuples") and hasattr(given, "isna"))


def read(source: Any, names: Callable[[], Names], by: str | None = None) -> Any:
    """Plain JSON needs no `names`, and may hold a list of observations."""
    if not isinstance(source, str | os.PathLike):
        return read_table(_of_frame(source, by), names(), by)
    path = Path(source)
    if (arrays := read_arrays(path)) is not None:
        return _of_arrays(str(path), arrays, names(), by)
    if not (text := _decode(path)).strip():
        raise ObservationError(f"{path} is empty.")
    if path.suffix.lower() != ".json" and not text.lstrip().startswith(("{", "[")):
        return read_table(find_table(str(path), text, names()), names(), by)
    content = _read_json(path, text)
    if by is not None:
        if isinstance(content, list):
            content = {key: [row.get(key) for row in content] for key in {key: 0 for row in content for key in row}}
        return read_table(_of_columns(str(path), list(content.items())), names(), by)
    items = content if isinstance(content, list) else [content]
    wordy = {key for item in items for key, value in item.items() if _has_text(value)}
    if wordy and (unused := sorted(wordy - {*names().outputs, *names().latents})):
        warn(f"Passed over in {path}, because it is text and has no output's name: {listed(map(repr, unused))}.")
        items = [{key: value for key, value in item.items() if key not in unused} for item in items]
        if not all(items):
            raise names().none_in(str(path), unused)
    return items if isinstance(content, list) else items[0]


def _has_text(value: Any) -> bool:
    return any(isinstance(item, str) for item in (value if isinstance(value, list) else [value]))


def _of_frame(frame: Any, by: str | None) -> Table:
    """In a frame, NaN is how a missing value is written."""
    labels = list(frame.index)
    if by is not None and by in frame.index.names and by not in frame.columns:
        frame = frame.reset_index(level=by)
    rows = []
    for label, cells, gaps in zip(labels, frame.itertuples(index=False), frame.isna().to_numpy(), strict=True):
        # The label is a column with no title, in which a row of totals shows.
        rows.append((f"row {label!r}", [*(None if gap else own for own, gap in zip(cells, gaps, strict=True)), label]))
    return Table("the data frame", [*(str(title).strip() for title in frame.columns), ""], list(rows))


def _of_arrays(source: str, arrays: list[tuple[str, Any]], names: Names, by: str | None) -> Any:
    if [title for title, _ in arrays] == [""]:
        if len(names.outputs) != 1:
            raise ObservationError(
                f"The array in {source} has no name, and the simulator emits {listed(map(repr, names.outputs))}. "
                "Name it, as in numpy.savez(path, y=array)."
            )
        arrays = [(names.outputs[0], arrays[0][1])]
    if by is not None:
        return read_table(_of_columns(source, [(title, array.tolist()) for title, array in arrays]), names, by)
    return {name: arrays[index][1] for name, index in names.match(source, [title for title, _ in arrays]).items()}


def _of_columns(source: str, columns: list[tuple[str, Any]]) -> Table:
    lengths = {len(values) if isinstance(values, list) else None for _, values in columns}
    if len(lengths) != 1 or None in lengths:
        raise ObservationError(f"To be grouped, everything in {source} must be a column of one length.")
    rows = zip(*(values for _, values in columns), strict=True)
    return Table(source, [title for title, _ in columns], [(f"row {number}", row) for number, row in enumerate(rows)])


def _decode(path: Path) -> str:
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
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


def _read_json(path: Path, text: str) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for name, count in Counter(name for name, _ in pairs).most_common(1):
            if count > 1:
                raise ObservationError(f"{path} has {name!r} {count} times. Give its values as one list.")
        return dict(pairs)

    try:
        content = json.loads(text, object_pairs_hook=without_repeats)
    except (ValueError, RecursionError) as error:
        raise ObservationError(f"{path} is not valid JSON: {error}.") from None
    items = content if isinstance(content, list) else [content]
    if not items or not all(isinstance(item, dict) for item in items):
        raise ObservationError(f'{path} must hold an object such as {{"y": [8, 9]}}, or a list of such objects.')
    return content
