"""Plots of a run's raw observations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from spsainfer._base.validation import Array
from spsainfer._results import Result
from spsainfer.plots._canvas import DATA, LINE, WARNING, legend_above, literal, one_axes, panels
from spsainfer.plots._parameters import (
    active_at,
    chosen_parameters,
    levels_of,
    objective_label,
    set_parameter_axis,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BINS = 8
# An axis leaves out values that lie so many spans of the middle nine tenths beyond those.
FAR = 2.0


def raw(result: Result) -> tuple[Array, Array, Array]:
    """Return the kept observations' numbers and values, and their settings in the user's units."""
    if not result._observed.rows:
        raise ValueError("this plot needs observations, and the result has kept none")
    numbers, values, settings = result._observed.columns()
    space = result._view.space
    return numbers, values, settings if space is None else space.decode(settings)


def jitter(n: int, width: float) -> Array:
    """Return fixed offsets that spread equal values apart."""
    offsets: Array = width * (np.arange(n) * 0.618 % 1 - 0.5)
    return offsets


def dots(ax: Any, x: Array, y: Array, label: str = "observation") -> None:
    """Draw observations. One that is far from all others is a triangle at the edge."""
    low, high = np.percentile(y, [5, 95], method="nearest")
    reach, size = FAR * (high - low or np.ptp(y)), 9 if len(y) < 100 else 5.5
    inside = (y >= low - reach) & (y <= high + reach)
    if 1 < len(levels := np.unique(y)) <= 5 < len(y) / 4:  # such as wins and losses
        y = y + jitter(len(y), np.diff(levels).min() / 4)[::-1]
    ax.plot(x[inside], y[inside], ".", color=DATA, ms=size, alpha=0.6, mew=0, label=label)
    for beyond, end, marker in (y < low, y[inside].min(), "v"), (y > high, y[inside].max(), "^"):
        if (beyond := beyond & ~inside).any():
            ax.plot(x[beyond], np.full(beyond.sum(), end), marker, color=DATA, ms=5)


def binned(x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return the median x, the mean y and its standard error, in bins of about equal counts."""
    edges = np.unique(x)
    if len(edges) > BINS:
        edges = np.unique(np.quantile(x, np.arange(BINS) / BINS))
    groups = [np.searchsorted(edges, x, "right") == i for i in range(1, len(edges) + 1)]
    groups = [group for group in groups if group.sum() > 1]
    found = [[np.median(x[z]), y[z].mean(), y[z].std(ddof=1) / z.sum() ** 0.5] for z in groups]
    places, means, errors = np.reshape(found, (-1, 3)).T
    return places, means, errors


def observations(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot the observations in the order of time, with the interval for the mean at `x`.

    A result keeps an even sample of up to 400 observations.

    Raises:
        ValueError: If it has kept none.
    """
    (numbers, values, _), axes = raw(result), one_axes(ax)
    dots(
        axes,
        numbers,
        values,
        "a sample" if len(values) < result.nfev - result.failures else "observation",
    )
    if not result._task.differences:
        try:
            low, high = result._output_interval(None, 0.05)
        except NotImplementedError:
            low, high = result._interval(0.05)
        if np.isfinite(high - low):
            axes.axhspan(low, high, color=LINE, alpha=0.25, lw=0)
            axes.axhline((low + high) / 2, color=LINE, lw=1, label="the answer's mean")
    label = objective_label(result)
    axes.set(
        xlabel="observation",
        ylabel=f"{label}, first less second" if result._task.differences else label,
    )
    legend_above(axes)
    return axes  # type: ignore[no-any-return]


def effects(
    result: Result, parameters: Sequence[str] | None = None, *, figure: Figure | None = None
) -> Figure:
    """Plot the observations against each parameter, by default of the first twelve.

    The other parameters vary among the dots. Lines mark `x` and any baseline. For differences, each
    dot is the result of a setting against its opponent, and the bars are binned means.

    Raises:
        ValueError: If the result has kept no observations, or a name is unknown.
    """
    (_, values, settings), chosen = raw(result), chosen_parameters(result, parameters)
    if differences := result._task.differences:
        values, settings = np.r_[values, -values], np.vstack([settings[:, 0], settings[:, 1]])
    active, marks = active_at(result, settings), [(result.x.ravel(), LINE, "-", "setting to use")]
    if (comparison := result._comparison) is not None:
        marks.append(
            (result._view.shown(comparison.baseline.copy()).ravel(), WARNING, "--", "baseline")
        )
    drawn, axes = panels(len(chosen), figure)
    for ax, i in zip(axes, chosen, strict=True):
        x, y = settings[active[:, i], i], values[active[:, i]]
        if not len(x):
            ax.text(0.5, 0.5, "never active", ha="center", transform=ax.transAxes)
            ax.set(xlabel=literal(result.names[i]))
            continue
        set_parameter_axis(ax, result, i, x)
        dots(ax, x + jitter(len(x), 0.4 * bool(levels_of(result, i))), y)
        if differences:
            places, means, errors = binned(x, y)
            ax.errorbar(places, means, 2 * errors, fmt="o", ms=3, color="black", lw=1, label="mean")
        for point, colour, style, label in marks:
            if active_at(result, point)[i]:
                ax.axvline(point[i], color=colour, ls=style, lw=1.3, label=label, zorder=1)
    axes[0].set_ylabel(objective_label(result))
    drawn.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=2 if len(axes) > 1 and axes[1].get_subplotspec().is_first_col() else 4,
        frameon=False,
        fontsize="small",
    )
    return drawn  # type: ignore[no-any-return]
