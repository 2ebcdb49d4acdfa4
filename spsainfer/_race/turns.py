"""Which of a race's ranked lanes are observed next.

Effort goes to the lane whose optimum may be lowest, which is also what narrows the interval.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from spsainfer._race.allowance import ABREAST, OPENING_SHARE, horizon
from spsainfer._race.lanes import Lane
from spsainfer._records import Context


def is_given_up(lanes: Sequence[Lane], lane: Lane, context: Context) -> bool:
    """A basin is searched for a fair share of the run. If that shows no bottom, it is left."""
    if not lane.unbounded or lane is lanes[0] or not has_sibling(lanes, lane):
        return False
    return lane.rows > 2 * OPENING_SHARE * horizon(context) / len(lanes)


def has_sibling(lanes: Sequence[Lane], lane: Lane) -> bool:
    """Whether a lane that is ranked higher has the same choices."""
    return next(other for other in lanes if other.held == lane.held) is not lane


def next_turn(lanes: Sequence[Lane], last: tuple[int, ...], context: Context) -> tuple[int, ...]:
    leader, total = lanes[0], sum(lane.rows for lane in lanes)
    live = [lane for lane in lanes if not is_given_up(lanes, lane, context)]
    chosen = sorted((lane for lane in live if lane.unbounded), key=lambda lane: lane.rows)[:ABREAST]
    longest = 2 * max((lane.rows for lane in chosen), default=math.inf)
    bounded = [lane for lane in live if not lane.unbounded]
    # An exact optimum has nothing to gain from more observations.
    hopeful = min(
        bounded,
        key=lambda lane: (not np.ptp(lane.standing.ends), lane.standing.hope),
        default=leader,
    )
    if hopeful.standing.hope > leader.standing.value:
        hopeful = leader
    # Other contenders catch up first: a few observations may settle them.
    behind = [
        z for z in bounded if z.standing.hope < leader.standing.value and 2 * z.rows < hopeful.rows
    ]
    if behind or hopeful.rows < longest:
        chosen += sorted(behind, key=lambda lane: lane.rows)[:ABREAST] or [hopeful]
    # Repeats at the leader help only while its own error is a fair part of the interval.
    own = leader.standing
    matters = not own.ends[1] - own.value < (own.value - hopeful.standing.hope) / ABREAST
    if leader.rows < min(total / 3, max(longest if matters else 0, total / ABREAST)):
        chosen.append(leader)
    # No lane is left for good: a few observations can mislead by more than their interval says.
    least = min(math.sqrt(total), total / len(lanes) / 10)
    chosen += [lane for lane in bounded if lane.rows < least][:ABREAST]
    if context.region.reach is not None:
        chosen = [
            min(
                chosen,
                key=lambda lane: (
                    lane.rows // (4 * lane.survey.least_stage) - 0.5 * (lane.number in last)
                ),
            )
        ]
    return tuple(dict.fromkeys(lane.number for lane in chosen))
