"""Divides a stage between probes, which shrink the gap, and repeats, which measure the level."""

from __future__ import annotations

import math

from spsainfer._search.probes import PROBE_SHARE
from spsainfer._search.survey import Survey

# The least share of probes, which keeps the model and the check for change alive.
LEAST_PROBES = 0.1
TRACKING_PROBES = 0.3
# The division is planned for this many times the observations so far, or for the budget.
HORIZON = 4
# Without a budget the result may be read at any time, so plan less far ahead.
OPEN_HORIZON = 2
# The interval's usual width over the limit, for guessing when a precision will be reached.
USUAL_WIDTH = 1.4
# The cost of expected regret, squared, beside that of the centre's variance. It is above 1
# because the interval must allow for regret's long tail.
REGRET_COST = 5.0
# A kink or a lopsided bend shows only once the probes measure the rise to this many errors.
# What is spent on that grows only like the root of the run's length.
SHAPE = 50.0

# Where the result may be read at any time, the centre keeps at least this share.
LAST_CENTRES = 0.5
# Pairs that a stage has in any case, or one more than the dimension if that is fewer.
LEAST_PAIRS = 6


def _expected_end(survey: Survey, end: float | None, precision: float | None) -> float:
    """How many observations the run will probably have made when its result is read."""
    end = OPEN_HORIZON * survey.begun if end is None else end
    if precision is not None:
        needed = (USUAL_WIDTH * 1.96 * survey.noise / precision) ** 2
        end = min(end, max(needed, (1 + 2 * survey.growth) * survey.begun))
    return end


def probe_share(survey: Survey, budget: float | None, precision: float | None) -> float:
    """Probes come first, so that the repeats that follow are near the optimum."""
    if survey.gap is None or not survey.begun:
        return PROBE_SHARE
    total, size, probes = survey.begun, survey.size, survey.probes
    end = _expected_end(survey, budget, precision)
    horizon = min(HORIZON * total, end, survey.tracking or math.inf)
    regret = survey.gap / max(survey.noise, 1e-9 * survey.gap, 1e-300)
    # With a share s of probes, the squared error is 1 / ((1 - s) horizon) from the centre plus
    # the cost of a regret that falls like 1 / probes. These odds are near its minimum.
    odds = (2 * REGRET_COST * (regret * probes) ** 2 / horizon) ** (1 / 3)
    for_shape = min(
        min(SHAPE * survey.noise / survey.rise, 1e9) ** 2, SHAPE / 3 * math.sqrt(horizon)
    )
    wanted = (max(horizon * odds / (1 + odds), for_shape) - probes) / size
    least = LEAST_PROBES if survey.tracking is None else TRACKING_PROBES
    least = max(least, 2 * min(survey.region.freedom + 1, LEAST_PAIRS) / size)
    ending = survey.tracking is not None or (end < 2 * total and end != budget)
    return float(min(max(wanted, least), 1 - LAST_CENTRES if ending else PROBE_SHARE))


def repeats(survey: Survey, rows: int, share: float) -> int:
    """How many of a round's rows to take from the search, to bring its probes down to `share`."""
    if share >= PROBE_SHARE:
        return 0
    pairs = round(rows * share / 2)
    search = 3 * pairs + 2 if survey.crn else round(2 * pairs / PROBE_SHARE)
    search = max(search, 2 * pairs + 2, survey.least_round)
    return max(rows - search, 0)
