"""Workbooks, as three libraries write them, and censored cells."""

import datetime

import openpyxl
import pandas as pd
import pytest
import xlsxwriter
from odf import opendocument, table, text

import pyprob_like as pp
from pyprob_like.distributions import Censored, Normal

pytestmark = pytest.mark.filterwarnings("ignore:Passed over")


@pp.Model
def model():
    mu = pp.sample(Normal(0, 1), name="mu")
    for _ in range(2):
        pp.observe(Censored(Normal(mu, 1), low=0.5), name="level")


def write_xlsx(path, sheets, merged=(), hidden=()):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
    workbook.save(path)
    return path


def write_ods(path, rows):
    """Each cell is a value, None for one that a merged cell covers, or (text, attributes)."""
    document, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="Sheet1")
    for cells in rows:
        sheet.addElement(row := table.TableRow())
        for cell in cells:
            shown, attributes = cell if isinstance(cell, tuple) else (cell, {})
            if shown != "":
                kind = {"valuetype": "string"} if isinstance(shown, str) else {"valuetype": "float", "value": shown}
                attributes = kind | attributes
            row.addElement(element := table.CoveredTableCell() if cell is None else table.TableCell(**attributes))
            if shown not in ("", None):
                element.addElement(text.P(text=str(shown)))
    document.spreadsheet.addElement(sheet)
    document.save(path)
    return path


@pytest.mark.parametrize(("engine", "suffix"), [("openpyxl", "xlsx"), ("xlsxwriter", "xlsx"), ("odf", "ods")])
def test_a_long_table_below_a_caption(engine, suffix, tmp_path):
    frame = pd.DataFrame(
        {"Patient": [7, 7, 8.0, 8], "day": datetime.date(2024, 1, 2), "Level": [1.234, "<0.5", "2.5", 3]}
    )
    with pd.ExcelWriter(path := tmp_path / f"study.{suffix}", engine=engine) as writer:
        pd.DataFrame({"about": ["levels in serum"]}).to_excel(writer, sheet_name="Notes")
        pd.DataFrame(columns=["level"]).to_excel(writer, sheet_name="Data", index=False)
        frame.to_excel(writer, sheet_name="Data", startrow=2, startcol=1, index=False)
    expected = {"7": {"level": [1.234, "<0.5"]}, "8": {"level": [2.5, 3.0]}}
    assert pp.read_observations(path, model, by="patient") == expected
    assert pp.read_observations(path.rename(tmp_path / "study.csv"), model, by="patient") == expected


def test_the_choice_of_sheet(tmp_path):
    sheets = {"May": [["level"], [1], [2]], "June": [["level"], [3], [4]]}
    path = write_xlsx(tmp_path / "both.xlsx", sheets)
    with pytest.raises(pp.ObservationError, match=r"sheets 'May', 'June'. Choose one"):
        pp.read_observations(path, model)
    with pytest.raises(pp.ObservationError, match=r"no sheet 'Jun'. Did you mean 'June'"):
        pp.read_observations(path, model, sheet="Jun")
    assert pp.read_observations(path, model, sheet="june") == {"level": [3, 4]}
    assert pp.infer(model, write_xlsx(path, sheets, hidden=["June"]), seed=0).observations == {"level": [1, 2]}
    with pytest.raises(pp.ArgumentError, match="not in a workbook"):
        pp.read_observations(pd.DataFrame({"level": [1, 2]}), model, sheet="May")


def test_a_merged_subject_holds_for_all_of_its_rows(tmp_path):
    rows = [["patient", "level"], ["A", 1], [None, 2], ["B", 3], [None, 4]]
    xlsx = write_xlsx(tmp_path / "merged.xlsx", {"Data": rows}, merged=["A2:A3", "A4:A5"])
    for row in rows[1::2]:
        row[0] = (row[0], {"numberrowsspanned": 2})
    for path in (xlsx, write_ods(tmp_path / "merged.ods", rows)):
        assert pp.read_observations(path, model, by="patient") == {"A": {"level": [1, 2]}, "B": {"level": [3, 4]}}


@pytest.mark.parametrize(
    ("cell", "merged", "cause"),
    [
        ("=A2*2", [], "formula with no result"),
        ("=SUM(A2:A2)", [], "sums up other rows"),
        ("#DIV/0!", [], "holds the error '#DIV/0!'"),
        (datetime.date(2024, 5, 1), [], "not a finite number"),
        ("1.234", [], "a decimal or a number of thousands"),
        ("<LOD", [], "needs the limit as a number"),
        (None, ["A2:A3"], "merged cell"),
    ],
)
def test_a_cell_that_would_be_misread_is_refused(cell, merged, cause, tmp_path):
    path = write_xlsx(tmp_path / "data.xlsx", {"Data": [["level", "day"], [1, 1], [cell, 2]]}, merged)
    with pytest.raises(pp.ObservationError, match=f"sheet 'Data', row 3, column 'level'.*{cause}"):
        pp.read_observations(path, model)


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        (("", {"formula": "of:=[.A2]*2"}), "formula with no result"),
        ((1, {"formula": "of:=SUM([.A2:.A2])"}), "sums up other rows"),
        (("#DIV/0!", {"formula": "of:=1/0", "stringvalue": ""}), "holds the error"),
    ],
)
def test_such_a_cell_in_the_open_format(cell, cause, tmp_path):
    with pytest.raises(pp.ObservationError, match=f"row 3, column 'level'.*{cause}"):
        pp.read_observations(write_ods(tmp_path / "data.ods", [["level"], [1], [cell]]), model)


def test_a_formula_counts_only_if_it_was_calculated(tmp_path):
    def write(**result):
        with xlsxwriter.Workbook(path := tmp_path / "data.xlsx") as workbook:
            sheet = workbook.add_worksheet()
            sheet.write_column("A1", ["level", 1])
            sheet.write_formula("A3", "=A2*2", **result)
            sheet.write_formula("B2", "=1/0", value="#DIV/0!")
        return path

    assert pp.read_observations(write(value=2), model) == {"level": [1, 2]}
    with pytest.raises(pp.ObservationError, match="formula with no result"):
        pp.read_observations(write(), model)


def test_a_damaged_or_empty_workbook(tmp_path):
    path = write_xlsx(tmp_path / "data.xlsx", {"Data": []})
    with pytest.raises(pp.ObservationError, match="is empty"):
        pp.read_observations(path, model)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(pp.ObservationError, match="cannot be read as a workbook"):
        pp.read_observations(path, model)


@pytest.mark.parametrize(
    "content", ["level\n<0.5\n1.25\n", "day;level\n1;< 0,5\n2;1,250\n", '{"level": ["<0.5", 1.25]}']
)
def test_a_censored_cell_in_text(content, tmp_path):
    (path := tmp_path / "data.txt").write_text(content)
    assert pp.read_observations(path, model) == {"level": ["<0.5", 1.25]}
    assert pp.infer(model, path, seed=0).log_evidence == pp.infer(model, {"level": [0.5, 1.25]}, seed=0).log_evidence


def test_titles_with_units(tmp_path):
    path = write_xlsx(tmp_path / "units.xlsx", {"Data": [["Study 7"], ["Level (mg/L)", "mu (prior)"], [1, 0], [2, 0]]})
    (text_path := tmp_path / "units.csv").write_text("note,level [ng/(g h)]\na,1\nb,2\n")
    for source in (path, text_path):
        with pytest.warns(pp.InferenceWarning, match="as 'level'. No unit is converted"):
            assert pp.read_observations(source, model) == {"level": [1, 2]}
    write_xlsx(path, {"Data": [["level (SD)", "level"], [9, 1], [9, 2]]})
    assert pp.read_observations(path, model) == {"level": [1, 2]}
    write_xlsx(path, {"Data": [["level (mg/L)", "level (SD)"], [1, 9], [2, 9]]})
    with pytest.raises(pp.ObservationError, match="two columns for 'level'"):
        pp.read_observations(path, model)
    write_xlsx(path, {"Data": [["Study 7"], ["level[0]", "amount"], [1, 9], [2, 9]]})
    with pytest.raises(pp.ObservationError, match=r"It begins with 'level\[0\]', 'amount'"):
        pp.read_observations(path, model)
