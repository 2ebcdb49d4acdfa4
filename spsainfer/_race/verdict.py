"""The intervals of a race, which are for the best of all its lanes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial

import attrs
import numpy as np

from spsainfer._inference.level import LevelInference, Rivals
from spsainfer._inference.limits import PROOF
from spsainfer._race import lattice, turns
from spsainfer._race.combinations import Untried
from spsainfer._race.lanes import Lane, Standing
from spsainfer._race.race import Race
from spsainfer._records import Diagnostic, Place

TIES = Diagnostic("ties", "These cannot yet be told from the best: {rivals}.", serious=False)
UNFINISHED = Diagnostic(
    "unfinished",
    "Nothing yet bounds how good these may be: {rivals}. Raise the budget.",
)
# A rival's findings of these kinds are already in its lower end.
BOUNDED = ("too_short", "few_events", "limits_unmet", "limit_broken", "worse_than_start", "misfit")


def _lowest(standings: Sequence[Standing], untried: Untried | None, tail: float) -> float:
    low = untried.lowest(tail) if untried else math.inf
    for standing in sorted(standings, key=lambda standing: standing.hope):
        if standing.hope < low or tail < PROOF:
            low = min(low, standing.lowest(tail))
    return low


def inferred(race: Race) -> LevelInference:
    leader, sign = race.leader, race.leader.survey.sign
    differ = any(lane.standing.hope > leader.standing.ends[1] for lane in race.lanes)
    inference = leader.inference(race.jump, differ or any(lane.survey.felt for lane in race.lanes))
    rivals = [
        lane
        for lane in race.lanes[1:]
        if not (lane.unbounded and turns.has_sibling(race.lanes, lane))
    ]
    own = Standing.of(leader.survey, inference)
    tied = [
        lane
        for lane in rivals
        if lane.standing.hope < math.inf and lane.standing.ends[0] <= own.ends[1]
    ]
    own = attrs.evolve(
        own, ends=(own.ends[0], max(own.optimum.highest(0.025 / (1 + len(tied))), own.ends[1]))
    )

    def place(lane: Lane, standing: Standing) -> Place:
        low, high = sorted(sign * end for end in standing.ends)
        fun = sign * standing.value if standing.value < math.inf else math.nan
        contending = lane is leader or lane in tied
        return Place(lane.survey.target, fun, low, high, contending, standing.hope < math.inf)

    summits = lattice.summits(race.lanes)
    if not race.looked_for:  # one for each combination of choices is enough
        summits = list({lane.choices: lane for lane in reversed(race.lanes)}.values())
    listed = [lane for lane in rivals if lane in tied or lane in summits]
    # Lanes that hold different integers can end at one point.
    places_seen = {tuple(lane.survey.target): lane for lane in reversed([leader, *listed])}
    listed = [lane for lane in listed if places_seen[tuple(lane.survey.target)] is lane]
    listed.sort(key=lambda lane: (lane.standing.hope == math.inf, lane.standing.value))
    places = place(leader, own), *(place(lane, lane.standing) for lane in listed)
    extents = np.array([own.extent, *(lane.standing.extent for lane in tied)])
    extent = np.array([extents[:, 0].min(0), extents[:, 1].max(0)])
    lowest = partial(_lowest, [lane.standing for lane in rivals], race.untried)
    gains, barring = _barring(race, own.value, inference.gains)
    return attrs.evolve(
        inference,
        gains=gains,
        rivals=Rivals(lowest, 1 + len(tied), extent, places),
        lower=inference.lower if hasattr(inference, "optima") else extent[0],
        upper=inference.upper if hasattr(inference, "optima") else extent[1],
        diagnostics=tuple(
            dict.fromkeys(
                [
                    *inference.diagnostics,
                    *barring,
                    *_findings(race, tied, [z for z in tied if z in listed]),
                ]
            )
        ),
    )


def _barring(
    race: Race, best: float, known: Sequence[float]
) -> tuple[tuple[float, ...], list[Diagnostic]]:
    """The limits' gains. One that leaves the leader alone is active if it bars a better lane."""
    limits, found = race.leader.survey.limits, []
    gains = list(known or [0.0] * len(limits))
    barred = [
        lane.standing
        for lane in race.lanes[1:]
        if lane.standing.rank[0] and lane.standing.value < best
    ]
    for i, limit in enumerate(limits):
        offers = [
            (best - each.value, each.excesses[i])
            for each in barred
            if np.flatnonzero(np.greater(each.excesses, 0)).tolist() == [i]
        ]
        if offers and not gains[i] and not race.leader.standing.rank[0]:
            gain, excess = max(offers, key=lambda offer: offer[0] / offer[1])
            gains[i], bound = gain / excess, limit.bound + limit.side * excess
            message = (
                f"The limit {limit} is active. Relaxing it to about {bound:.3g} would improve the "
                f"optimum by about {float(f'{gain:.2g}'):g}."
            )
            found.append(Diagnostic("active_limit", message, serious=False))
    return tuple(gains), found


def _findings(race: Race, tied: Sequence[Lane], listed: Sequence[Lane]) -> Iterator[Diagnostic]:
    if any(lane.standing.ends[0] == -math.inf for lane in tied):
        yield UNFINISHED
    if any(lane.standing.ends[0] > -math.inf for lane in listed):
        yield TIES
    for lane in tied:
        for finding in lane.standing.doubts if lane.standing.ends[0] > -math.inf else ():
            if finding.code not in BOUNDED:
                yield attrs.evolve(finding, message=f"For a rival of the best: {finding.message}")
    if (untried := race.untried) is not None:
        unbounded = bool(np.isinf(untried.scales).any())
        said = (
            "Too few were tried to say how good they may be. Raise the budget."
            if unbounded
            else "The interval takes effects to add up as well as they did in those tried."
        )
        message = f"{untried.count:,} of the combinations of choices were not tried. {said}"
        yield Diagnostic("untried", message, unbounded)
    if (which := race.leader.pinned) and lattice.untried(race.lanes):
        message = "Values of {parameters} next to those of x are not yet tried. Raise the budget."
        yield Diagnostic("integers", message, True, tuple(which))
    elif which:
        message = "The interval is for the best of the values of {parameters} next to those of x."
        yield Diagnostic("integers", message, False, tuple(which))
    if race.looked_for:
        region, blocks = race.leader.survey.region, race.look.blocks
        spans = np.ptp(blocks[0].points, axis=0) if blocks else 0 * region.widths
        # Under `reach`, the look around may end before it has crossed the bounds.
        short = (spans < 0.7 * region.widths) & (region.reach is not None)
        message = (
            f"The search looked at {race.look.total:,} points across the bounds. It can miss a "
            "basin that is narrower than the gaps between them."
        )
        if short.any():
            message = (
                "The search has not yet walked across the range of {parameters}. Raise the budget."
            )
        yield Diagnostic(
            "global", message, bool(short.any()), tuple(np.flatnonzero(short).tolist())
        )
