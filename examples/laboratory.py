"""A laboratory's campaign of 60 experiments: workbooks, a mistyped result, and its correction.

The script plays the person at the bench, with a made-up reaction. It needs the `excel` extra.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import openpyxl

DESCRIPTION = """
title = "Coupling yield"
goal = "maximize"
budget = 60
output_range = { low = 0, high = 100 }
seed = 0

[parameters]
ligand = { choices = ["XPhos", "SPhos", "dppf", "PPh3", "PCy3", "BINAP"] }
base = { choices = ["K2CO3", "Cs2CO3", "KOtBu", "Et3N"] }
solvent = { choices = ["toluene", "dioxane", "DMF"] }
temperature = { low = 40, high = 120, step = 5 }
water = { values = [0, 2, 5, 20], when = { solvent = ["dioxane", "DMF"] } }

[[forbidden]]
base = "KOtBu"
solvent = "DMF"
"""
LIGANDS = {"XPhos": 0.8, "SPhos": 1.0, "dppf": 0.55, "PPh3": 0.3, "PCy3": 0.65, "BINAP": 0.4}
BASES = {"K2CO3": 0.8, "Cs2CO3": 1.0, "KOtBu": 0.6, "Et3N": 0.35}
SOLVENTS = {"toluene": 0.7, "dioxane": 1.0, "DMF": 0.75}
WATER = {None: 1.0, 0: 0.8, 2: 0.92, 5: 1.0, 20: 0.85}
BEST = 88
noise = np.random.default_rng(0)


def measure(ligand, base, solvent, temperature, water):
    heat = np.exp(-(((temperature - 90) / 45) ** 2))
    mean = BEST * LIGANDS[ligand] * BASES[base] * SOLVENTS[solvent] * WATER[water] * heat
    return round(max(mean + 2 * noise.normal(), 0), 1)


def spsainfer(folder, *arguments):
    print("$ spsainfer", *arguments)
    command = [sys.executable, "-m", "spsainfer", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    print(done.stdout + done.stderr, end="")


def fill_in(path):
    book = openpyxl.load_workbook(path)
    for _, _, *settings, y in book.active.iter_rows(min_row=2):
        y.value = measure(*(cell.value for cell in settings))  # an inactive one is empty
    book.save(path)


def scale_one_result(path, factor):
    book = openpyxl.load_workbook(path)
    book.active["H5"].value *= factor
    book.save(path)


def study(folder):
    (folder / "study.toml").write_text(DESCRIPTION)
    for number in range(1, 6):
        name = f"round{number}.xlsx"
        spsainfer(folder, "ask", "-n", "12", "-o", name)
        fill_in(folder / name)
        if number == 1:
            scale_one_result(folder / name, 0.01)  # a fraction is written for a percentage
        spsainfer(folder, "tell", name)
        if number == 2:  # and is noticed only a round later
            scale_one_result(folder / "round1.xlsx", 100)
            spsainfer(folder, "tell", "--correct", "round1.xlsx")
    spsainfer(folder, "status")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as place:
        study(Path(place))
