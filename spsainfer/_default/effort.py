"""Chooses the next stage's size, and how to divide it between probes and the centre."""

from __future__ import annotations

import math

from spsainfer._default.design import least_stage
from spsainfer._default.stages import KEPT
from spsainfer._default.state import State

# A stage's size as a share of the observations so far. Short stages give more steps.
GROWTH = 0.15
TRAVEL_GROWTH = 0.03
# Limits on the probes' share of a stage. The least keeps the model and the drift check alive.
MOST_PROBES = 0.85
LEAST_PROBES = 0.1
TRACKING_PROBES = 0.3
# The division is planned for this many times the observations so far, or for the budget.
HORIZON = 4
# The cost of expected regret, squared, beside that of the centre's variance. It is above 1
# because the interval must allow for regret's long tail.
REGRET_COST = 8.0

# Near the end of the budget, the centre keeps at least this share: the interval rests on it.
LAST_CENTRES = 0.5
# Pairs that a stage has in any case, or one more than the dimension if that is fewer.
LEAST_PAIRS = 6


def stage_size(state: State, hurried: bool) -> int:
    size = round(state.clock.total * (TRAVEL_GROWTH if hurried else GROWTH))
    if state.tracking is not None:
        size = min(size, state.tracking // KEPT)
    return max(size, least_stage(state.region.freedom, state.crn))


def probe_share(
    state: State, size: int, remaining: int | None, probes: float, regret: float
) -> float:
    """Probes come first, so that the centres that follow are near the optimum.

    Args:
        probes: How many are in the fit.
        regret: The regret to be expected from them, in standard deviations of one observation.
    """
    total = state.clock.total
    horizon = min(HORIZON * total, state.tracking or math.inf)
    if remaining is not None:
        horizon = min(horizon, total + remaining)
    # With a share s of probes, the squared error is 1 / ((1 - s) horizon) from the centre plus
    # the cost of a regret that falls like 1 / probes. These odds are near its minimum.
    odds = (2 * REGRET_COST * (regret * probes) ** 2 / horizon) ** (1 / 3)
    wanted = (horizon * odds / (1 + odds) - probes) / size
    least = LEAST_PROBES if state.tracking is None else TRACKING_PROBES
    least = max(least, 2 * min(state.region.freedom + 1, LEAST_PAIRS) / size)
    ending = state.tracking is not None or (remaining is not None and remaining < total)
    return min(max(wanted, least), 1 - LAST_CENTRES if ending else MOST_PROBES)
