"""How a race begins: from nothing, from what was kept, from a log, or with earlier data."""

from __future__ import annotations

import math

import attrs
import numpy as np

from spsainfer._base.validation import Array, Indices
from spsainfer._models.grouping import LEAST_BLOCK, kept_of
from spsainfer._models.kept import Kept
from spsainfer._race import allowance, basins, race, turns
from spsainfer._race.lanes import Lane, choices_at
from spsainfer._race.race import LOOKING, Race
from spsainfer._records import Context, Sample
from spsainfer._search import course
from spsainfer._search.scout import feasible_first
from spsainfer._search.survey import Survey


def first_search(context: Context, scale: Array | None, tracking: int | None) -> Survey | Race:
    if not race.is_needed(context) and not any(kept.held for kept in context._earlier or ()):
        return course.first_survey(context, scale, tracking)
    if tracking is not None:
        raise ValueError(
            "tracking cannot be honoured beside categorical parameters or search='global': "
            "a choice or a basin that was ruled out is not watched for change"
        )
    seed, held = int(context.rng.integers(2**62)), choices_at(context, np.rint(context.x))
    earlier: list[Kept] = context._earlier or []
    look = next((kept for kept in earlier if kept.lane == LOOKING), Kept("looking", lane=LOOKING))
    searches = [kept for kept in earlier if kept is not look]

    def holds_x(kept: Kept) -> bool:
        return all(math.isclose(context.x[i], value, abs_tol=1e-12) for i, value in kept.held)

    if not any(map(holds_x, searches)):
        searches.append(
            Kept("search", lane=1 + max((k.lane for k in searches), default=-1), held=held)
        )

    def centre(kept: Kept) -> Array:
        return kept.blocks[-1].points[0] if kept.blocks else context.x

    def remoteness(kept: Kept) -> tuple[bool, bool, float]:
        apart = (centre(kept) - context.x) / np.where(
            context.region.widths > 0, context.region.widths, 1
        )
        return not holds_x(kept), not kept.blocks, float(apart @ apart)

    searches.sort(key=remoteness)
    budget = context.remaining and allowance.horizon(context) // 4
    lanes = [
        Lane.begun(context, kept, centre(kept) if i else context.x, scale, budget, seed)
        for i, kept in enumerate(searches)
    ]
    first = Race(
        lanes=tuple(lanes),
        scale=scale,
        seed=seed,
        opened=1 + max(kept.lane for kept in searches),
        look=look,
        looked_for=look.total,
    )
    judged = tuple(lane.judged(first.jump) if lane.rows else lane for lane in lanes)
    return attrs.evolve(first, lanes=judged).planned(context)


def from_survey(survey: Survey, context: Context, scale: Array | None) -> Race:
    """For a single search that `allowance.must_split`."""
    look, lanes = Kept("looking", lane=LOOKING), (Lane.of(survey),)
    return Race(lanes=lanes, scale=scale, seed=survey.seed, opened=1, look=look).planned(context)


def sorted_into_lanes(sample: Sample, seeds: Indices, context: Context) -> list[Kept]:
    """What is kept of a log. Of several basins, that of x goes on. Others are found anew."""
    if not race.is_needed(context):
        return [kept_of(sample, seeds, context.crn)]
    region, found = context.region, list[Kept]()
    mine = np.ones(len(sample), dtype=bool)
    if context._task.search == "global" and len(sample):
        ordered = np.where(region.choices > 1, context.x, sample.points)
        apart = basins.embedded(region, ordered) - basins.embedded(region, context.x[None])
        mine = np.abs(apart).max(1) < 0.25
        if len(rest := sample[~mine & ~np.isnan(sample.values)].thinned()):
            found.append(Kept("looking", (basins.block_of(rest),), len(rest), lane=LOOKING))
    every = [choices_at(context, point) for point in sample.points]
    for number, held in enumerate(dict.fromkeys(every)):
        rows = np.flatnonzero(mine & [each == held for each in every])
        kept = kept_of(sample[rows], seeds[rows], context.crn)
        found.append(attrs.evolve(kept, lane=number, held=held))
    return found


def informed(state: Race, context: Context, sample: Sample) -> Race:
    """With lanes for the best choices in earlier data, each moved to where they suggest."""
    survey, every = state.leader.survey, [choices_at(context, point) for point in sample.points]
    groups = {held: np.array([each == held for each in every]) for held in dict.fromkeys(every)}
    columns = sample.columns(survey.sign, survey.limits)
    means = np.array([columns[:, rows].mean(1) for rows in groups.values()]).T
    ranked = [
        list(groups)[i] for i in feasible_first(means[0], list(means[1:])).argsort(kind="stable")
    ]
    for held in ranked[: allowance.ABREAST // 2]:
        if not any(set(held) <= set(lane.held) for lane in state.lanes):
            state = state.opening(context, held, survey.target, state.scale)
    lanes = []
    for lane in state.lanes:
        rows = groups.get(choices_at(context, lane.survey.target))
        own = sample[rows] if rows is not None and rows.sum() >= LEAST_BLOCK else sample
        moved = None
        if not turns.has_sibling(state.lanes, lane) and not lane.pinned:
            moved = course.informed(
                lane.survey, own, lane.survey.target, context.designed > 0, state.scale
            )
        lanes.append(lane if moved is None else attrs.evolve(lane, survey=moved))
    if not any(lane.rows for lane in lanes):
        lanes.sort(key=lambda lane: lane.held != ranked[0])
    state = attrs.evolve(state, lanes=tuple(lanes))
    if state.looked_for:
        state = state.from_sample(context, sample)
    return state.planned(context)
