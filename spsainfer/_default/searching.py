"""What `AdaptiveEstimator` does, with one survey or with a race."""

from __future__ import annotations

import math
from typing import Any

import attrs

from spsainfer._base.validation import Array
from spsainfer._inference import effort
from spsainfer._race import starting
from spsainfer._race.allowance import must_split
from spsainfer._race.race import Race
from spsainfer._records import Context, Design, Estimate, Observations
from spsainfer._search import course
from spsainfer._search.probes import PROBE_SHARE
from spsainfer._search.survey import TRAVELLING, Survey


def design(context: Context) -> Design:
    if isinstance(context.state, Race):
        return context.state.design(context)
    survey: Survey = context.state
    left = None if context.remaining is None else context.remaining + context.claimed
    rows = survey.round_size(max(context.nfev, survey.kept.total), left) - context.claimed
    rows = max(rows, survey.least_stage // 2)
    share = PROBE_SHARE
    if survey.limits:  # repeats at x decide how near to a limit it may go
        share = effort.probe_share(survey, left and context.nfev + left, context.precision)
    return survey.design(context.x, min(rows, context.remaining or rows), share)


def gather(context: Context, design: Design, observations: Observations) -> Any:
    return context.state.gathering(design, observations)


def estimate(
    context: Context, design: Design, observations: Observations, scale: Array | None
) -> Estimate:
    survey: Survey | Race = gather(context, design, observations)
    if isinstance(survey, Race):
        return _of_race(survey.advanced(context), context, survey)
    nfev = max(context.nfev, survey.kept.total)
    if not survey.is_due(nfev, context.remaining):
        return Estimate(None, math.nan, survey, survey)
    n, mean = survey.kept.blocks[-1].moments[:2, 0].tolist()
    survey = course.advanced(survey, context.x, nfev)
    if must_split(survey, context):
        race = starting.from_survey(survey, context, scale)
        return _of_race(race, context, race)
    return Estimate(
        target=survey.target,
        value=mean if n else math.nan,
        state=survey,
        evidence=survey,
        count=max(int(n), 1),
        gap=survey.gap,
        diagnostics=(*[TRAVELLING] * survey.travelling, *survey.findings()),
    )


def informed(context: Context, scale: Array | None) -> tuple[Array, Any] | None:
    state, sample = context.state, context._added
    if sample is None or not isinstance(state, Survey | Race):
        return None
    if isinstance(state, Race):
        state = starting.informed(state, context, sample)
        return state.next_x(context), state
    survey = course.informed(state, sample, context.x, context.designed > 0, scale)
    return None if survey is None else (survey.target, survey)


def reconsidered(context: Context) -> tuple[Array, Any] | None:
    survey = context.state
    if isinstance(survey, Race):
        survey = survey.advanced(context)
        return survey.next_x(context), survey
    if not isinstance(survey, Survey) or not survey.blocks:
        return None
    survey = course.advanced(survey, context.x, context.nfev)
    return survey.target, attrs.evolve(survey, corrected=survey.stage + 1)


def _of_race(race: Race, context: Context, before: Race) -> Estimate:
    """It has a value if the leader has just ended a stage."""
    survey, (n, mean) = race.leader.survey, (0.0, 0.0)
    if race.leader.number == before.leader.number and survey.stage > before.leader.survey.stage:
        n, mean = survey.kept.blocks[-1].moments[:2, 0].tolist()
    target, value = race.next_x(context), mean if n else math.nan
    return Estimate(target=target, value=value, state=race, evidence=race, count=max(int(n), 1))
