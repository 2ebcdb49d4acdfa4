"""Writes the samples of a release, with what that release said of them.

Run `python tests/make_samples.py tests/samples/COMMIT` with that release installed.
"""

import gzip
import json
import sys
import tempfile
import warnings
from pathlib import Path

from saved_runs import RUNS, STUDIES, begun_study, halfway, run_rounds, to_the_end
from saved_searches import DRIVERS, SEARCHES, out_of
from saved_studies import PROJECTS
from studies import answer, cli

import spsainfer as si


def facts(result):
    ends = [end if abs(end) < float("inf") else None for end in result.confidence_interval()]
    history = result.history.fun[:-1].tolist() if result.history else []
    counts = [result.nfev, result.failures]
    return {"x": result.x.tolist(), "interval": ends, "counts": counts, "history": history}


def write_run(folder, name):
    (opt := halfway(name)).save(folder / f"{name}.json")
    pending = [[trial.id, trial.seed, *trial.x.tolist()] for trial in opt.pending]
    saved = {"pending": pending, "x": opt.x.tolist(), "nit": opt.nit, "saved": facts(opt.result())}
    return {**saved, "end": facts(to_the_end(opt, name))}


def write_study(folder, name):
    (place := folder / f"{name}-study").mkdir()
    study = begun_study(place, name)
    said = {"status": answer(study), "export": cli("export", study)}
    saved = study.with_suffix(".sqlite").read_bytes()
    run_rounds(study, 100)
    said["end"] = answer(study)
    study.with_suffix(".sqlite").write_bytes(saved)
    return said


def pack(source, target):
    target.write_bytes(gzip.compress(source.read_bytes(), mtime=0))


def write_search(folder, name, driver):
    opt = DRIVERS[driver](search := SEARCHES[name])
    with tempfile.TemporaryDirectory() as scratch:
        opt.save(path := Path(scratch, "run.json"))
        pack(path, folder / f"{name}-{driver}.json.gz")
    said = {
        "out": out_of(opt, driver),
        "x": opt.x.tolist(),
        "nit": opt.nit,
        "saved": facts(opt.result()),
    }
    return {**said, "end": facts(search.finished(opt)) if search.exact else None}


def write_project(folder, name):
    with tempfile.TemporaryDirectory() as scratch:
        study = PROJECTS[name].begun(Path(scratch))
        (folder / f"{name}.toml").write_text(study.read_text())
        said = {"status": answer(study), "export": cli("export", study)}
        pack(study.with_suffix(".sqlite"), folder / f"{name}.sqlite.gz")
    return said


def is_offered(case):
    """Whether the installed release has the features that a search or a study uses."""
    return case.needs is None or hasattr(si, case.needs)


def write_searches(folder):
    folder.mkdir()
    answers = {
        "runs": {
            f"{name}-{driver}": write_search(folder, name, driver)
            for name, search in SEARCHES.items()
            for driver in DRIVERS
            if is_offered(search)
        },
        "studies": {
            name: write_project(folder, name)
            for name, project in PROJECTS.items()
            if is_offered(project)
        },
    }
    (folder / "answers.json.gz").write_bytes(gzip.compress(json.dumps(answers).encode(), mtime=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    target = Path(sys.argv[1])
    target.mkdir()  # a released version's samples are never replaced
    answers = {
        "runs": {name: write_run(target, name) for name in RUNS},
        "studies": {name: write_study(target, name) for name in STUDIES},
    }
    (target / "answers.json").write_text(json.dumps(answers) + "\n")
    write_searches(target / "searches")
