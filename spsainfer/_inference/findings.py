"""What `PooledTracker` tells its user about the run."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from spsainfer._base.validation import Array
from spsainfer._inference.kinks import has_kink
from spsainfer._inference.level import Level
from spsainfer._models import serial
from spsainfer._models.local import Local
from spsainfer._records import Diagnostic
from spsainfer._search import radius
from spsainfer._search.second_order import SecondOrder

# Fewer pooled observations than this cannot show the shape of the noise.
LEAST_POOLED = 20
# The variance must rest on at least this many observations' worth of deviations. For 0/1
# outcomes that is the number of events.
LEAST_EVENTS = 10
# Beyond this kurtosis the variance may not even exist, and more are needed.
WILD, LEAST_WILD_EVENTS = 50, 25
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
AWAY = Diagnostic(
    "travelling",
    "x is further from the optimum than the model reaches. Run longer, or take larger steps.",
)
NO_SIGNAL = Diagnostic(
    "no_curvature",
    "No observation near x differs from the others, so nothing says where the optimum is. "
    "Check that the parameters reach the simulator, or give a larger scale or another start.",
)


def _which(chosen: Any) -> tuple[int, ...]:
    return tuple(np.flatnonzero(chosen).tolist())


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


def of_model(local: Local, nfev: int, level: Level, regret: float) -> Iterator[Diagnostic]:
    fitted = local.fit
    if has_kink(local, nfev):
        yield Diagnostic(
            "kink",
            "The mean looks kinked near x, or bends more sharply than the noise lets the probes "
            "resolve. The optimum may be better than the interval allows; achieved_interval() "
            "depends far less on the shape. Smooth the objective if you can.",
        )
    elif (
        radius.strain(fitted) > radius.OVERWHELMING and max(fitted.misfit, regret) > 3 * level.error
    ):
        yield Diagnostic(
            "misfit",
            "The local model does not fit the probes. Raise the budget so that they can narrow. "
            "If this stays, the mean is rough or has steps.",
        )


def of_place(
    survey: SecondOrder, x: Array, low: Array, high: Array, open_ended: bool
) -> Iterator[Diagnostic]:
    """`low` and `high` are the 95% interval for the optimal point."""
    region = survey.region
    width = region.upper - region.lower
    vague = (width > 0) & (high - low >= UNIDENTIFIED * np.minimum(width, survey.ranges))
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
    elif not vague.any() and _on_boundary(survey, x):
        message = "x lies on the boundary of the feasible set. A larger set might do better."
        yield Diagnostic("active_bound", message, False)
    if whole.any():
        message = (
            "The interval is for the optimal mean with {parameters} held at the recommended "
            "whole numbers. x_interval() shows which others may be as good."
        )
        yield Diagnostic("integers", message, False, _which(whole))


def _on_boundary(survey: SecondOrder, x: Array) -> bool:
    nudges = 1e-3 * math.sqrt(survey.region.freedom) * survey.frame.axes.T
    return not all(map(survey.region.projection.contains, x + np.vstack([nudges, -nudges])))
