"""Helpers for the tests of the `spsainfer` command."""

import csv
import io
import json
import sys
import time
from contextlib import redirect_stderr, redirect_stdout

from spsainfer._study.cli import main

COMMAND = [sys.executable, "-m", "spsainfer"]
AWK = 'BEGIN { srand({seed}); printf "%.6f", ({a} - 1) ^ 2 + ({n} - 3) ^ 2 + rand() }'


def describe(folder, top="budget = 300", command=("awk", AWK), run="", search="local"):
    """Write a description. Its search is local by default, which takes the least time."""
    path = folder / "study.toml"
    path.write_text(
        f"seed = 0\nsearch = {search!r}\n{top}\n[parameters]\na = {{ low = -2, high = 2 }}\n"
        "n = { low = 0, high = 9, integer = true }\n"
        f"[run]\ncommand = {json.dumps(list(command))}\n{run}\n"
    )
    return path


def cli(*arguments, status=0):
    """What the command prints; its errors if it is expected to fail."""
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        assert main(list(map(str, arguments))) == status, err.getvalue()
    return (err if status else out).getvalue()


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def answer(study):
    return json.loads(cli("status", study, "--json"))


def told(study):
    return {int(r["id"]): float(r["y"]) for r in table(cli("export", study)) if r["status"] == "ok"}


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def notes(*arguments):
    """What a command that succeeds prints beside its output."""
    err = io.StringIO()
    with redirect_stdout(io.StringIO()), redirect_stderr(err):
        assert main(list(map(str, arguments))) == 0, err.getvalue()
    return err.getvalue()


def study_of(folder, parameters="a = { low = 0, high = 100 }", top=""):
    (path := folder / "study.toml").write_text(f"seed = 0\n{top}\n[parameters]\n{parameters}\n")
    return path


def sheet(study, text):
    (path := study.with_name("sheet.csv")).write_text(text, encoding="utf-8")
    return path


def added(study):
    return [row for row in table(cli("export", study)) if row["status"] == "earlier"]
