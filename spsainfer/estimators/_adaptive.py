from __future__ import annotations

import math
from typing import Any, ClassVar

import attrs

from spsainfer._base.validation import Array, count, show, vector
from spsainfer._inference import effort
from spsainfer._race import starting
from spsainfer._race.race import Race, must_split
from spsainfer._records import Context, Design, Estimate, Observations
from spsainfer._records.declarations import Feature, sound
from spsainfer._search import course
from spsainfer._search.probes import PROBE_SHARE
from spsainfer._search.survey import TRAVELLING, Survey
from spsainfer.estimators._base import GradientEstimator

# A shorter memory would not hold the least stage of a small problem `KEPT` times.
LEAST_TRACKING = 300


def _scale(value: Any) -> Array | None:
    if value is None:
        return None
    scale = vector("scale", value)
    if (scale <= 0).any():
        raise ValueError(f"scale must be positive, got {show(value)}")
    return scale


def _tracking(value: Any) -> int | None:
    return None if value is None else count("tracking", value, LEAST_TRACKING)


@attrs.frozen
class AdaptiveEstimator(GradientEstimator):
    """The default method's estimator: growing stages of mirrored probes, and a local model.

    Its gradient is the model's, preconditioned by the curvature and limited by the feasible
    set, so that a step size of 1 lands on the model's best point.
    Its value is the mean of the stage's observations at x, and `Estimate.count` their number.

    Attributes:
        scale: The size of the first step: a number, or one for each coordinate.
        tracking: Follow a changing system, remembering about this many observations.
    """

    scale: Array | None = attrs.field(default=None, converter=_scale, eq=repr)
    tracking: int | None = attrs.field(default=None, converter=_tracking)

    incremental: ClassVar[bool] = True
    self_tuning: ClassVar[bool] = True
    bias_order: ClassVar[float] = math.inf
    _honours: ClassVar[frozenset[Feature]] = frozenset(Feature)

    def start(self, context: Context) -> Any:
        if self.scale is not None and len(self.scale) not in (1, len(context.x)):
            raise ValueError(
                f"scale must be one number or {len(context.x)}, like x0; got {show(self.scale)}"
            )
        return starting.first_search(context, self.scale, self.tracking)

    @sound
    def design(self, context: Context) -> Design:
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

    def gather(self, context: Context, design: Design, observations: Observations) -> Any:
        if isinstance(context.state, Race):
            return context.state.gathering(context, design, observations)
        return context.state.gathering(design, observations)

    def estimate(self, context: Context, design: Design, observations: Observations) -> Estimate:
        survey: Survey | Race = self.gather(context, design, observations)
        if isinstance(survey, Race):
            return _of_race(survey.advanced(context), context, survey)
        nfev = max(context.nfev, survey.kept.total)
        if not survey.is_due(nfev, context.remaining):
            return Estimate(None, math.nan, survey, survey)
        n, mean = survey.kept.blocks[-1].moments[:2, 0].tolist()
        survey = course.advanced(survey, context.x, nfev)
        if must_split(survey, context):
            race = starting.from_survey(survey, context, self.scale)
            return _of_race(race, context, race)
        return Estimate(
            survey.sign * (context.x - survey.target),
            mean if n else math.nan,
            survey,
            survey,
            count=max(int(n), 1),
            gap=survey.gap,
            diagnostics=(*[TRAVELLING] * survey.travelling, *survey.findings()),
        )

    def _informed(self, context: Context) -> tuple[Array, Any] | None:
        state, sample = context.state, context._added
        if sample is None or not isinstance(state, Survey | Race):
            return None
        if isinstance(state, Race):
            state = starting.informed(state, context, sample)
            return state.next_x(context), state
        survey = course.informed(state, sample, context.x, context.designed > 0, self.scale)
        return None if survey is None else (survey.target, survey)

    def _reconsidered(self, context: Context) -> tuple[Array, Any] | None:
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
    gradient = survey.sign * (context.x - race.next_x(context))
    return Estimate(gradient, mean if n else math.nan, race, race, count=max(int(n), 1))
