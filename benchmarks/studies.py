"""Studies under hard kills, and under large files. It needs awk, and a system with SIGKILL.

kills  Each command is killed while it writes, or just after. The study must open, and hold
       all of that command's changes or none. `run` must keep what it had, and double nothing.
sizes  The time and memory of `tell` at and beyond each limit.
"""

import csv
import io
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
import zipfile
from collections import Counter
from contextlib import closing, redirect_stderr, redirect_stdout
from pathlib import Path

import common
import numpy as np

from spsainfer._study.cli import main

RELEASED = Path(__file__).parents[1] / "tests" / "samples" / "format-1" / "default-study"
DESCRIPTION = """seed = 0
[parameters]
a = { low = -2, high = 2 }
[run]
command = ["awk", "BEGIN { print {seed} % 1000 / 1000 + ({a}) ^ 2 }"]
workers = 2
"""


def command(*arguments):
    with redirect_stdout(out := io.StringIO()), redirect_stderr(err := io.StringIO()):
        assert main(list(map(str, arguments))) == 0, err.getvalue()
    return out.getvalue()


def rows_of(*arguments):
    return list(csv.DictReader(io.StringIO(command(*arguments))))


def results(study):
    """Checked against the run, and for trials that were observed twice."""
    rows = [row for row in rows_of("export", study) if row["status"] == "ok"]
    assert f'"nfev": {len(rows)},' in command("status", study, "--json")
    assert len({row["seed"] for row in rows}) == len(rows)
    return {row["id"]: float(row["y"]) for row in rows}


def killed(seconds, *arguments):
    """In a forked process, which has nothing to import, so that the kill lands in the work."""
    if not (child := os.fork()):
        try:
            command(*arguments)
        finally:
            os._exit(0)
    time.sleep(seconds)
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)


def sheet(study, values):
    path = study.with_name("sheet.csv")
    path.write_text("id,y\n" + "".join(f"{trial},{y}\n" for trial, y in values.items()))
    return path


def one_kill(kind, folder, seconds, rng):
    """Whether the command's changes are there; with no `seconds`, how long it takes."""
    study = folder / "study.toml"
    if kind == "migration":
        shutil.copytree(RELEASED, folder, dirs_exist_ok=True)
        arguments, changes = ("ask", study), {}
    else:
        study.write_text(DESCRIPTION)
        asked = {
            row["id"]: float(row["a"]) ** 2 + rng.normal()
            for row in rows_of("ask", study, "-n", 60)
        }
        changes = dict(list(asked.items())[30:])
        command(
            "tell", study, sheet(study, asked if kind != "tell" else dict(list(asked.items())[:30]))
        )
        changes = {trial: y + 1 for trial, y in changes.items()}
        arguments = (*kind.split(), study, *[sheet(study, changes)] * (kind != "run"))
    before = results(study)
    if seconds is None:
        began = time.perf_counter()
        command(*arguments) if kind != "run" else time.sleep(0.5)
        return time.perf_counter() - began
    killed(seconds, *arguments)
    after = results(study)
    with closing(sqlite3.connect(study.with_suffix(".sqlite"))) as db:
        assert db.execute("PRAGMA integrity_check").fetchone() == ("ok",)
        migrated = db.execute("PRAGMA user_version").fetchone() != (1,)
    assert before.items() <= after.items() if kind == "run" else after in (before, before | changes)
    command("ask", study, "-n", 1)
    return migrated if kind == "migration" else after != before


def kills(runs):
    rng = np.random.default_rng(0)
    for kind in "run", "tell", "tell --correct", "migration":
        seconds, outcomes = None, Counter()
        for number in range(-2, runs // 4):
            with tempfile.TemporaryDirectory() as folder:
                wait = None if number < 0 else rng.uniform(0, 1.5 * seconds)
                found = one_kill(kind, Path(folder), wait, rng)
            seconds = found if number < 0 else seconds
            outcomes[bool(found)] += number >= 0
        yield [kind, runs // 4, outcomes[False], outcomes[True]]


def measured(*arguments):
    began = time.perf_counter()
    line = [sys.executable, "-m", "spsainfer", *map(str, arguments)]
    process = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    return ["refused" if status else "read", time.perf_counter() - began, usage.ru_maxrss // 1024]


def packed(text):
    archive = zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED)
    with archive, archive.open("xl/worksheets/sheet1.xml", "w") as file:
        for _ in range(1000):
            file.write(text)
    return out.getvalue()


TOO_LARGE = {
    "21 MB": lambda: b"0" * 21 * 2**20,
    "5 million rows": lambda: b"id,y\n" + b"0,1\n" * 5 * 10**6,
    "20 million blank lines": lambda: b"id,y" + b"\n" * 2 * 10**7,
    "a row of 9 million cells": lambda: b"id,y\n" + b"0," * 9 * 10**6,
    "a header of 9 million columns": lambda: b"id,y" + b",z" * 9 * 10**6,
    "a workbook that unpacks to 1 GB": lambda: packed(b" " * 2**20),
    "a workbook of 5 million rows": lambda: packed(b"<row></row>" * 5000),
}
TOO_DEEP = {
    "a description of 2 MB": "#" * 2**21,
    "a key of 200,000 parts": "a" + ".a" * 200_000 + " = 1",
    "lists 500,000 deep": "a = " + "[" * 500_000,
    "30,000 parameters": "[parameters]\n" + "".join(f"p{i}={{start=1}}\n" for i in range(30_000)),
}


def sizes(folder):
    study, path = folder / "study.toml", folder / "results"
    for name, text in TOO_DEEP.items():
        study.write_text(text)
        yield [name, *measured("status", study)]
    study.write_text(DESCRIPTION)
    for name, made in TOO_LARGE.items():
        path.write_bytes(made())
        yield [name, *measured("tell", study, path)]
    for n in 1000, 10_000, 100_000:
        (study := folder / f"{n}.toml").write_text(DESCRIPTION)
        measured("ask", study, "-n", n)
        yield [
            f"{n:,} results",
            *measured("tell", study, sheet(study, {i: i % 7 for i in range(n)})),
        ]


if __name__ == "__main__":
    parser = common.parser(__doc__, runs=200)
    parser.add_argument("part", choices=["kills", "sizes"])
    if (args := parser.parse_args()).part == "kills":
        common.print_table(["Command", "Kills", "Left as before", "Left changed"], kills(args.runs))
    else:
        with tempfile.TemporaryDirectory() as place:
            common.print_table(["Input", "Outcome", "Seconds", "MB"], sizes(Path(place)))
