"""Runs and studies that releases wrote open whole and go on. Format 1 is from commit ac6d6f1."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest
from helpers import ROOT
from make_samples import facts
from saved_runs import EXACT_RUNS, OWN, RUNS, STUDIES, STUDY_OPTIMUM, run_rounds, to_the_end
from studies import answer, cli, told

import spsainfer as si
from spsainfer._study import schema

SAMPLES = ROOT / "tests" / "samples"
each_format = pytest.mark.parametrize("folder", sorted(SAMPLES.iterdir()), ids=lambda f: f.name)


def said(folder, kind, name):
    return json.loads((folder / "answers.json").read_text())[kind][name]


def approximately(found):
    return {key: pytest.approx(value, rel=1e-9) for key, value in found.items()}


@each_format
@pytest.mark.parametrize("name", RUNS)
def test_runs_open_whole_and_go_on(folder, name):
    opt, then = si.Optimizer.load(folder / f"{name}.json", custom=OWN), said(folder, "runs", name)
    assert [[t.id, t.seed, *t.x] for t in opt.pending] == list(map(pytest.approx, then["pending"]))
    assert (opt.x.tolist(), opt.nit) == (pytest.approx(then["x"]), then["nit"])
    now = facts(opt.result())
    assert now["counts"] == then["saved"]["counts"]
    earlier = then["saved"]["history"]  # its last entry is left out if it is the present
    assert now["history"] in (earlier, earlier[:-1])
    assert "1 trials were cancelled" in repr(opt.result())
    (low, high), (old_low, old_high) = now["interval"], then["saved"]["interval"]
    if old_low is not None and old_high is not None:  # the same data say about the same
        assert low < old_high and old_low < high and high - low < 2 * (old_high - old_low)
    end = facts(to_the_end(opt, name))
    assert end["counts"][0] == then["end"]["counts"][0]
    if name in EXACT_RUNS:
        assert (now, end) == (approximately(then["saved"]), approximately(then["end"]))


def copied(folder, name, tmp_path):
    shutil.copytree(folder / f"{name}-study", tmp_path, dirs_exist_ok=True)
    return tmp_path / "study.toml"


def goes_on(study, name, then):
    before = told(study)
    run_rounds(study, 100)
    end = answer(study)
    assert before.items() <= told(study).items() and len(told(study)) == end["nfev"]
    assert (end["stop_reason"], end["pending"]) == (then["end"]["stop_reason"], 0)
    if name == "paper":
        assert end["confidence_interval"] == pytest.approx(then["end"]["confidence_interval"])
    else:
        assert end["sequential_interval"][0] < STUDY_OPTIMUM < end["sequential_interval"][1]


@pytest.mark.extras
@each_format
@pytest.mark.parametrize("name", STUDIES)
def test_studies_open_whole_unchanged_and_go_on(folder, name, tmp_path):
    study, then = copied(folder, name, tmp_path), said(folder, "studies", name)
    now = answer(study)
    assert cli("export", study) == then["export"]
    assert all(now[key] == then["status"][key] for key in ("nfev", "pending", "failures"))
    assert now["params"]["a"] == pytest.approx(then["status"]["params"]["a"], abs=0.1)
    cli("report", study)
    original = folder / f"{name}-study" / "study.sqlite"
    assert study.with_suffix(".sqlite").read_bytes() == original.read_bytes()
    goes_on(study, name, then)


@pytest.mark.parametrize("seeded", [True, False])
@pytest.mark.parametrize("name", STUDIES)
def test_a_format_1_study_outlives_its_snapshot(name, seeded, tmp_path):
    folder = SAMPLES / "format-1"
    study, then = copied(folder, name, tmp_path), said(folder, "studies", name)
    with closing(sqlite3.connect(study.with_suffix(".sqlite"))) as db, db:
        db.execute("UPDATE study SET snapshot = substr(snapshot, 1, 500)")
        if not seeded:
            db.execute("""UPDATE study SET fixed = replace(fixed, '"seed": 0', '"seed": null')""")
            study.write_text(study.read_text().replace("seed = 0\n", ""))
    assert cli("export", study) == then["export"]
    now = answer(study)
    assert (now["nfev"], now["pending"]) == (then["status"]["nfev"], then["status"]["pending"])
    if seeded or name != "paper":
        assert now["params"]["a"] == pytest.approx(then["status"]["params"]["a"], abs=0.15)
        goes_on(study, name, then)
    else:  # without the seed, the paper's method cannot be replayed
        run_rounds(study, 100)
        assert len(told(study)) > 296 and abs(answer(study)["params"]["a"] - 0.5) < 0.5


def test_a_migration_that_is_cut_short_leaves_the_old_file(tmp_path, monkeypatch):
    def cut_short(db):
        migrate(db)
        raise KeyboardInterrupt

    study, migrate = copied(SAMPLES / "format-1", "default", tmp_path), schema.migrate_from_1
    before = study.with_suffix(".sqlite").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(schema, "migrate_from_1", cut_short)
        cli("ask", study, status=130)
    assert study.with_suffix(".sqlite").read_bytes() == before
    cli("ask", study, "-n", 2)
    with closing(sqlite3.connect(study.with_suffix(".sqlite"))) as db:
        rounds = [number for (number,) in db.execute("SELECT round FROM trials ORDER BY id")]
    assert rounds == [i // 10 for i in range(100)] + [10] * 3 + [11] * 2
