"""What `PooledTracker` tells its user about the run."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from spsainfer._base.validation import Array
from spsainfer._inference.level import Level
from spsainfer._models.block import Block
from spsainfer._models.quadratic import significance
from spsainfer._records import Diagnostic
from spsainfer._search.survey import Survey

# The variance must rest on at least this many observations, or for 0/1 outcomes on as many events.
LEAST_EVENTS = 10
# With other outcomes the interval widens as they get fewer. Below this the variance may not exist.
LEAST_EXTREMES = 5
# A kurtosis above this is no small sample's accident, so it too needs `LEAST_EVENTS`.
HIGH_KURTOSIS = 50
# Standard errors at which the order of the observations is taken to matter. Independent noise
# reaches them about once in 4,000 results.
DEPENDENT = 3.5
# A parameter is not identified if its interval spans this share of its range.
UNIDENTIFIED = 0.6

TOO_SHORT = Diagnostic(
    "too_short", "Too few observations lie near the recommended point. Raise the budget."
)
AWAY = Diagnostic(
    "travelling",
    "x is further from the optimum than the model reaches. Run longer, or take larger steps.",
)
NO_SIGNAL = Diagnostic(
    "no_curvature",
    "The parameters have made no clear difference, so nothing says where the optimum is. Check "
    "that they reach the simulator, or give a larger budget, a larger scale or another start.",
)
HUGE = Diagnostic(
    "heavy_tails",
    "Observations at x are beyond 1e60 in size, too large to average. Rescale the outcome, or "
    "optimise its logarithm.",
)
KINK = Diagnostic(
    "kink",
    "The mean may have a kink near x. The interval allows for one, and is wider for it.",
    serious=False,
)
MISFIT = Diagnostic(
    "misfit",
    "The local model does not fit the probes. Raise the budget so that they can narrow. "
    "If this stays, the mean is rough or has steps.",
)


def _which(chosen: Any) -> tuple[int, ...]:
    return tuple(np.flatnonzero(chosen).tolist())


def of_noise(level: Level, blocks: Sequence[Block]) -> Iterator[Diagnostic]:
    spans = np.array([block.span for block in blocks])  # they are all alike for 0/1 outcomes
    two_valued = len(np.unique(spans[spans > 0])) == 1 and np.count_nonzero(spans) > 1
    few = level.n / LEAST_EXTREMES
    if level.n <= LEAST_EVENTS and level.error:
        yield TOO_SHORT
    elif level.floor or (two_valued and level.kurtosis * LEAST_EVENTS > level.n):
        events = round(level.n / level.kurtosis) if level.kurtosis else 0
        yield Diagnostic(
            "few_events",
            f"Only about {events} of the {level.n:.0f} observations near x differ from the "
            "rest. Raise the budget, or let each observation average several trials.",
        )
    elif level.kurtosis > max(min(few, HIGH_KURTOSIS), level.n / LEAST_EVENTS, LEAST_EVENTS):
        yield Diagnostic(
            "heavy_tails",
            "A few extreme observations make up much of the variance, so rarer and larger "
            "ones may be missing. Raise the budget, or optimise a capped or logged outcome.",
        )


def of_order(pool: Sequence[Block], blocks: Sequence[Block], offsets: bool) -> Iterator[Diagnostic]:
    total, variance, count = np.sum([block.lags for block in pool], 0)
    if total > DEPENDENT * math.sqrt(variance):
        yield Diagnostic(
            "correlated",
            f"Consecutive observations at one point are correlated, by about {total / count:.2f}, "
            "so the interval is too narrow. Restart the simulator for each observation, or let "
            "each one average a longer run.",
        )
    elif offsets:
        message = "The level varies from round to round. The interval allows for that."
        yield Diagnostic("round_offsets", message, serious=False)
    if _carry_over(blocks) > DEPENDENT + 0.5:
        yield Diagnostic(
            "carry_over",
            "Readings at x depend on the setting that was asked before them, which misleads the "
            "search. Let the system settle, or discard the first reading after each change.",
        )


def _carry_over(blocks: Sequence[Block]) -> float:
    """The standard errors by which values at a centre differ when they follow a probe."""
    columns = np.array([[*block.moments[:3, 0], *block.after_probes] for block in blocks])
    n, mean, squares, after, _ = columns.T
    usable = (
        (after > 0)
        & (after < n)
        & (np.sqrt(squares) > 1e-9 * n * np.abs(mean))
        & (squares < np.inf)
    )
    if not usable.any():
        return 0.0
    n, mean, squares, after, sums = columns[usable].T
    weights = np.sqrt(after * (n - after) / n)
    z = (sums - after * mean) / weights / np.sqrt(squares / (n - 1))  # exact over all orders
    return max(abs(weights @ z) / math.hypot(*weights), significance(float(z @ z), len(z)))


def of_failures(blocks: Sequence[Block], level: Level) -> Iterator[Diagnostic]:
    """Observations that failed at x may have lain beyond all the others, as time-outs do."""
    failed = sum(block.failed_at_centre for block in blocks)
    share = failed / (failed + sum(block.moments[0, 0] for block in blocks))
    # The largest of n deviations: for a normal tail, or if it made half the fourth moment.
    largest = max(math.sqrt(2 * math.log(max(level.n, 1))), (level.kurtosis * level.n / 2) ** 0.25)
    if failed > 1 and (shift := share * largest * math.sqrt(level.n)) > 0.5:
        yield Diagnostic(
            "failures",
            f"{share:.1%} of the observations at x failed. If they were the extreme ones, the "
            f"mean is off by {shift:.1f} standard errors. Return a value for them if you can.",
        )


def of_start(survey: Survey, level: Level, between: float) -> Iterator[Diagnostic]:
    if survey.first_level is None or survey.tracking is not None:
        return
    mean, error = survey.first_level
    error = math.sqrt(level.error**2 + max(error**2, level.variance / 2) + between)
    error += 1e-9 * abs(mean)
    if (
        level.mean - survey.sign * mean
        > DEPENDENT * (1 + DEPENDENT**2 / (2 * level.df + 1)) * error
    ):
        yield Diagnostic(
            "worse_than_start",
            f"The mean at x is clearly worse than the {mean:.4g} observed at the start. Check "
            "that each result belongs to its own point, and that the system has not changed.",
        )


def of_neighbourhood(reach: Array) -> Diagnostic:
    shown = _which(reach > 0)[:4]
    sizes = ", ".join(f"{reach[i]:.2g}" for i in shown)
    others = ", and likewise in the others" * bool(np.count_nonzero(reach) > len(shown))
    message = (
        "The mean may be flat in some direction. The interval is for the best settings within "
        f"about {sizes} of x in {{parameters}}{others}. A gentle slope could lead to better ones."
    )
    return Diagnostic("neighbourhood", message, False, shown)


def of_place(survey: Survey, x: Array, low: Array, high: Array) -> Iterator[Diagnostic]:
    """`low` and `high` are the 95% interval for the optimal point."""
    region = survey.region
    width = region.widths
    vague = (width > 0) & (high - low >= UNIDENTIFIED * np.minimum(width, survey.ranges))
    whole = region.spacing(x) > 0
    vague &= ~whole | (high - low > 2 * region.spacing(x))
    if vague.any():
        message = "Not identified: {parameters}. This run cannot bound their best values."
        yield Diagnostic("unidentified", message, False, _which(vague))
    slack = 1e-9 * np.where(np.isfinite(width), width, np.abs(x))
    on_bound = (np.minimum(x - region.lower, region.upper - x) <= slack) & (width > 0) & ~vague
    if on_bound.any():
        message = "On a bound: {parameters}. A wider range might give a better optimum."
        yield Diagnostic("active_bound", message, False, _which(on_bound))
    elif not vague.any() and _on_boundary(survey, x):
        message = "x lies on the boundary of the feasible set. A larger set might do better."
        yield Diagnostic("active_bound", message, False)


def _on_boundary(survey: Survey, x: Array) -> bool:
    region, spread = survey.region, survey.spread
    if region.separable or not region.freedom:
        return False
    moves = spread.T if spread.ndim > 1 else region.tangent(np.diag(spread))
    nudges = 1e-3 * region.freedom * moves
    return not all(map(region.projection.contains, x + np.vstack([nudges, -nudges])))
