"""Plots of what the fitted model says about each parameter, and of how well it fits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from spsainfer._adaptive.inference.conclusion import Conclusion
from spsainfer._base.validation import Array
from spsainfer._results import Result
from spsainfer.plots._canvas import DATA, LINE, MOST_PANELS, legend_above, literal, one_axes, panels
from spsainfer.plots._data import binned, dots, raw
from spsainfer.plots._parameters import (
    active_at,
    axis_scale,
    chosen_parameters,
    in_units,
    is_log,
    levels_of,
    objective_label,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The fit is not plotted for fewer observations than this.
LEAST_FITTED = 8


def has_profiles(result: Result) -> bool:
    return isinstance(result._inference, Conclusion) and result._inference.profile is not None


def with_profiles(result: Result, names: Sequence[str]) -> list[str]:
    """Return those of these parameters along which the model has a curve."""
    inference, active = result._inference, active_at(result, result.x.ravel())
    profile = inference.profile if isinstance(inference, Conclusion) else None
    places = ((name, result.names.index(name)) for name in names)
    return [name for name, i in places if profile and active[i] and profile(i) is not None]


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
    chosen = chosen_parameters(result, parameters)
    if parameters is None:
        active = active_at(result, result.x.ravel())
        chosen = [i for i in chosen if active[i] and not levels_of(result, i)] or chosen
    mean_at_x = _mean_at_x(inference)
    drawn, axes = panels(len(chosen), figure)
    for ax, i in zip(axes, chosen, strict=True):
        ax.set(xlabel=literal(result.names[i]))
        if ax is not axes[0]:
            ax.sharey(axes[0])
        found = inference.profile(i)
        if found is None:
            ax.text(0.5, 0.5, "fixed", ha="center", transform=ax.transAxes)
            continue
        shift = _whole_periods(result, i, float(found.grid.mean()))
        grid, places = (in_units(result, i, z - shift) for z in (found.grid, found.places))
        ax.set_xscale(axis_scale(result, i, grid))
        curve = mean_at_x + found.heights
        ax.fill_between(
            grid, curve - 2 * found.errors, curve + 2 * found.errors, color=LINE, alpha=0.2, lw=0
        )
        ax.plot(grid, curve, color=LINE)
        ax.errorbar(
            places, mean_at_x + found.data, 2 * found.data_errors, fmt=".", color=DATA, lw=0.8
        )
        ax.axvline(result.x.flat[i], color=LINE, ls=":", lw=1)
    _fit_to_curves(axes)
    limited = any(inference.shadow_prices)
    axes[0].set_ylabel(f"mean {objective_label(result)}" + ", with limits priced in" * limited)
    left_out = f" {len(chosen)} of {result.x.size} parameters." * (1 < len(chosen) < result.x.size)
    caption = "Curve: the fitted mean, with the other settings as recommended (dotted). "
    caption += "Dots: binned observations. " * (not result._task.differences)
    caption += "Bands and bars: 2 standard errors."
    drawn.supxlabel(caption + left_out, fontsize="small", wrap=True)
    return drawn  # type: ignore[no-any-return]


def _fit_to_curves(axes: Sequence[Axes]) -> None:
    """Scale the shared axis to the curves and the dots, so that a long bar cannot flatten them."""
    lines = [line for ax in axes for line in ax.lines if line.get_linestyle() != ":"]
    heights = np.concatenate([[], *(np.asarray(line.get_ydata(), dtype=float) for line in lines)])
    if len(heights := heights[np.isfinite(heights)]) and (margin := np.ptp(heights) / 2):
        low, high = axes[0].get_ylim()
        axes[0].set_ylim(max(low, heights.min() - margin), min(high, heights.max() + margin))


def _whole_periods(result: Result, i: int, coordinate: float) -> float:
    """Return the multiple of a parameter's period that lies between this coordinate and x."""
    space = result._view.space
    period = 0.0 if space is None else float(space.periods[i])
    return period and period * round((coordinate - result.x.flat[i]) / period)


def _profile_ranges(result: Result) -> dict[int, float]:
    """Return the range of each fitted profile, over the same share of each parameter's bounds.

    A local search probes further where the mean is flatter, so its whole profiles rise about
    equally. The share is the largest that all of them cover. A profile without bounds counts whole.
    """
    inference, space = result._inference, result._view.space
    if not isinstance(inference, Conclusion) or inference.profile is None:
        return {}
    active = map(int, np.flatnonzero(active_at(result, result.x.ravel())))
    curves = {i: curve for i in active if (curve := inference.profile(i)) is not None}
    widths = inference.upper - inference.lower
    if space is not None:
        widths = np.where(space.periods > 0, space.periods, widths)
    shares = {i: float(np.ptp(curve.grid) / widths[i]) for i, curve in curves.items()}
    common, ranges = min(filter(None, shares.values()), default=0.0), {}
    for i, curve in curves.items():
        width = common * widths[i] if shares[i] else np.ptp(curve.grid)
        x = np.log(result.x.flat[i]) if is_log(result, i) else result.x.flat[i]
        x += _whole_periods(result, i, float(curve.grid.mean()))
        low = np.clip(x - width / 2, curve.grid[0], curve.grid[-1] - width)
        window = np.linspace(low, low + width, len(curve.grid))
        ranges[i] = float(np.ptp(np.interp(window, curve.grid, curve.heights)))
    return ranges


def importances(result: Result) -> Array:
    """Return how much the mean varies with each parameter, in the objective's units.

    That is a range of its fitted profile, or for a choice that of the best optimum with each of its
    values. Without either, it is the range of the binned observations, less their noise.
    """
    optima, ranges = result.optima, _profile_ranges(result)
    found, active = np.zeros(len(result.names)), active_at(result, result.x.ravel())
    for i in np.flatnonzero(active):
        best: dict[float, float] = {}
        for each in optima:
            if np.isfinite(each.fun) and each.feasible and active_at(result, each.x.ravel())[i]:
                best.setdefault(float(each.x.flat[i]), each.fun)
        if i in ranges:
            found[i] = ranges[int(i)]
        elif len(best) > 1:
            found[i] = np.ptp(list(best.values()))
        elif result._observed.rows and not result._task.differences:
            _, values, settings = raw(result)
            _, means, errors = binned(settings[:, i], values)
            found[i] = max(
                (means - errors).max(initial=-np.inf) - (means + errors).min(initial=np.inf), 0
            )
    return found


def most_important(result: Result) -> list[str]:
    """Return the names of as many parameters as one figure shows, in their own order."""
    if len(result.names) <= MOST_PANELS:
        return list(result.names)
    return [result.names[i] for i in sorted(np.argsort(-importances(result))[:MOST_PANELS])]


def importance(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot how much the mean varies with each of the twelve parameters that matter most.

    For a number, that is the range of the curve in `profiles` around `x`, over the same share of
    each parameter's bounds. For a choice, it is the range of the best that its values achieve.
    """
    axes, sizes = one_axes(ax), importances(result)
    order = np.argsort(-sizes, kind="stable")[:MOST_PANELS]
    axes.barh(range(len(order)), sizes[order], 0.6, color=LINE)
    axes.set_yticks(range(len(order)), [literal(result.names[i])[:24] for i in order])
    others = f"\n({len(order)} of {len(sizes)} parameters)" * (len(order) < len(sizes))
    axes.set(
        ylim=(len(order) - 0.5, -0.5), xlabel=f"range of the mean {objective_label(result)}{others}"
    )
    return axes  # type: ignore[no-any-return]


def _mean_at_x(inference: Conclusion) -> float:
    if (achieved := inference.achieved).pooled is None:
        return inference.mean
    return inference.sign * (achieved.pooled.mean + float(np.median(achieved.lower_shifts)))


def predictions(result: Result) -> tuple[Array, Array]:
    """Return the fitted mean and the value of each kept observation that the model reaches."""
    inference = result._inference
    if not isinstance(inference, Conclusion) or not result._observed.rows:
        return np.zeros(0), np.zeros(0)
    _, values, settings = result._observed.columns()
    if (offsets := inference._offsets(None, settings.reshape(-1, settings.shape[-1]))) is None:
        return np.zeros(0), np.zeros(0)
    fitted = np.median(offsets, 0)
    if result._task.differences:
        fitted = fitted[::2] - fitted[1::2]
    else:
        fitted += sum(inference.achieved_interval(0.999)) / 2
    known = np.isfinite(fitted)
    if known.sum() < LEAST_FITTED or not np.ptp(fitted[known]):
        known[:] = False
    return fitted[known], values[known]


def fit(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot the observations against the model's fitted means, where the model reaches.

    Raises:
        ValueError: If the result has no model, or too few kept observations lie within its reach.
    """
    fitted, values = predictions(result)
    if not len(fitted):
        raise ValueError(
            "this plot needs a fitted model, and observations near the settings to use"
        )
    axes, (places, means, errors) = one_axes(ax), binned(fitted, values)
    dots(axes, fitted, values)
    if len(values) > 10 * len(places):
        axes.errorbar(
            places, means, 2 * errors, fmt="o", ms=3, color="black", lw=1, label="binned mean"
        )
    axes.plot(ends := [fitted.min(), fitted.max()], ends, color=LINE, label="perfect fit")
    label = objective_label(result)
    axes.set(xlabel=f"fitted mean {label}", ylabel=f"observed {label}")
    legend_above(axes)
    return axes  # type: ignore[no-any-return]
