"""What a workbook shows besides its values: fonts, number formats, hidden and merged cells."""

import pytest
from studies import added, cli, notes, study_of, told

pytestmark = pytest.mark.extras
openpyxl = pytest.importorskip("openpyxl")
xlsxwriter = pytest.importorskip("xlsxwriter")


@pytest.fixture
def asked(tmp_path):
    cli("ask", study := study_of(tmp_path), "-n", 3)
    return study


def book_of(study, write, header=("id", "y"), **options):
    """Write two results, and let `write` go on with the page and a maker of formats."""
    with xlsxwriter.Workbook(path := study.with_name("book.xlsx"), options) as book:
        page = book.add_worksheet()
        for i, row in enumerate([header, (0, 5), (1, 7)]):
            page.write_row(i, 0, row)
        write(page, lambda **style: book.add_format(style))
    return path


def struck(page, style):
    page.write("B3", 7, style(font_strikeout=True))


def overwritten(page, style):
    page.write_rich_string("B3", style(font_strikeout=True), "7", "8")


def raised(page, style):
    page.write_rich_string("B3", "10", style(font_script=1), "3")


def bounded(page, style):
    page.write("B3", 0.1, style(num_format='"<"0.0'))


def in_two_units(page, style):
    page.write("B2", 950, style(num_format='0 "mg"'))
    page.write("B3", 1.2, style(num_format='0.0 "g"'))


def merged(page, style):
    page.merge_range("B2:B3", 5, style())


@pytest.mark.parametrize(
    ("write", "inline", "message"),
    [
        (struck, False, "cell B3 is struck through"),
        (overwritten, False, "cell B3 is struck through"),
        (raised, False, "cell B3 has raised or lowered characters"),
        (raised, True, "cell B3 has raised or lowered characters"),
        (bounded, False, "y is '<0.1', which is not a number"),
        (in_two_units, False, "units 'g', 'mg'"),
        (merged, False, "cell B3 is merged with the cell above"),
    ],
)
def test_a_cell_that_shows_more_than_its_number_is_refused(asked, write, inline, message):
    assert message in cli("tell", asked, book_of(asked, write, constant_memory=inline), status=1)
    assert told(asked) == {}


def test_a_struck_row_may_be_cancelled_and_bold_digits_are_read(asked):
    def write(page, style):
        struck(page, style)
        page.write("C3", "cancelled")
        page.write_rich_string("B2", style(bold=True), "5", ".5")

    assert (
        cli("tell", asked, book_of(asked, write, ("id", "y", "status"))) == "1 cancelled, 1 told\n"
    )
    assert told(asked) == {0: 5.5}


def test_hidden_rows_are_read_with_a_note(asked):
    path = book_of(asked, lambda page, _: page.set_row(2, options={"hidden": True}))
    assert "hidden row 3" in notes("tell", asked, path) and told(asked) == {0: 5, 1: 7}


def test_a_unit_in_a_number_format_counts_as_if_typed(asked):
    def write(page, style):
        page.write_column("B2", [1.234, -7.5], style(num_format='0 "mg";(0 "mg")'))

    assert "under the unit 'g'" in cli(
        "tell", asked, book_of(asked, write, ("id", "y (g)")), status=1
    )
    assert "without its unit, mg" in notes("tell", asked, book_of(asked, write))
    assert told(asked) == {0: 1.234, 1: -7.5}


def test_merged_choices_and_a_row_of_means_are_understood(tmp_path):
    def write(page, style):
        page.merge_range("A2:A3", "salt", style())
        page.write_formula("B4", "=MEDIAN(B2:B3)", None, 6)

    study = study_of(tmp_path, 'kind = { choices = ["salt", "acid"] }')
    assert "row 4 looks like a total" in notes("add", study, book_of(study, write, ("kind", "y")))
    assert [(row["kind"], row["y"]) for row in added(study)] == [("salt", "5.0"), ("salt", "7.0")]


def test_ask_shows_few_digits_and_they_count_as_the_asked_setting(tmp_path):
    study = study_of(tmp_path, "a = { low = 10, high = 40 }\nb = { low = 1000, high = 1001 }")
    cli("ask", study, "-n", 12, "-o", path := tmp_path / "trials.xlsx")
    rows = openpyxl.load_workbook(path).active.iter_rows(min_row=2)
    trial, _, a, b, _ = next(row for row in rows if all(z.value % 0.25 for z in row[2:4]))
    assert (a.number_format, b.number_format) == ("0.00", "0.000") and a.value != round(a.value, 6)
    (shown := tmp_path / "shown.csv").write_text(
        f"id,a,b,y\n{trial.value},{a.value:.2f},{b.value:.3f},1"
    )
    assert notes("tell", study, shown) == "" and told(study) == {trial.value: 1}
