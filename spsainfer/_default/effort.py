"""Chooses the next stage's size, and how to divide it between probes and the centre."""

from __future__ import annotations

import math

from spsainfer._default.design import least_stage
from spsainfer._default.stages import KEPT
from spsainfer._default.state import State
from spsainfer._records import Context

# A stage's size as a share of the observations so far. Short stages give more steps.
GROWTH = 0.15
TRAVEL_GROWTH = 0.03
# Limits on the probes' share of a stage. The least keeps the model and the drift check alive.
MOST_PROBES = 0.85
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

# Near the end of the budget, the centre keeps at least this share: the interval rests on it.
LAST_CENTRES = 0.5
# Pairs that a stage has in any case, or one more than the dimension if that is fewer.
LEAST_PAIRS = 6


def stage_size(state: State, hurried: bool) -> int:
    size = round(state.clock.total * (TRAVEL_GROWTH if hurried else GROWTH))
    if state.tracking is not None:
        size = min(size, state.tracking // KEPT)
    return max(size, least_stage(state.region.freedom, state.crn))


def expected_end(state: State, context: Context, noise: float) -> float:
    """How many observations the run will probably have made when its result is read."""
    total = state.clock.total
    end: float = OPEN_HORIZON * total if context.remaining is None else total + context.remaining
    if context.precision is not None:
        needed = (USUAL_WIDTH * 1.96 * noise / context.precision) ** 2
        end = min(end, max(needed, (1 + 2 * GROWTH) * total))
    return end


def probe_share(state: State, size: int, end: float, probes: float, regret: float) -> float:
    """Probes come first, so that the centres that follow are near the optimum.

    Args:
        probes: How many are in the fit.
        regret: The regret to be expected from them, in standard deviations of one observation.
    """
    total = state.clock.total
    horizon = min(HORIZON * total, end, state.tracking or math.inf)
    # With a share s of probes, the squared error is 1 / ((1 - s) horizon) from the centre plus
    # the cost of a regret that falls like 1 / probes. These odds are near its minimum.
    odds = (2 * REGRET_COST * (regret * probes) ** 2 / horizon) ** (1 / 3)
    wanted = (horizon * odds / (1 + odds) - probes) / size
    least = LEAST_PROBES if state.tracking is None else TRACKING_PROBES
    least = max(least, 2 * min(state.region.freedom + 1, LEAST_PAIRS) / size)
    ending = state.tracking is not None or end < 2 * total
    return min(max(wanted, least), 1 - LAST_CENTRES if ending else MOST_PROBES)
