"""Formulas whose saved values are no results: placeholders, and rows that nobody has measured."""

import io
import zipfile

import pytest
from helpers import ROOT
from studies import cli, notes, study_of, told

pytestmark = pytest.mark.extras
xlsxwriter = pytest.importorskip("xlsxwriter")

WORKBOOKS = ROOT / "tests" / "workbooks"


@pytest.fixture
def asked(tmp_path):
    cli("ask", study := study_of(tmp_path), "-n", 4)
    return study


def saved_by(program, study, *rows):
    """Write rows of two inputs, a formula and its saved value. A # stands for the row's number."""
    with xlsxwriter.Workbook(data := io.BytesIO()) as book:
        (page := book.add_worksheet()).write_row(0, 0, ["id", "one", "other", "y"])
        for i, (*inputs, formula, value) in enumerate(rows):
            page.write_row(i + 1, 0, [i, *inputs])
            page.write_formula(i + 1, 3, formula.replace("#", str(i + 2)), None, value)
    path = study.with_name("book.xlsx")
    with zipfile.ZipFile(data) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            text = old.read(name).replace(b' fullCalcOnLoad="1"', b"")
            new.writestr(name, text.replace(b"Microsoft Excel", program.encode()))
    return path


def test_placeholders_that_libreoffice_has_kept_are_refused(asked):
    said = cli("tell", asked, WORKBOOKS / "placeholders.xlsx", status=1)
    assert "row 2: y is '=B2-C2'" in said and "Ctrl+Shift+F9" in said and told(asked) == {}


def test_libreoffices_true_zero_is_read_and_unmeasured_rows_wait(asked):
    assert "rows 4, 5 as still empty" in notes("tell", asked, WORKBOOKS / "calculated.xlsx")
    assert told(asked) == {0: 2.5, 1: 0} and len(cli("ask", asked, "--pending").splitlines()) == 3


def test_a_placeholder_among_calculated_formulas_is_refused(asked):
    path = saved_by("LibreOffice", asked, (5, 3, "=B#-C#", 2), (7, 4, "=B#-C#", 0))
    assert "row 3: y is '=B3-C3'" in cli("tell", asked, path, status=1)


@pytest.mark.parametrize(
    ("program", "rows", "is_noted"),
    [
        ("LibreOffice", [(5, 3, "=IF(B#>C#,1,0)", 1), (2, 4, "=IF(B#>C#,1,0)", 0)], True),
        ("LibreOffice", [(0, 0, "=SUM(B#:C#)", 0)], True),
        ("Microsoft Excel", [(5, 3, "=B#+C#-8", 0)], False),
    ],
)
def test_a_zero_that_can_be_true_is_read(asked, program, rows, is_noted):
    said = notes("tell", asked, saved_by(program, asked, *rows))
    assert told(asked) == {i: row[-1] for i, row in enumerate(rows)}
    assert ("Ctrl+Shift+F9" in said) == is_noted


def test_formulas_that_are_filled_down_count_as_empty(asked):
    rows = [
        (None, None, "=AVERAGE(B#:C#)", "#DIV/0!"),
        (None, None, "=100-B#*$B$5", 100),
        (3, None, '=IF(C#="",0,B#/C#)', 0),
        (3, None, "=AVERAGE(B#:C#)", 3),
    ]
    said = notes("tell", asked, saved_by("Microsoft Excel", asked, *rows))
    assert "rows 2, 3, 4 as still empty" in said and told(asked) == {3: 3}


def test_an_error_from_measured_inputs_is_a_failure(asked):
    path = saved_by("Microsoft Excel", asked, (3, 0, "=B#/C#", "#DIV/0!"))
    assert "trial 0 failed" in cli("tell", asked, path, status=1)


def test_a_zero_that_was_looked_up_is_pointed_out(asked):
    path = saved_by("Microsoft Excel", asked, (3, None, "=VLOOKUP(A#,$A$2:$C$9,3,FALSE)", 0))
    assert "formulas in row 2 have looked up" in notes("tell", asked, path)
