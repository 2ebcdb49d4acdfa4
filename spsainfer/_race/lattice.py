"""Integers whose steps are too large for a local model. Each value then gets a lane of its own.

The race climbs: a lane that beats all its neighbours so far has the missing ones opened.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.kept import Kept
from spsainfer._race.lanes import Lane
from spsainfer._search.survey import Survey
from spsainfer.projections._region import Held


def inherited(survey: Survey, number: int) -> Kept:
    """For the lane that holds the survey's coarse integers: the repeats that were made there."""
    x, which = survey.target, list(survey.coarse)
    held = tuple(sorted([*survey.kept.held, *((i, float(x[i])) for i in which)]))
    same = [b.centre_only() for b in survey.observed if (b.points[0, which] == x[which]).all()]
    rows = round(sum(block.moments[0, 0] for block in same))
    return Kept("search", tuple(same), rows, lane=number, held=held)


def summits(lanes: Sequence[Lane]) -> list[Lane]:
    """Those of the ranked lanes that have no neighbour before them."""
    found, better = [], set[Held]()
    for lane in lanes:
        if better.isdisjoint(lane.near):
            found.append(lane)
        better.add(lane.held)
    return found


def untried(lanes: Sequence[Lane]) -> list[Held]:
    """What the leader's neighbours hold that are one step away, and have no lane."""
    leader, known = lanes[0], {lane.held for lane in lanes}
    return [held for held in leader.near if held not in known and _is_next(held, leader)]


def _is_next(held: Held, lane: Lane) -> bool:
    return len(set(held) - set(lane.held)) == 1


def missing(lanes: Sequence[Lane], further: bool) -> Iterator[tuple[Held, Lane]]:
    """Neighbours to open, each with the lane to start from.

    `further` also goes past those that would be better but for a limit, since a small step in one
    integer may have to make up for a large one in another.
    """
    known = {lane.held: lane for lane in reversed(lanes)}
    for summit in summits(lanes):
        near = summit.near
        if (
            not near
            or summit.unbounded
            or any(known[held].unbounded for held in near if held in known)
        ):
            continue
        wanted = [(held, summit) for held in near if held not in known]
        if further and not wanted and summit.standing.hope < np.inf:
            barred = (
                known[held] for held in near if held in known and known[held].standing.rank[0]
            )
            tempting = (lane for lane in barred if lane.standing.value < summit.standing.value)
            wanted = [
                (held, lane)
                for lane in tempting
                for held in lane.near
                if held not in known and _is_next(held, lane)
            ]
        yield from wanted


def scale_of(survey: Survey) -> Array:
    return np.where(survey.radii > 0, survey.radii, 1.0)
