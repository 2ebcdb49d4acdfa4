"""The three kinds of figure in arXiv:2501.07795. Each takes one study, or several by name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from spsainfer._replication import Replications
from spsainfer.plots._canvas import literal, one_axes, plain_ticks

Studies = Replications | Mapping[str, Replications]

# The histogram's range. Runs beyond it are counted in the legend.
EDGE = 6.0
MARKERS = "osD^vP"


def _named(studies: Studies) -> dict[str, Replications]:
    if isinstance(studies, Replications):
        return {"runs": studies}
    return {literal(name): study for name, study in studies.items()}


def _curves(studies: Studies, measure: str, ax: Any) -> Any:
    ax = one_axes(ax)
    for i, (name, study) in enumerate(_named(studies).items()):
        value, error = getattr(study, measure)
        (line,) = ax.plot(study.nfev, value, marker=MARKERS[i % len(MARKERS)], ms=3, label=name)
        band = value - 1.96 * error, value + 1.96 * error
        ax.fill_between(study.nfev, *band, color=line.get_color(), alpha=0.15, lw=0)
    ax.set(xscale="log", xlabel="observations")
    ax.legend(frameon=False, fontsize="small")
    return ax


def rmse(studies: Studies, *, ax: Any = None) -> Any:
    """Plot the RMSE of x against the observations made, and return the axes.

    The band is a 95% interval for the Monte Carlo error.
    """
    ax = _curves(studies, "rmse", ax)
    ax.set(yscale="log", ylabel="RMSE of x")
    plain_ticks(ax)
    return ax


def coverage(studies: Studies, *, ax: Any = None) -> Any:
    """Plot the coverage against the observations made, and return the axes.

    A dashed line marks the confidence level.
    """
    ax = _curves(studies, "coverage", ax)
    ax.axhline(next(iter(_named(studies).values())).confidence_level, color="black", ls="--", lw=1)
    ax.set(ylim=(-0.03, 1.03), ylabel="coverage")
    plain_ticks(ax)
    return ax


def histogram(studies: Studies, *, ax: Any = None) -> Any:
    """Plot a histogram of the normalised estimates at the last checkpoint, and return the axes.

    The standard normal density is drawn for comparison.
    """
    ax, edges = one_axes(ax), np.linspace(-EDGE, EDGE, 31)
    for name, study in _named(studies).items():
        z = study.normalized[-1]
        counts = np.histogram(z[np.isfinite(z)], edges)[0]
        outside = 1 - counts.sum() / len(z)
        label = name + (f" ({outside:.0%} outside)" if outside else "")
        ax.stairs(counts / (len(z) * (edges[1] - edges[0])), edges, label=label, lw=1.5)
    grid = np.linspace(-EDGE, EDGE, 200)
    ax.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), "k--", lw=1)
    ax.set(xlabel="(estimate - optimal mean) / standard error", ylabel="density")
    ax.legend(frameon=False, fontsize="small")
    return ax
