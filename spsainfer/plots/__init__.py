"""Pictures of a result, and of replications. They need the `plot` extra."""

from spsainfer.plots._replications import coverage, histogram, rmse
from spsainfer.plots._report import report
from spsainfer.plots._run import estimate, paths, profiles

__all__ = ["coverage", "estimate", "histogram", "paths", "profiles", "report", "rmse"]
