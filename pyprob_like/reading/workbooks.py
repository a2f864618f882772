"""Find the table in a workbook: `.xlsx`, `.xls`, `.xlsb` or `.ods`.

Calamine reads the values. It gives no sign of a cell that holds an error, or a formula that was never calculated, and
those would be read as missing or as zero. So the XML of the two common formats is searched for such cells too.
"""

import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from pyprob_like.errors import ObservationError
from pyprob_like.reading.cells import MergedCell, UnusableCell
from pyprob_like.reading.names import SimulatorNames, normalize_name
from pyprob_like.reading.tables import RawTable
from pyprob_like.text import listed, suggest

_XLS_SIGNATURE = bytes.fromhex("d0cf11e0a1b11ae1")
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_NOT_CALCULATED = "holds a formula with no result. Open the workbook in a spreadsheet program, and save it again."
#: A formula that summarises a range within one column, as either format writes it.
_SUMMARY = re.compile(
    r"(?:SUM|SUBTOTAL|AVERAGE|MEDIAN|STDEV[.A-Z]*|COUNTA?|MIN|MAX)\((?:\d+[,;])?[\[.$]*([A-Z]+)\$?\d+:[.$]*\1\$?\d+"
)

#: A cell's row and column, counted from zero.
Position = tuple[int, int]


class _Marks(NamedTuple):
    """What a sheet holds beside its values."""

    unusable: dict[Position, UnusableCell]
    #: The first and the last cell of each merged range.
    merged: list[tuple[Position, Position]]


def is_workbook(path: Path) -> bool:
    """Whether a file's content is that of a workbook, whatever its name."""
    with path.open("rb") as file:
        start = file.read(len(_XLS_SIGNATURE))
    if not start.startswith(b"PK"):
        return start == _XLS_SIGNATURE
    try:
        with zipfile.ZipFile(path) as archive:
            return not _WORKBOOK_PARTS.isdisjoint(archive.namelist())
    except (zipfile.BadZipFile, ValueError, NotImplementedError, OSError):
        return path.suffix.lower() in (".xlsx", ".xlsm", ".xlsb", ".ods")


def find_sheet_table(path: Path, names: SimulatorNames, sheet: str | None) -> RawTable:
    """Return the table in the `sheet`, or else in the only visible sheet that has one of the `names` as a title."""
    content = path.read_bytes()
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {title: workbook.get_sheet_by_name(title) for title in _candidate_sheets(path, workbook, sheet)}
        grids = {title: cells.to_python(skip_empty_area=False) for title, cells in sheets.items()}
        title, header_row = _choose_sheet(path, grids, names)
        marks = _read_marks(content, title)
    except ObservationError:
        raise
    except (CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError, LookupError, ValueError) as error:
        raise ObservationError(
            f"{path} cannot be read as a workbook: {error}. If it has a password, save it without one."
        ) from None
    grid: list[list[Any]] = [list(map(_whole_if_possible, row)) for row in grids[title]]
    _apply(_Marks(marks.unusable, marks.merged or sheets[title].merged_cell_ranges or []), grid)
    header = ["" if isinstance(cell, UnusableCell) else str(_shown(cell)) for cell in grid[header_row]]
    rows = [(f"row {number}", cells) for number, cells in enumerate(grid[header_row + 1 :], header_row + 2)]
    return RawTable(f"{path}, sheet {title!r}", header, list(rows), assume_decimal_points=False)


def _candidate_sheets(path: Path, workbook: CalamineWorkbook, sheet: str | None) -> list[str]:
    worksheets = [metadata for metadata in workbook.sheets_metadata if metadata.typ == SheetTypeEnum.WorkSheet]
    if sheet is None:
        return [metadata.name for metadata in worksheets if metadata.visible == SheetVisibleEnum.Visible]
    titles = [metadata.name for metadata in worksheets]
    for title in titles:
        if title.strip().casefold() == sheet.strip().casefold():
            return [title]
    raise ObservationError(
        f"{path} has no sheet {sheet!r}.{suggest(sheet, titles)} It has {listed(map(repr, titles))}."
    )


def _choose_sheet(path: Path, grids: dict[str, list[list[Any]]], names: SimulatorNames) -> tuple[str, int]:
    """Return the title of the only sheet that has a header, and the row of that."""
    header_rows = {title: row for title, grid in grids.items() if (row := _header_row(grid, names)) is not None}
    if len(header_rows) > 1:
        raise ObservationError(
            f"{path} has data in the sheets {listed(map(repr, header_rows))}. Choose one with --sheet (sheet=)."
        )
    if not header_rows:
        first_rows = (next((row for row in grid if any(cell != "" for cell in row)), []) for grid in grids.values())
        titles = [str(cell) for row in first_rows for cell in row if cell != ""]
        raise names.no_match_error(str(path), titles) if titles else ObservationError(f"{path} is empty.")
    return header_rows.popitem()


def _header_row(grid: list[list[Any]], names: SimulatorNames) -> int | None:
    """The row that has the most of the `names`, of those before the data. A caption above it may have one too."""
    known = {normalize_name(name) for name in names.known}
    counts: dict[int, tuple[int, int]] = {}
    for index, row in enumerate(grid):
        titles = [cell for cell in row if isinstance(cell, str) and cell]
        if name_count := sum(normalize_name(title) in known for title in titles):
            counts[index] = name_count, len(titles)
        elif counts and any(not isinstance(cell, str) or cell[:1].isdigit() for cell in row):
            break
    return max(counts, key=lambda index: counts[index], default=None)


def _whole_if_possible(cell: Any) -> Any:
    """A workbook stores 7 as 7.0, and shows it as 7, which is also how a group should be named."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return int(cell)
    return cell.strip() if isinstance(cell, str) else cell


def _shown(cell: Any) -> Any:
    return cell.value if isinstance(cell, MergedCell) else cell


def _apply(marks: _Marks, grid: list[list[Any]]) -> None:
    """Put the marks into the grid. It grows to hold an unusable cell, which has no value and so may lie beyond it."""
    height = max([len(grid), *(row + 1 for row, _ in marks.unusable)])
    width = max([len(grid[0]), *(column + 1 for _, column in marks.unusable)])
    grid += ([] for _ in range(height - len(grid)))
    for cells in grid:
        cells += [""] * (width - len(cells))
    for (row, column), unusable in marks.unusable.items():
        grid[row][column] = unusable
    for (top, left), (bottom, right) in marks.merged:
        for row in range(top, min(bottom + 1, height)):
            for column in range(left, min(right + 1, width)):
                if (row, column) != (top, left) and grid[top][left] != "":
                    grid[row][column] = MergedCell(grid[top][left], is_below=column == left)


def _read_marks(content: bytes, title: str) -> _Marks:
    """Search the XML of the sheet. The binary formats have none, and only spreadsheet programs write those."""
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if "xl/workbook.xml" in archive.namelist():
                return _Marks(dict(_unusable_in_xlsx(archive, title)), [])
            if "content.xml" in archive.namelist():
                return _marks_in_ods(archive, title)
    return _Marks({}, [])


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    """An element's attributes by their local names, since the namespaces differ between versions of a format."""
    return {name.rpartition("}")[2]: value for name, value in element.items()}


def _unusable(column: int, formula: str, has_result: bool, error: str | None) -> UnusableCell | str | None:
    """What takes the place of a cell's value, if anything does. #N/A is a missing value, as it is in text."""
    if error is not None:
        return error if error == "#N/A" else UnusableCell(f"holds the error {error!r:.20}. Mend it, or write NA.")
    if (summary := _SUMMARY.search(formula)) and _column_number(summary[1]) == column:
        return UnusableCell("sums up other rows, and is no observation. Delete it.")
    return UnusableCell(_NOT_CALCULATED) if formula and not has_result else None


def _column_number(letters: str) -> int:
    return sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters))) - 1


def _unusable_in_xlsx(archive: zipfile.ZipFile, title: str) -> Iterator[tuple[Position, Any]]:
    workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    # Libraries that cannot calculate write a zero as each result, and ask for everything to be calculated on opening.
    is_stale = any(element.get("fullCalcOnLoad") in ("1", "true") for element in workbook.iterfind("{*}calcPr"))
    links = {element.get("name"): _attributes(element)["id"] for element in workbook.iterfind("{*}sheets/{*}sheet")}
    relationships = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = {element.get("Id"): element.attrib["Target"] for element in relationships}[links[title]]
    sheet = ElementTree.fromstring(archive.read(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")))
    row = -1
    for row_element in sheet.iterfind("{*}sheetData/{*}row"):
        row, column = int(row_element.get("r", row + 2)) - 1, -1
        for cell in row_element.iterfind("{*}c"):
            column = _column_number(cell.attrib["r"].rstrip("0123456789")) if "r" in cell.attrib else column + 1
            formula, result = cell.findtext("{*}f"), cell.findtext("{*}v")
            has_result = (bool(result) or cell.get("t") == "str") and not (is_stale and result == "0")
            error = result if cell.get("t") == "e" else None
            if mark := _unusable(column, "" if formula is None else f"={formula}", has_result, error):
                yield (row, column), mark


def _marks_in_ods(archive: zipfile.ZipFile, title: str) -> _Marks:
    tables = ElementTree.fromstring(archive.read("content.xml")).iterfind("{*}body/{*}spreadsheet/{*}table")
    table = {_attributes(element)["name"]: element for element in tables}[title]
    unusable: dict[Position, Any] = {}
    merged, row = [], 0
    for row_element in table.iterfind(".//{*}table-row"):
        rows, column = range(row, row + int(_attributes(row_element).get("number-rows-repeated", 1))), 0
        for cell in row_element:
            attributes, text = _attributes(cell), "".join(cell.itertext()).strip()
            columns = range(column, column + int(attributes.get("number-columns-repeated", 1)))
            formula = attributes.get("formula", "")
            is_error = "error" in cell.attrib.values() or (formula and text.startswith(("#", "Err:")))
            has_result = bool(text) or not {"value", "string-value", "boolean-value"}.isdisjoint(attributes)
            if mark := _unusable(column, formula, has_result, text if is_error else None):
                unusable |= {(each_row, each_column): mark for each_row in rows for each_column in columns}
            height, width = (int(attributes.get(f"number-{axis}-spanned", 1)) for axis in ("rows", "columns"))
            if height * width > 1:
                merged.append(((row, column), (row + height - 1, column + width - 1)))
            column = columns.stop
        row = rows.stop
    return _Marks(unusable, merged)
