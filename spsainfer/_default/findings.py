"""What the default method tells its user about the run."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from spsainfer._checks import Array
from spsainfer._default import adapt, serial
from spsainfer._default.fit import Fit
from spsainfer._default.kinks import has_kink
from spsainfer._default.level import Level
from spsainfer._default.state import State
from spsainfer._diagnostics import Diagnostic

if TYPE_CHECKING:
    from spsainfer._default.wide import WideState

# Fewer pooled observations than this cannot show the shape of the noise.
LEAST_POOLED = 20
# The variance must rest on at least this many observations' worth of deviations. For 0/1
# outcomes that is the number of events.
LEAST_EVENTS = 10
# Beyond this kurtosis the variance may not even exist, and more are needed.
WILD, LEAST_WILD_EVENTS = 50, 25
# A change no longer counts once the run is this many times as long as it was then. The start
# of a run, with the model still far off, can look like one.
FORGIVEN = 8
# A parameter is not identified if its interval spans this share of its range.
UNIDENTIFIED = 0.6

TOO_SHORT = Diagnostic(
    "too_short", "Too few observations lie near the recommended point. Raise the budget."
)
MANY_PARAMETERS = Diagnostic(
    "many_parameters",
    "With this many parameters the curvature is not measured, so nothing says how much better "
    "the optimum is than x, and that end of the interval is infinite. Use achieved_interval() for "
    "the mean at x, or fix the parameters that matter least.",
)
NO_SIGNAL = Diagnostic(
    "no_curvature",
    "No observation near x differs from the others, so nothing says where the optimum is. "
    "Check that the parameters reach the simulator, or give a larger scale or another start.",
)


def _which(chosen: Any) -> tuple[int, ...]:
    return tuple(np.flatnonzero(chosen).tolist())


def of_run(state: State | WideState) -> Iterator[Diagnostic]:
    if state.travelling:
        yield Diagnostic(
            "travelling",
            "x is still travelling: the last step was long and clearly downhill. Raise the "
            "budget, or start nearer the optimum. If x runs away, set bounds.",
        )
    if dropped := state.clock.dropped:
        yield Diagnostic(
            "late_results",
            f"{dropped} results came so late that their stage was forgotten, and were not used. "
            "The result is biased if run time depends on the outcome.",
            serious=dropped**2 > state.clock.total / 4,
        )


def of_noise(level: Level, spans: Array) -> Iterator[Diagnostic]:
    """`spans` holds the ranges of recent stages' values, which are all alike for 0/1 outcomes."""
    few = level.floor or level.kurtosis * LEAST_EVENTS > level.n
    two_valued = len(np.unique(spans[spans > 0])) == 1 and np.count_nonzero(spans) > 1
    if level.n < LEAST_POOLED and level.error:
        yield TOO_SHORT
    elif few and (two_valued or level.floor):
        events = round(level.n / level.kurtosis) if level.kurtosis else 0
        yield Diagnostic(
            "few_events",
            f"Only about {events} of the {level.n:.0f} observations near x differ from the "
            "rest. Raise the budget, or let each observation average several trials.",
        )
    elif few or (not two_valued and level.kurtosis > max(WILD, level.n / LEAST_WILD_EVENTS)):
        yield Diagnostic(
            "heavy_tails",
            "A few extreme observations make up much of the variance, so rarer and larger "
            "ones may be missing. Raise the budget, or optimise a capped or logged outcome.",
        )


def of_order(lags: Array) -> Iterator[Diagnostic]:
    if (found := serial.correlation(lags)) is not None:
        yield Diagnostic(
            "correlated",
            f"Consecutive observations at one point are correlated, by about {found:.2f}, so the "
            "interval is too narrow. Restart the simulator for each observation, or let each "
            "one average a longer run.",
        )


def of_change(state: State) -> Iterator[Diagnostic]:
    change = state.change
    if change is None or change.when * FORGIVEN < state.clock.total:
        return
    what = "The optimum moved" if change.moved else "The level of the observations shifted"
    advice = " If the system keeps changing, set tracking=." * (state.tracking is None)
    yield Diagnostic(
        "moved" if change.moved else "drift",
        f"{what} at about observation {change.when:,}. Only later observations are used.{advice}",
        serious=state.tracking is None,
    )


def of_model(state: State, fitted: Fit, level: Level, regret: float) -> Iterator[Diagnostic]:
    if has_kink(state, fitted):
        yield Diagnostic(
            "kink",
            "The mean looks kinked near x, or bends more sharply than the noise lets the probes "
            "resolve. The optimum may be better than the interval allows; achieved_interval() "
            "depends far less on the shape. Smooth the objective if you can.",
        )
    elif adapt.strain(fitted) > adapt.OVERWHELMING and max(fitted.misfit, regret) > 3 * level.error:
        yield Diagnostic(
            "misfit",
            "The local model does not fit the probes. Raise the budget so that they can narrow. "
            "If this stays, the mean is rough or has steps.",
        )


def of_place(state: State, low: Array, high: Array, open_ended: bool) -> Iterator[Diagnostic]:
    """`low` and `high` are the 95% interval for the optimal point."""
    region, x = state.region, state.x
    width = region.upper - region.lower
    vague = (width > 0) & (high - low >= UNIDENTIFIED * np.minimum(width, state.ranges))
    whole = region.spacing(x) > 0
    vague &= ~whole | (high - low > 2 * region.spacing(x))
    if open_ended:
        yield Diagnostic(
            "no_curvature",
            "No curvature was found in some direction, so the optimum may lie beyond the probes "
            "and one end of the interval is infinite. Raise the budget, or bound or fix the "
            "parameters that make little difference.",
        )
    if vague.any():
        message = "Not identified: {parameters}. Very different values fit the data about as well."
        yield Diagnostic("unidentified", message, False, _which(vague))
    slack = 1e-9 * np.where(np.isfinite(width), width, np.abs(x))
    on_bound = (np.minimum(x - region.lower, region.upper - x) <= slack) & (width > 0) & ~vague
    if on_bound.any():
        message = "On a bound: {parameters}. A wider range might give a better optimum."
        yield Diagnostic("active_bound", message, False, _which(on_bound))
    elif not vague.any() and _on_boundary(state):
        message = "x lies on the boundary of the feasible set. A larger set might do better."
        yield Diagnostic("active_bound", message, False)
    if whole.any():
        message = (
            "The interval is for the optimal mean with {parameters} held at the recommended "
            "whole numbers. x_interval() shows which others may be as good."
        )
        yield Diagnostic("integers", message, False, _which(whole))


def _on_boundary(state: State) -> bool:
    nudges = 1e-3 * math.sqrt(state.region.freedom) * state.frame.axes.T
    return not all(map(state.region.projection.contains, state.x + np.vstack([nudges, -nudges])))
