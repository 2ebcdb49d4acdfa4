"""Writes the samples of a new format version: `python tests/make_samples.py FOLDER`."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from helpers import seeded_bowl
from studies import cli, describe, table
from test_saving import RUNS, halfway


def write_runs(folder):
    answers = {}
    for name in RUNS:
        (opt := halfway(name)).save(folder / f"{name}.json")
        answers[name] = {"x": opt.x.tolist(), "seeds": [trial.seed for trial in opt.pending]}
    (folder / "answers.json").write_text(json.dumps(answers) + "\n")


def write_study(folder, sheet):
    """100 observations told and three trials out."""
    study = describe(folder)
    for _ in range(10):
        lines = ["id,y"]
        for trial in table(cli("ask", study, "-n", 10)):
            x = np.array([trial["a"], trial["n"]], dtype=float)
            lines.append(f"{trial['id']},{seeded_bowl(x, int(trial['seed']))}")
        sheet.write_text("\n".join(lines))
        cli("tell", study, sheet)
    cli("ask", study, "-n", 3)


if __name__ == "__main__":
    target = Path(sys.argv[1])
    target.mkdir()  # a released version's samples are never replaced
    write_runs(target)
    with tempfile.TemporaryDirectory() as scratch:
        write_study(target, Path(scratch) / "results.csv")
