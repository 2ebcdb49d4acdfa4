"""Plots of one run."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from spsainfer._adaptive.inference.conclusion import Conclusion
from spsainfer._base.validation import Array, show
from spsainfer._results import History, Result
from spsainfer._results.summary import labels
from spsainfer.plots._canvas import (
    DATA,
    LINE,
    MOST_PANELS,
    NARROW,
    WARNING,
    literal,
    one_axes,
    panels,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _history(result: Result) -> History:
    if result.history is None:
        raise ValueError("this plot needs the run's history: pass history=True to the optimizer")
    return result.history


def _chosen(result: Result, parameters: Sequence[str] | None) -> list[int]:
    if parameters is None:
        return list(range(min(result.x.size, MOST_PANELS)))
    if not parameters or not set(parameters) <= set(result.names):
        raise ValueError(f"parameters must be among {show(result.names)}, got {show(parameters)}")
    return [result.names.index(name) for name in parameters]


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
    the later part of the run.

    Raises:
        ValueError: If the result has no history.
    """
    history, axes = _history(result), one_axes(ax)
    later = slice(len(history) // 4, None)
    shown = np.concatenate([history.low[later], history.high[later], history.value[later]])
    shown = np.append(shown[np.isfinite(shown)], result.fun if np.isfinite(result.fun) else 0.0)
    bottom, top = np.percentile(shown, [2, 98])
    margin = 0.2 * (top - bottom) or 0.01 * abs(top) or 1.0
    bottom, top = bottom - margin, top + margin
    # Each result stands until the next one, so it is drawn as a start and an end.
    edges = history.nfev.repeat(2)[1:]
    ends = np.clip([history.low, history.high], bottom - margin, top + margin)
    band = ends.repeat(2, axis=1)[:, :-1]
    for trusted, colour, label in (True, LINE, "95% interval"), (False, WARNING, "flagged"):
        where = (history.reliable == trusted).repeat(2)[:-1]
        if where.any():
            axes.fill_between(edges, *band, where=where, color=colour, alpha=0.2, lw=0, label=label)
    if np.isfinite(history.value).any():
        axes.plot(history.nfev, history.value, ".", color=DATA, ms=4, label="observed mean")
    axes.step(history.nfev, history.fun, where="post", color=LINE, label="estimate")
    axes.set(ylim=(bottom, top), ylabel="optimal mean")
    _observations_axis(axes, history)
    columns = 2 if axes.figure.bbox.width <= NARROW * axes.figure.dpi else 4
    axes.legend(
        frameon=False, ncols=columns, loc="lower left", bbox_to_anchor=(0, 1), fontsize="small"
    )
    return axes  # type: ignore[no-any-return]


def _is_log(result: Result, i: int) -> bool:
    space = result._view.space
    return space is not None and bool(space.log[i])


def _choices(result: Result, i: int) -> tuple[Any, ...]:
    space = result._view.space
    return getattr(space and space.parameters[result.names[i]], "choices", ())


def _active(result: Result, points: Array) -> Any:
    space = result._view.space
    return np.ones(points.shape, dtype=bool) if space is None else space.active(points)


def _scale(result: Result, i: int, shown: Array) -> str:
    """A logarithmic axis has no readable ticks over a short range."""
    return "log" if _is_log(result, i) and shown.max() > 30 * shown.min() else "linear"


def paths(
    result: Result, parameters: Sequence[str] | None = None, *, figure: Figure | None = None
) -> Figure:
    """Plot each parameter, by default of the first twelve, against the observations made.

    Raises:
        ValueError: If the result has no history, or a name is unknown.
    """
    history, chosen = _history(result), _chosen(result, parameters)
    if parameters is None:
        chosen = [i for i in chosen if _active(result, history.x)[:, i].any()] or chosen
    drawn, axes = panels(len(chosen), figure)
    for ax, i in zip(axes, chosen, strict=True):
        path = np.where(_active(result, history.x)[:, i], history.x[:, i], np.nan)
        ax.step(history.nfev, path, where="post", color=LINE)
        ax.set(ylabel=literal(result.names[i]), yscale=_scale(result, i, history.x[:, i]))
        if choices := _choices(result, i):
            ax.set_yticks(range(len(choices)), [literal(str(each))[:20] for each in choices])
        elif isinstance(result.params[result.names[i]], int) and ax.get_yscale() == "linear":
            ax.yaxis.get_major_locator().set_params(integer=True)
        _observations_axis(ax, history)
    return drawn  # type: ignore[no-any-return]


def has_profiles(result: Result) -> bool:
    return isinstance(result._inference, Conclusion) and result._inference.profile is not None


def profiles(
    result: Result, parameters: Sequence[str] | None = None, *, figure: Figure | None = None
) -> Figure:
    """Plot the fitted mean along each parameter, with the others at their recommended values.

    The dots are the probes, binned, less the fitted effect of the other parameters. Bands and
    bars are two standard errors of the difference from the recommended point.

    Raises:
        ValueError: If the result has no fitted model, or a name is unknown.
    """
    inference = result._inference
    if not isinstance(inference, Conclusion) or inference.profile is None:
        raise ValueError(
            "this result has no fitted model: a model needs the default method or PooledTracker, "
            "a finished iteration, and a parameter whose values are not tried one by one"
        )
    chosen = _chosen(result, parameters)
    if parameters is None:
        active = _active(result, result.x.ravel())
        chosen = [i for i in chosen if active[i] and not _choices(result, i)] or chosen
    mean_at_x, achieved = inference.mean, inference.achieved
    if achieved.pooled is not None:
        mean_at_x = inference.sign * (
            achieved.pooled.mean + float(np.median(achieved.lower_shifts))
        )
    drawn, axes = panels(len(chosen), figure)
    for ax, i in zip(axes, chosen, strict=True):
        ax.set(xlabel=literal(result.names[i]))
        found = inference.profile(i)
        if found is None:
            ax.text(0.5, 0.5, "fixed", ha="center", transform=ax.transAxes)
            continue
        shift = _whole_periods(result, i, float(found.grid.mean()))
        grid, places = (_in_units(result, i, z - shift) for z in (found.grid, found.places))
        ax.set_xscale(_scale(result, i, grid))
        curve = mean_at_x + found.heights
        ax.fill_between(
            grid, curve - 2 * found.errors, curve + 2 * found.errors, color=LINE, alpha=0.2, lw=0
        )
        ax.plot(grid, curve, color=LINE)
        ax.errorbar(
            places, mean_at_x + found.data, 2 * found.data_errors, fmt=".", color=DATA, lw=0.8
        )
        ax.axvline(result.x.flat[i], color=LINE, ls=":", lw=1)
    limited = any(inference.shadow_prices)
    axes[0].set_ylabel("mean of the Lagrangian" if limited else "mean")
    left_out = f" {len(chosen)} of {result.x.size} parameters." * (1 < len(chosen) < result.x.size)
    caption = "Line: the fitted mean. Dots: the observations. Bands and bars: 2 standard errors."
    drawn.supxlabel(caption + left_out, fontsize="small", wrap=True)
    return drawn  # type: ignore[no-any-return]


def _whole_periods(result: Result, i: int, coordinate: float) -> float:
    """Return the multiple of a parameter's period that lies between this coordinate and x."""
    space = result._view.space
    period = 0.0 if space is None else float(space.periods[i])
    return period and period * round((coordinate - result.x.flat[i]) / period)


def _in_units(result: Result, i: int, values: Array) -> Array:
    return np.exp(values) if _is_log(result, i) else values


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
    axes.set_xlabel(f"optimal {literal(result._task.objective or 'mean')}")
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
