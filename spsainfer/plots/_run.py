"""Pictures of one run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from spsainfer._base.validation import Array, show
from spsainfer._inference.intervals import ModelInference
from spsainfer._results import History, Result
from spsainfer.plots._canvas import DATA, LINE, MOST_PANELS, WARNING, literal, one_axes, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _history(result: Result) -> History:
    if result.history is None:
        raise ValueError("this picture needs the run's history: pass history=True to the optimizer")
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
        ax.set_xscale("log")  # the default method's stages grow geometrically
    ax.set_xlabel("observations")


def estimate(result: Result, *, ax: Axes | None = None) -> Axes:
    """The estimate of the optimal mean and its 95% band, against the observations made.

    The dots are each step's own observed level. The view fits the later part of the run.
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
    axes.plot(history.nfev, history.value, ".", color=DATA, ms=4, label="observed level")
    axes.step(history.nfev, history.fun, where="post", color=LINE, label="estimate")
    axes.set(ylim=(bottom, top), ylabel="optimal mean")
    _observations_axis(axes, history)
    axes.legend(frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 1), fontsize="small")
    return axes  # type: ignore[no-any-return]


def _is_log(result: Result, i: int) -> bool:
    space = result._view.space
    return space is not None and bool(space.log[i])


def _scale(result: Result, i: int, shown: Array) -> str:
    """A logarithmic axis has no readable ticks over a short range."""
    return "log" if _is_log(result, i) and shown.max() > 30 * shown.min() else "linear"


def paths(
    result: Result, parameters: Sequence[str] | None = None, *, figure: Figure | None = None
) -> Figure:
    """Each parameter against the observations made; by default the first twelve."""
    history, chosen = _history(result), _chosen(result, parameters)
    drawn, axes = panels(len(chosen), figure)
    for ax, i in zip(axes, chosen, strict=True):
        ax.step(history.nfev, history.x[:, i], where="post", color=LINE)
        ax.set(ylabel=literal(result.names[i]), yscale=_scale(result, i, history.x[:, i]))
        if isinstance(result.params[result.names[i]], int) and ax.get_yscale() == "linear":
            ax.yaxis.get_major_locator().set_params(integer=True)
        _observations_axis(ax, history)
    return drawn  # type: ignore[no-any-return]


def has_profiles(result: Result) -> bool:
    return isinstance(result._inference, ModelInference) and result._inference.profile is not None


def profiles(
    result: Result, parameters: Sequence[str] | None = None, *, figure: Figure | None = None
) -> Figure:
    """The fitted mean along each parameter, with the others at their recommended values.

    The dots are the probes, binned, less the fitted effect of the other parameters. Bands and
    bars are two standard errors of the difference from the recommended point.
    """
    inference = result._inference
    if not isinstance(inference, ModelInference) or inference.profile is None:
        raise ValueError(
            "profiles need the default method's model, or PooledTracker's, after its first stage"
        )
    chosen = _chosen(result, parameters)
    level = inference.mean
    shift = float(np.median(inference.achieved[0]))
    if inference.level is not None and np.isfinite(shift):
        level = inference.sign * (inference.level.mean + shift)
    drawn, axes = panels(len(chosen), figure)
    for ax, i in zip(axes, chosen, strict=True):
        ax.set(xlabel=literal(result.names[i]))
        found = inference.profile(i)
        if found is None:
            ax.text(0.5, 0.5, "fixed", ha="center", transform=ax.transAxes)
            continue
        grid, places = (_in_units(result, i, values) for values in (found.grid, found.places))
        ax.set_xscale(_scale(result, i, grid))
        curve = level + found.heights
        ax.fill_between(
            grid, curve - 2 * found.errors, curve + 2 * found.errors, color=LINE, alpha=0.2, lw=0
        )
        ax.plot(grid, curve, color=LINE)
        ax.errorbar(places, level + found.data, 2 * found.data_errors, fmt=".", color=DATA, lw=0.8)
        ax.axvline(result.x.flat[i], color=LINE, ls=":", lw=1)
    axes[0].set_ylabel("mean")
    left_out = f" {len(chosen)} of {result.x.size} parameters." * (len(chosen) < result.x.size)
    caption = "Line: the fitted mean. Dots: the probes. Bands and bars: 2 standard errors."
    drawn.supxlabel(caption + left_out, fontsize="small", wrap=True)
    return drawn  # type: ignore[no-any-return]


def _in_units(result: Result, i: int, values: Array) -> Array:
    return np.exp(values) if _is_log(result, i) else values
