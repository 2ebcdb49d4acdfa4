"""Draw the README's picture from the clinic example."""

import runpy
from pathlib import Path

from matplotlib.figure import Figure

from spsainfer import plots

ROOT = Path(__file__).parents[1]

if __name__ == "__main__":
    result = runpy.run_path(ROOT / "examples" / "clinic.py")["tune"](history=True)
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    left, right = figure.subfigures(1, 2)
    plots.estimate(result, ax=left.add_subplot())
    plots.optima(result, ax=right.add_subplot())
    figure.savefig(ROOT / "docs" / "clinic.png", dpi=100)
