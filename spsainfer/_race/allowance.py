"""How many lanes a run can pay for."""

from __future__ import annotations

from spsainfer._inference import effort
from spsainfer._models.programs import neighbours
from spsainfer._race.lanes import USUAL_STAGES
from spsainfer._records import Context
from spsainfer._search.probes import least_stage
from spsainfer._search.survey import Survey

# A round serves at most this many lanes, and no more are new at a time.
ABREAST = 8
# This share of a run may go into trying all combinations, and as much into other basins.
OPENING_SHARE = 0.25


def affordable(context: Context, freedom: int) -> int:
    """How many lanes with that many free parameters the opening's share pays for."""
    cost = USUAL_STAGES * least_stage(freedom, context.crn) if freedom else 10
    return int(OPENING_SHARE * horizon(context) / cost)


def must_split(survey: Survey, context: Context) -> bool:
    """Whether some of its integers need lanes of their own, and the budget allows that."""
    late = context.remaining is not None and context.remaining < horizon(context) / 2
    if not survey.coarse or survey.tracking or late:
        return False
    lanes = len(neighbours(survey.coarse, survey.region.spacing(survey.target)))
    return lanes <= 2 * affordable(context, max(survey.region.freedom - len(survey.coarse), 0))


def horizon(context: Context) -> int:
    """How many observations to plan for."""
    if context.remaining is None:
        return effort.HORIZON * max(context.nfev, 50 * (context.region.freedom + 1))
    return max(context.designed, context.nfev) + context.remaining
