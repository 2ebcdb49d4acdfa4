"""What `PooledTracker` does: its own observations, and which survey it reads."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._inference import effort, findings, intervals
from spsainfer._models.grouping import block_with
from spsainfer._models.kept import Kept
from spsainfer._race import verdict
from spsainfer._race.race import Race
from spsainfer._race.starting import first_search
from spsainfer._records import Context, Design, Diagnostic, Estimate, Inference, Observations
from spsainfer._search.course import advanced
from spsainfer._search.probes import MOST_ROWS
from spsainfer._search.survey import Survey

# The tracker's share of the observations, when the estimator's tell it nothing.
OWN_SHARE = 0.5

UNLOCATED = Diagnostic(
    "invalid_pairing",
    "PooledTracker could not observe. A wrapper that has a state of its own must pass on "
    "locate, request and receive.",
)


@attrs.frozen(eq=False)
class Pool:
    """The tracker's state.

    Attributes:
        survey: The estimator's, if its evidence is one; otherwise the tracker's own.
        own: Whether it is the tracker's; None until the first estimate.
        repeats: What the tracker has observed at the centres of the estimator's survey.
        x: The recommended point, once `locate` has given it.
    """

    survey: Any = None
    own: bool | None = None
    repeats: Kept = attrs.Factory(lambda: Kept("level"))
    x: Array | None = None


def locate(state: Any, context: Context) -> Any:
    if not isinstance(state, Pool):  # a wrapper's own state, which it does not unwrap here
        return state
    survey = state.survey or first_search(context, None, None)
    return attrs.evolve(state, survey=survey, x=context.region.project_all(context.x[None])[0])


def update(state: Any, estimate: Estimate) -> Any:
    state = state or Pool()
    if isinstance(estimate.evidence, Race):
        return Pool(estimate.evidence, False)
    if isinstance(estimate.evidence, Survey):
        return Pool(estimate.evidence, False, state.repeats)
    return state if state.own else attrs.evolve(state, own=True)


def request(state: Any, context: Context) -> Design | None:
    # A race makes its own repeats, since they decide where its effort goes.
    if not isinstance(state, Pool) or state.own is None or isinstance(state.survey, Race):
        return None
    return _own_stage(state.survey, context) if state.own else _repeats(state.survey, context)


def receive(state: Any, context: Context, design: Design, observations: Observations) -> Any:
    if isinstance(state.survey, Race):  # they were asked before it began
        return state
    if not state.own:
        repeats = state.repeats.holding(
            block_with(state.repeats, design, observations, context.crn, lambda: state.survey.radii)
        )
        return attrs.evolve(state, repeats=repeats)
    survey = state.survey.gathering(design, observations)
    if survey.is_due(survey.kept.total, context.remaining):
        survey = advanced(survey, survey.kept.blocks[-1].points[0], survey.kept.total)
    return attrs.evolve(state, survey=survey)


def infer(state: Any) -> Inference:
    survey = state and state.survey
    if survey is None or (isinstance(survey, Race) and state.own):
        reason = UNLOCATED if state and state.own else findings.TOO_SHORT
        return _NoData(math.nan, math.inf, diagnostics=(reason,), averaged=0)
    if isinstance(survey, Race):
        return verdict.inferred(survey)
    survey = attrs.evolve(survey, kept=survey.kept.merged(state.repeats))
    return intervals.inferred(survey, survey.target if state.x is None else state.x)


def _repeats(survey: Survey, context: Context) -> Design | None:
    """Takes as much of the estimator's round for repeats at x as narrows the interval."""
    nfev, left = context.nfev, context.remaining
    final = left is not None and left < survey.final_rows(nfev, left) + survey.least_round
    if left is not None and final and not survey.tracking:
        n = min(left, MOST_ROWS)
    elif survey.limits:  # the search makes its own
        return None
    else:
        share = effort.probe_share(survey, None if left is None else nfev + left, context.precision)
        n, final = effort.repeats(survey, survey.round_size(nfev, left), share), False
    if not n:
        return None
    return attrs.evolve(
        survey.repeats(context.region.project_all(context.x[None])[0], n), alone=final
    )


def _own_stage(survey: Survey, context: Context) -> Design | None:
    """A round of the tracker's own survey, whenever it has had less than its share.

    Its centre is its model's best point near x, where repeats say most about the optimum.
    """
    asked = context.designed + context.requested
    if context.requested > OWN_SHARE * asked:
        return None
    total, left = survey.kept.total, context.remaining
    if left is not None:
        left = min(left, math.ceil(OWN_SHARE * (asked + left)) - context.requested)
        if left < survey.least_stage:
            return None
    block = survey.kept.find(survey.stage)
    x = context.region.project_all(context.x[None])[0]
    centre = survey.within_reach(x) if block is None else block.points[0]
    share = effort.probe_share(survey, None if left is None else total + left, context.precision)
    return survey.design(centre, survey.round_size(total, left), share)


class _NoData(Inference):
    def achieved_interval(self, alpha: float) -> tuple[float, float]:
        return -math.inf, math.inf

    def x_interval(self, alpha: float) -> tuple[Array, Array]:
        return np.array([-np.inf]), np.array([np.inf])
