"""A laboratory's study in rounds: workbooks, a mistyped result, and its correction.

The script plays the person at the bench. It needs the `excel` extra.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import openpyxl

DESCRIPTION = """
title = "Reaction yield"
goal = "maximize"
budget = 120
seed = 0

[parameters]
temperature = { low = 40, high = 90, step = 0.5 }
ph = { low = 5, high = 10, step = 0.1 }
"""
BEST = 85.2
noise = np.random.default_rng(0)


def measure(temperature, ph):
    return round(BEST - ((temperature - 72) / 6) ** 2 - 3 * (ph - 6.8) ** 2 + noise.normal(), 1)


def spsainfer(folder, *arguments):
    print("$ spsainfer", *arguments)
    command = [sys.executable, "-m", "spsainfer", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    print(done.stdout + done.stderr, end="")


def fill_in(path):
    book = openpyxl.load_workbook(path)
    for _, _, temperature, ph, y in book.active.iter_rows(min_row=2):
        y.value = measure(temperature.value, ph.value)
    book.save(path)


def scale_one_result(path, factor):
    book = openpyxl.load_workbook(path)
    book.active["E5"].value *= factor
    book.save(path)


def study(folder):
    (folder / "study.toml").write_text(DESCRIPTION)
    for number in range(1, 7):
        name = f"round{number}.xlsx"
        spsainfer(folder, "ask", "-n", "20", "-o", name)
        fill_in(folder / name)
        if number == 1:
            scale_one_result(folder / name, 10)  # a decimal point is left out
        spsainfer(folder, "tell", name)
        if number == 3:  # and is noticed only two rounds later
            scale_one_result(folder / "round1.xlsx", 0.1)
            spsainfer(folder, "tell", "--correct", "round1.xlsx")
    spsainfer(folder, "status")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as place:
        study(Path(place))
