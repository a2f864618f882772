"""Find the table in a workbook: `.xlsx`, `.xls`, `.xlsb` or `.ods`.

Calamine reads the values. It gives no sign of a cell that holds an error, or a formula that was never calculated, and
those would be read as missing or as zero. So the XML of the two common formats is searched for such cells too.
That search comes first, and finds how far each sheet reaches: Calamine fills the whole rectangle from A1 to its last
value, and aborts the process if that does not fit in memory.
"""

import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

import python_calamine
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from pyprob_like.errors import ObservationError
from pyprob_like.reading.cells import MergedCell, UnusableCell
from pyprob_like.reading.names import SimulatorNames
from pyprob_like.reading.tables import RawTable, check_table_size
from pyprob_like.storage.access import in_megabytes, open_for_parser
from pyprob_like.text import listed, suggest

_XLS_SIGNATURE = bytes.fromhex("d0cf11e0a1b11ae1")
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_NOT_CALCULATED = "holds a formula with no result. Open the workbook in a spreadsheet program, and save it again."
_LARGE_SHEET_ADVICE = (
    "Delete any stray cell that is far from the table, or copy what is needed to a workbook of its own."
)
_MOST_UNPACKED_BYTES = 500 * 10**6
#: A formula that summarises a range within one column, as either format writes it.
_SUMMARY = re.compile(
    r"(?:SUM|SUBTOTAL|AVERAGE|MEDIAN|STDEV[.A-Z]*|COUNTA?|MIN|MAX)\((?:\d+[,;])?[\[.$]*([A-Z]+)\$?\d+:[.$]*\1\$?\d+"
)

#: A cell's row and column, counted from zero.
Position = tuple[int, int]
#: A sheet's values, row by row from A1.
Grid = list[list[Any]]


@dataclass
class _Marks:
    """What a sheet holds beside its values. The `source` names the sheet in errors."""

    source: str
    unusable: dict[Position, UnusableCell | str] = field(default_factory=dict)
    #: The first and the last cell of each merged range.
    merged: list[tuple[Position, Position]] = field(default_factory=list)
    #: The size of the rectangle from A1 that holds every cell that is not empty.
    height: int = 0
    width: int = 0

    def reach(self, height: int, width: int) -> None:
        """Extend the rectangle, and raise if it is then beyond the limits of a table."""
        self.height, self.width = max(self.height, height), max(self.width, width)
        check_table_size(self.source, self.height, self.width, _LARGE_SHEET_ADVICE)


def is_workbook(path: Path) -> bool:
    """Whether a file's content is that of a workbook, whatever its name."""
    with open_for_parser(path) as file:
        if not (start := file.read(len(_XLS_SIGNATURE))).startswith(b"PK"):
            return start == _XLS_SIGNATURE
        try:
            with zipfile.ZipFile(file) as archive:
                return not _WORKBOOK_PARTS.isdisjoint(archive.namelist())
        except (zipfile.BadZipFile, ValueError, NotImplementedError, OSError):
            return path.suffix.lower() in (".xlsx", ".xlsm", ".xlsb", ".ods")


def find_sheet_table(path: Path, names: SimulatorNames, sheet: str | None) -> RawTable:
    """Return the table in the `sheet`, or else in the only visible sheet that has one of the `names` as a title."""
    _check_unpacked_size(path, path.stat().st_size)
    content = path.read_bytes()
    try:
        header_row, values, marks = _choose_sheet(path, _read_sheets(path, content, sheet), names)
    except ObservationError:
        raise
    except (CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError, LookupError, ValueError) as error:
        raise ObservationError(
            f"{path} cannot be read as a workbook: {error}. If it has a password, save it without one."
        ) from None
    grid: Grid = [list(map(_whole_if_possible, row)) for row in values]
    _apply(marks, grid)
    header = ["" if isinstance(cell, UnusableCell) else str(_shown(cell)) for cell in grid[header_row]]
    rows = [(f"row {number}", cells) for number, cells in enumerate(grid[header_row + 1 :], header_row + 2)]
    return RawTable(marks.source, header, list(rows), assume_decimal_points=False)


def _check_unpacked_size(path: Path, size: int) -> None:
    if size > _MOST_UNPACKED_BYTES:
        raise ObservationError(
            f"{path} holds {in_megabytes(size)}, and the limit for a workbook is {in_megabytes(_MOST_UNPACKED_BYTES)} "
            "unpacked. Copy what is needed to a workbook of its own."
        )


def _read_sheets(path: Path, content: bytes, sheet: str | None) -> Iterator[tuple[str, Grid, _Marks]]:
    """Yield the title, the values and the marks of each sheet that may have the table.

    The binary formats have no XML to search for marks, and only spreadsheet programs write those.
    """
    archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
    parts = {part.filename: part.file_size for part in archive.infolist()} if archive else {}
    _check_unpacked_size(path, sum(parts.values()))
    # Calamine reads every sheet of an ODS file as it opens it.
    is_ods = "content.xml" in parts
    ods_marks = dict(_marks_in_ods(path, archive)) if archive and is_ods else {}
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
    # From version 0.12 it must be asked for merged cells, and refuses that for ODS.
    must_ask = hasattr(python_calamine, "MergedCellsNotSupported")
    options: dict[str, Any] = {"load_merged_cells": not is_ods} if must_ask else {}
    for title in _candidate_sheets(path, workbook, sheet):
        marks = ods_marks.get(title) or _Marks(f"{path}, sheet {title!r}")
        if archive and "xl/workbook.xml" in parts:
            _find_marks_in_xlsx(archive, title, marks)
        cells = workbook.get_sheet_by_name(title, **options)
        if cells.end is not None:
            marks.reach(cells.end[0] + 1, cells.end[1] + 1)
        if not is_ods:
            marks.merged = cells.merged_cell_ranges or []
        yield title, cells.to_python(skip_empty_area=False), marks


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


def _choose_sheet(
    path: Path, sheets: Iterator[tuple[str, Grid, _Marks]], names: SimulatorNames
) -> tuple[int, Grid, _Marks]:
    """Return the row of the header, the values and the marks of the only sheet that has a header."""
    chosen, with_header, column_titles = None, [], list[str]()
    for title, grid, marks in sheets:
        if (header_row := _header_row(grid, names)) is not None:
            chosen = header_row, grid, marks
            with_header.append(title)
        # A caption has one cell, so the likely header is the first row that has more.
        rows = ([str(cell) for cell in row if cell != ""] for row in grid)
        first_rows = list(islice(filter(None, rows), 10))
        column_titles += next((row for row in first_rows if len(row) > 1), first_rows[0] if first_rows else [])
    if len(with_header) > 1:
        raise ObservationError(
            f"{path} has data in the sheets {listed(map(repr, with_header))}. Choose one with --sheet (sheet=)."
        )
    if chosen is None:
        raise names.no_match_error(str(path), column_titles) if column_titles else ObservationError(f"{path} is empty.")
    return chosen


def _header_row(grid: Grid, names: SimulatorNames) -> int | None:
    """The row that has the most of the `names`, of those before the data. A caption above it may have one too."""
    is_name = names.title_test()
    counts: dict[int, tuple[int, int]] = {}
    for index, row in enumerate(grid):
        titles = [cell for cell in row if isinstance(cell, str) and cell]
        if name_count := sum(map(is_name, titles)):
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


def _apply(marks: _Marks, grid: Grid) -> None:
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


def _rows_and_tables(xml: IO[bytes]) -> Iterator[tuple[str, ElementTree.Element]]:
    """Yield each row of a sheet's XML once it is whole, and in ODS each table after its rows, with its local name.

    A row is emptied once it has been used, since the tree of a whole sheet would take a kilobyte for each cell.
    """
    with xml:
        for _, element in ElementTree.iterparse(xml):
            if element.tag.endswith(("}row", "}table-row", "}table")):
                yield element.tag.rpartition("}")[2], element
                element.clear()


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


def _find_marks_in_xlsx(archive: zipfile.ZipFile, title: str, marks: _Marks) -> None:
    workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    # Libraries that cannot calculate write a zero as each result, and ask for everything to be calculated on opening.
    is_stale = any(element.get("fullCalcOnLoad") in ("1", "true") for element in workbook.iterfind("{*}calcPr"))
    links = {element.get("name"): _attributes(element)["id"] for element in workbook.iterfind("{*}sheets/{*}sheet")}
    relationships = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = {element.get("Id"): element.attrib["Target"] for element in relationships}[links[title]]
    sheet = archive.open(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/"))
    row = -1
    for _, row_element in _rows_and_tables(sheet):
        row, column, width = int(row_element.get("r", row + 2)) - 1, -1, 0
        for cell in row_element.iterfind("{*}c"):
            column = _column_number(cell.attrib["r"].rstrip("0123456789")) if "r" in cell.attrib else column + 1
            texts = {child.tag.rpartition("}")[2]: child.text or "" for child in cell}
            width = max(width, column + 1) if texts else width
            formula, result = texts.get("f"), texts.get("v")
            has_result = (bool(result) or cell.get("t") == "str") and not (is_stale and result == "0")
            error = result if cell.get("t") == "e" else None
            if mark := _unusable(column, "" if formula is None else f"={formula}", has_result, error):
                marks.unusable[row, column] = mark
        if width:
            marks.reach(row + 1, width)


def _marks_in_ods(path: Path, archive: zipfile.ZipFile) -> Iterator[tuple[str, _Marks]]:
    """Yield the title and the marks of each sheet."""
    number, row = 1, 0
    marks = _Marks(f"Sheet {number} of {path}")
    for kind, element in _rows_and_tables(archive.open("content.xml")):
        if kind == "table":
            title = _attributes(element).get("name", "")
            yield title, replace(marks, source=f"{path}, sheet {title!r}")
            number, row = number + 1, 0
            marks = _Marks(f"Sheet {number} of {path}")
            continue
        rows, column = range(row, row + int(_attributes(element).get("number-rows-repeated", 1))), 0
        for cell in element:
            attributes, text = _attributes(cell), "".join(cell.itertext()).strip()
            columns = range(column, column + int(attributes.get("number-columns-repeated", 1)))
            formula = attributes.get("formula", "")
            if formula or "value-type" in attributes:
                marks.reach(rows.stop, columns.stop)
            is_error = "error" in cell.attrib.values() or (formula and text.startswith(("#", "Err:")))
            has_result = bool(text) or not {"value", "string-value", "boolean-value"}.isdisjoint(attributes)
            if mark := _unusable(column, formula, has_result, text if is_error else None):
                marks.unusable |= {(each_row, each_column): mark for each_row in rows for each_column in columns}
            height, width = (int(attributes.get(f"number-{axis}-spanned", 1)) for axis in ("rows", "columns"))
            if height * width > 1:
                marks.merged.append(((row, column), (row + height - 1, column + width - 1)))
            column = columns.stop
        row = rows.stop
