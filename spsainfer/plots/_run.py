"""Plots of a run's progress, and of its optima and outputs."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from spsainfer._results import History, Result
from spsainfer._results.rows import labels
from spsainfer.plots._canvas import (
    DATA,
    LINE,
    MOST_PANELS,
    WARNING,
    legend_above,
    literal,
    one_axes,
    panels,
)
from spsainfer.plots._parameters import (
    active_at,
    axis_scale,
    chosen_parameters,
    levels_of,
    objective_label,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _history(result: Result) -> History:
    if result.history is None:
        raise ValueError("this plot needs the run's history: pass history=True to the optimizer")
    return result.history


def _observations_axis(ax: Any, history: History) -> None:
    if (
        history.nfev[-1] > 30 * history.nfev[0] > 0
        and history.nfev[len(history) // 2] < history.nfev[-1] / 3
    ):
        ax.set_xscale("log")  # the default method's iterations grow geometrically
    ax.set_xlabel("observations")


def estimate(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot the estimate of the optimal mean and its 95% interval against the observations made.

    Each dot is one iteration's estimate of the mean at its x. The vertical range is chosen to show
    the later part of the run, and an interval that is far wider than that is left out.

    Raises:
        ValueError: If the result has no history.
    """
    history, axes = _history(result), one_axes(ax)
    later = slice(len(history) // 4, None)
    # The range follows the estimates and the data. Only the final interval may widen it.
    shown = np.concatenate([history.fun[later], history.value[later]])
    shown = shown[np.isfinite(shown)] if np.isfinite(shown).any() else np.zeros(1)
    final = np.array([history.low[-1], history.high[-1], result.fun])
    shown = np.r_[np.percentile(shown, [3, 97]), final[np.isfinite(final)]]
    bottom, top = shown.min(), shown.max()
    margin = 0.25 * (top - bottom) or 0.01 * abs(top) or 1.0
    bottom, top = bottom - margin, top + margin
    # Each result stands until the next one, so it is drawn as a start and an end.
    edges = history.nfev.repeat(2)[1:]
    ends = np.clip([history.low, history.high], bottom - margin, top + margin)
    band, fits = ends.repeat(2, axis=1)[:, :-1], history.high - history.low < 2 * (top - bottom)
    for trusted, colour, label in (True, LINE, "95% interval"), (False, WARNING, "not reliable"):
        where = ((history.reliable == trusted) & fits).repeat(2)[:-1]
        if where.any():
            axes.fill_between(edges, *band, where=where, color=colour, alpha=0.2, lw=0, label=label)
    if np.isfinite(history.value).any():
        axes.plot(history.nfev, history.value, ".", color=DATA, ms=4, label="observed mean")
    axes.step(history.nfev, history.fun, where="post", color=LINE, label="estimate")
    axes.set(ylim=(bottom, top), ylabel=f"best {objective_label(result)}")
    _observations_axis(axes, history)
    legend_above(axes)
    return axes  # type: ignore[no-any-return]


def paths(
    result: Result, parameters: Sequence[str] | None = None, *, figure: Figure | None = None
) -> Figure:
    """Plot each parameter, by default of the first twelve, against the observations made.

    Raises:
        ValueError: If the result has no history, or a name is unknown.
    """
    history, chosen = _history(result), chosen_parameters(result, parameters)
    if parameters is None:
        chosen = [i for i in chosen if active_at(result, history.x)[:, i].any()] or chosen
    drawn, axes = panels(len(chosen), figure)
    for ax, i in zip(axes, chosen, strict=True):
        path = np.where(active_at(result, history.x)[:, i], history.x[:, i], np.nan)
        ax.step(history.nfev, path, where="post", color=LINE)
        ax.set(ylabel=literal(result.names[i]), yscale=axis_scale(result, i, history.x[:, i]))
        if choices := levels_of(result, i):
            ax.set_yticks(range(len(choices)), [literal(str(each))[:20] for each in choices])
        elif isinstance(result.params[result.names[i]], int) and ax.get_yscale() == "linear":
            ax.yaxis.get_major_locator().set_params(integer=True)
        _observations_axis(ax, history)
    return drawn  # type: ignore[no-any-return]


def optima(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot the first twelve of `result.optima`, each with its 95% interval.

    An arrow marks an infinite end.
    """
    axes, shown = one_axes(ax), result.optima[:MOST_PANELS]
    ends = np.array([[each.low, each.fun, each.high] for each in shown])
    finite = ends[np.isfinite(ends) & [[each.feasible] for each in shown]]
    left, right = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    margin = 0.08 * (right - left) or 0.01 * abs(right) or 1.0
    for row, (each, (low, fun, high)) in enumerate(
        zip(shown, ends.clip(left - margin, right + margin), strict=True)
    ):
        if each.feasible:
            colour = LINE if each.contending else DATA
            axes.plot([low, high], [row, row], color=colour)
            for end, true, arrow in (low, each.low, "<"), (high, each.high, ">"):
                if np.isinf(true):
                    axes.plot(end, row, arrow, color=colour, clip_on=False)
            axes.plot(fun, row, "o", color=colour, mfc="white" if row else colour)
        else:
            axes.text(left, row, "not feasible", color=WARNING, va="center", fontsize="small")
    names = [
        textwrap.fill(literal(name), 34, max_lines=2)
        for name in labels(result._view, result.optima)
    ]
    axes.set_yticks(range(len(shown)), names[: len(shown)], fontsize="small")
    axes.set(xlim=(left - margin, right + margin), ylim=(len(shown) - 0.5, -0.5))
    axes.set_xlabel(f"best {objective_label(result)}")
    return axes  # type: ignore[no-any-return]


def outputs(result: Result, *, figure: Figure | None = None) -> Figure:
    """Plot the mean at x of each output other than the objective, with its interval and limits.

    Raises:
        ValueError: If the observations have only one output.
    """
    if not (names := result._output_names[1 : 1 + MOST_PANELS]):
        raise ValueError("this plot needs observations with several outputs")
    drawn, axes = panels(len(names), figure)
    for ax, name in zip(axes, names, strict=True):
        ends = np.array(result._output_interval(name, 0.05))
        if np.isfinite(ends).all():
            ax.errorbar(0, ends.mean(), np.ptp(ends) / 2, fmt="o", color=LINE, capsize=4)
        for limit in (limit for limit in result.limits if limit.output == name):
            ax.axhline(limit.bound, color=WARNING, ls="--", lw=1)
            said = f"{'active' if limit.active else 'inactive'} limit"
            ax.annotate(
                said,
                (-0.95, limit.bound),
                (0, 3),
                textcoords="offset points",
                color=WARNING,
                fontsize="small",
            )
        ax.set(xticks=[], xlim=(-1, 1), ylabel=f"{literal(name)} at x")
        ax.margins(y=0.25)
    return drawn  # type: ignore[no-any-return]
