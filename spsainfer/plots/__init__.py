"""Plots of a result, and of replications. They need the `plot` extra."""

from spsainfer.plots._replications import coverage, histogram, rmse
from spsainfer.plots._report import report
from spsainfer.plots._run import estimate, optima, outputs, paths, profiles

__all__ = [
    "coverage",
    "estimate",
    "histogram",
    "optima",
    "outputs",
    "paths",
    "profiles",
    "report",
    "rmse",
]
