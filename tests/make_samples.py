"""Writes the samples of a format version, with what the release that wrote them said.

Run `python tests/make_samples.py FOLDER` with that release installed.
"""

import json
import sys
import warnings
from pathlib import Path

from saved_runs import RUNS, STUDIES, begun_study, halfway, run_rounds, to_the_end
from studies import answer, cli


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


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    target = Path(sys.argv[1])
    target.mkdir()  # a released version's samples are never replaced
    answers = {
        "runs": {name: write_run(target, name) for name in RUNS},
        "studies": {name: write_study(target, name) for name in STUDIES},
    }
    (target / "answers.json").write_text(json.dumps(answers) + "\n")
