"""Corrections, earlier data and whole problems in a study."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from helpers import seeded_bowl
from saved_runs import STUDY_OPTIMUM, run_rounds
from studies import answer, cli, describe, notes, table, told

PAPER = """method.estimator = { kind = "TwoPoint" }
method.step = { kind = "ConstantSchedule", value = 0.02 }"""


def written(study, rows, header="id,y"):
    path = study.with_name("sheet.csv")
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return path


def first_round(study):
    trials = table(cli("ask", study, "-n", 10))
    return [
        [t["id"], seeded_bowl(np.array([t["a"], t["n"]], float), int(t["seed"]))] for t in trials
    ]


def mistyped(rows):
    return [[trial, y * (100 if trial == "3" else 1)] for trial, y in rows]


@pytest.mark.parametrize("method", ["", PAPER], ids=["default", "paper"])
def test_a_typo_is_named_and_its_prompt_correction_leaves_no_trace(tmp_path, method):
    studies = []
    for name in "clean", "spoilt":
        (tmp_path / name).mkdir()
        studies.append(study := describe(tmp_path / name, f"budget = 300\n{method}"))
        rows = first_round(study)
        said = notes("tell", study, written(study, mistyped(rows) if name == "spoilt" else rows))
        assert ("line 5" in said and "--correct" in said) == (name == "spoilt")
    assert "pass --correct" in cli("tell", study, written(study, rows), status=1)
    assert cli("tell", study, "--correct", written(study, rows)) == "9 already known, 1 corrected\n"
    assert answer(study) == answer(studies[0]) and told(study) == told(studies[0])
    assert [row["status"] for row in table(cli("export", study))[3:5]] == ["replaced", "ok"]


@pytest.mark.parametrize("right", [True, False], ids=["replaced", "withdrawn"])
def test_the_answer_recovers_from_a_late_correction(tmp_path, right):
    study = describe(tmp_path)
    cli("tell", study, written(study, mistyped(rows := first_round(study))))
    run_rounds(study, 12)
    cli("ask", study, "-n", 3)
    cli("tell", "--correct", study, written(study, [rows[3] if right else [3, "withdrawn"]]))
    assert (answer(study)["nfev"], answer(study)["pending"]) == (129 + right, 3)
    run_rounds(study, 100)
    low, high = (end := answer(study))["confidence_interval"]
    assert end["reliable"] and low - 0.1 < STUDY_OPTIMUM < high + 0.1 < low + 1.2
    assert end["nfev"] == len(told(study)) == 300


def test_another_studys_export_is_earlier_data(tmp_path):
    run_rounds(old := describe(tmp_path), 8)
    cli("export", old, "-o", log := tmp_path / "log.csv")
    (new := tmp_path / "new.toml").write_text(old.read_text().replace("high = 2", "high = 3"))
    assert (cli("add", new, log), cli("add", new, log)) == ("80 added\n", "80 already known\n")
    found = answer(new)
    assert found["nfev"] == 0 and found["params"]["n"] < 2 and abs(found["params"]["a"] - 0.5) < 0.3
    assert "no column for n" in cli("add", new, written(new, [[1, 2]], "a,y"), status=1)


WHOLE = """
budget = 400
seed = 0
objective = "cost"
outputs = ["extra"]
reach = { u = 2 }
[parameters]
u = { low = -2, high = 2 }
v = { low = 0, high = 2, step = 0.25 }
policy = { choices = ["=first", "best"] }
[limits]
wait = { high = 0.5 }
[[constraints]]
weights = { u = 1, v = 1 }
high = 2.5
"""


def whole_round(study):
    rows = []
    for t in table(cli("ask", study, "-n", 40)):
        u, v, noise = (
            float(t["u"]),
            float(t["v"]),
            np.random.default_rng(int(t["seed"])).normal(0, 0.1, 2),
        )
        assert u + v <= 2.5 + 1e-9
        cost = (u - 1) ** 2 + (v - 1) ** 2 + (t["policy"] != "best") + noise[0]
        rows.append([t["id"], t["policy"].upper(), cost, u + noise[1], 7])
    cli("tell", study, written(study, rows, "id,policy,Cost (EUR),wait,extra"))


def test_a_whole_problem_outlives_its_checkpoint(tmp_path):
    (study := tmp_path / "study.toml").write_text(WHOLE)
    for number in range(10):
        whole_round(study)
        if number == 4:
            before = answer(study)
            with closing(sqlite3.connect(study.with_suffix(".sqlite"))) as db, db:
                db.execute("DELETE FROM checkpoint")
                db.execute("UPDATE study SET seed = '1'")  # so that it cannot be replayed
            assert answer(study)["nfev"] == before["nfev"] == 200
    end = answer(study)
    assert end["params"] == {"u": pytest.approx(0.45, abs=0.1), "v": 1, "policy": "best"}
    assert end["sequential_interval"][0] < 0.25 < end["sequential_interval"][1]
    assert (
        end["limits"][0]["active"] and end["outputs"]["extra"] == [7, 7] and len(end["optima"]) >= 2
    )


def test_advice_fits_the_moment(tmp_path):
    study = describe(tmp_path, "budget = 200")
    run_rounds(study, 1)
    assert "Raise budget" not in (said := cli("status", study)) and "`spsainfer ask`" in said
    study.write_text(study.read_text().replace("200", "12"))
    run_rounds(study, 1)
    assert "Raise budget in study.toml" in " ".join(cli("status", study).split())


def test_earlier_data_can_be_corrected(tmp_path):
    study, rows = (
        describe(tmp_path),
        [[a / 2, n, (a / 2 - 1) ** 2 + n] for a in range(-4, 5) for n in (0, 4, 8)],
    )
    assert "add --correct" in notes(
        "add", study, written(study, [*rows[1:], [-2, 0, -900]], "a,n,y")
    )
    assert (
        cli("add", "--correct", study, written(study, rows, "a,n,y"))
        == "1 added, 26 already known, 1 withdrawn\n"
    )
    assert answer(study)["params"] == {"a": pytest.approx(1, abs=0.05), "n": 0}


def test_another_unit_or_another_studys_sheet_is_noticed(tmp_path):
    rows = first_round(study := describe(tmp_path))
    cli("tell", study, written(study, rows[:6], "id,y (g)"))
    in_milligrams = [[trial, 1000 * y] for trial, y in rows[6:]]
    assert "were in g" in cli("tell", study, written(study, in_milligrams, "id,y (mg)"), status=1)
    assert "another study" in cli(
        "tell", study, written(study, [[6, 12345, 1]], "id,seed,y"), status=1
    )
    assert "Is the unit the same" in notes("tell", study, written(study, in_milligrams))


def test_add_tells_files_of_one_name_apart(tmp_path):
    study = describe(tmp_path)
    for month, y in ("may", 1), ("june", 2):
        (tmp_path / month).mkdir()
        (file := tmp_path / month / "old.csv").write_text(f"a,n,y\n0,1,{y}")
        assert cli("add", study, "--correct", file) == "1 added\n"
    file.write_text("a,n,y\n0,1,3")
    assert cli("add", study, "--correct", file) == "1 added, 1 withdrawn\n"


def test_a_changed_error_or_count_is_a_correction(tmp_path):
    study, header = describe(tmp_path), "id,y,y_sem,y_n"
    cli("ask", study, "-n", 1)
    cli("tell", study, written(study, [[0, 1.5, 0.1, 10]], header))
    right = written(study, [[0, 1.5, 0.1, 100]], header)
    assert "(n 100) here" in cli("tell", study, right, status=1)
    assert cli("tell", study, "--correct", right) == "1 corrected\n"
    assert cli("tell", study, written(study, [[0, 1.5]])) == "1 already known\n"


@pytest.mark.parametrize("cells", [["12O"], ["110", "12l"]])
def test_a_letter_for_a_digit_is_no_unit(tmp_path, cells):
    cli("ask", study := describe(tmp_path), "-n", 2)
    assert "units" in cli("tell", study, written(study, enumerate(cells)), status=1)


def test_an_export_with_an_edited_setting_is_not_overwritten(tmp_path):
    study, file = describe(tmp_path), tmp_path / "log.csv"
    first = table(cli("ask", study, "-n", 2))[0]
    cli("export", study, "-o", file)
    cli("tell", study, written(study, [[0, used := float(first["a"]) + 0.125, 1]], "id,a,y"))
    cli("export", study, "-o", file)
    file.write_text(file.read_text().replace(repr(used), "0.777"))
    assert "exists" in cli("export", study, "-o", file, status=1)
