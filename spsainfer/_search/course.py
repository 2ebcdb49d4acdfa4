"""Which kind of survey a run begins with, and when it changes to another."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.frame import first_steps
from spsainfer._models.kept import Kept
from spsainfer._records import Context, Sample
from spsainfer._search import cliffs, walls
from spsainfer._search.earlier import suggestion
from spsainfer._search.fixed import Fixed
from spsainfer._search.scout import CALM, Scout
from spsainfer._search.second_order import SecondOrder
from spsainfer._search.sketched import Sketched
from spsainfer._search.survey import Survey

# Fitting all d^2 / 2 terms anew at each stage costs d^6, and follows noise more than a sketch. It
# serves up to this many free parameters. It steps best among integers, constraints and one-sided
# bounds, and in a run of few stages, so there it serves up to the second number.
MOST_REFITTED = (10, 32)


def _modelled(common: dict[str, Any], steps: Array, moves: Array, given: bool) -> Survey:
    """`moves` are the latest probes' offsets, if any. `given` says whether the user set `steps`."""
    if not (region := common["region"]).freedom:
        fixed = Fixed(**common)
        return attrs.evolve(fixed, size=fixed.least_stage, travelling=False, felt=True)
    if common["limits"] and region.freedom > MOST_REFITTED[1]:
        raise ValueError(
            f"limits can be honoured for up to {MOST_REFITTED[1]} free parameters, got "
            f"{region.freedom}. Fix some, or add a penalty for the limit to the objective."
        )
    one_sided = walls.one_sided(region).any()
    awkward = bool(one_sided or not region.separable or region.spacing(common["target"]).any())
    awkward |= common["budget"] <= 60 * region.freedom or bool(common["limits"])
    kind = SecondOrder if region.freedom <= MOST_REFITTED[awkward] else Sketched
    return kind.first(common, steps, moves, given)


def first_survey(context: Context, scale: Array | None, tracking: int | None) -> Survey:
    """For a new run, or for one that starts again from its kept observations."""
    kept: Kept = context._earlier[0] if context._earlier else Kept("search")
    latest, sign = kept.blocks[-1] if kept.blocks else None, -1 if context.maximize else 1
    at_x = latest is not None and np.array_equal(latest.points[0], context.x)
    steps, ranges = first_steps(context.region, context.x, scale)
    wild = [block.number for block in kept.blocks if cliffs.too_large(block.moments).any()]
    common: dict[str, Any] = {
        "region": context.region,
        "sign": sign,
        "crn": context.crn,
        "tracking": tracking,
        "budget": math.inf if context.remaining is None else context.nfev + context.remaining,
        "seed": int(context.rng.integers(2**62)),
        "kept": attrs.evolve(kept, blocks=tuple(cliffs.screened(b, sign) for b in kept.blocks)),
        "ranges": ranges,
        "start": context.x,
        "target": context.x,
        "stage": 0 if latest is None else latest.number + (not at_x or latest.number in wild),
        "since": max(wild, default=-1) + 1,
        "begun": max(context.nfev - (latest.size if latest and at_x else 0), 0),
        "felt": len(kept.blocks) > 1,
        "limits": context._task.limits,
    }
    probed = [block for block in kept.blocks if len(block.points) > 1][-2:]
    moves = [np.empty((0, len(context.x))), *(b.points[1:] - b.points[0] for b in probed)]
    survey = _modelled(common, steps, np.concatenate(moves), scale is not None)
    return attrs.evolve(survey, size=max(survey.size, context.nfev - survey.begun + 1))


def advanced(survey: Survey, x: Array, nfev: int) -> Survey:
    """The survey for the next stage, when x stands here after nfev observations."""
    block = survey.kept.blocks[-1]
    if not block.number and block.moments[0, 0] and not cliffs.too_large(block.moments).any():
        n, mean, squares = block.moments[:3]
        deviation = math.sqrt((squares.sum() + n @ (mean - mean[0]) ** 2) / n.sum())
        survey = attrs.evolve(survey, first_level=(float(mean[0]), deviation / math.sqrt(n[0])))
    if not isinstance(survey, Scout | Fixed) and _is_lost(survey):
        survey = Scout.taking_over(survey)
    survey = survey.closed(x, nfev)
    if survey.region.reach is not None:
        survey = attrs.evolve(survey, target=survey.region.reined(survey.target[None], x)[0])
    if not (isinstance(survey, Scout) and survey.arrived):
        return survey
    spread, d = survey.spread, survey.region.freedom
    moves = spread[None] if spread.ndim == 1 else np.tile(spread.T * math.sqrt(d), (d + 4, 1))
    steps = np.where(moves.any(0), np.abs(moves).max(0), survey.ranges)
    common = survey.common() | {"since": survey.stage, "felt": True}
    return _modelled(common, steps, moves, given=True)


def informed(
    survey: Survey, sample: Sample, x: Array, asked: bool, scale: Array | None
) -> Survey | None:
    """The survey from the point that earlier data suggest, unless it knows better by now."""
    if not survey.region.freedom or not (survey.travelling or survey.kept.total < len(sample)):
        return None
    if (found := suggestion(sample, survey, x)) is None:
        return None
    best, sizes = found
    best = survey.region.reined(best[None], x)[0]
    steps, ranges = first_steps(survey.region, best, scale)
    if scale is None:
        steps = np.where(
            sizes > 0,
            np.where(np.isinf(survey.region.widths), sizes, np.minimum(sizes, steps)),
            steps,
        )
    stage = survey.stage + (asked or survey.received > 0)
    anew = {"start": best, "target": best, "stage": stage, "since": stage, "first_level": None}
    anew |= {"ranges": np.maximum(ranges, steps), "begun": survey.kept.total, "travelling": True}
    return _modelled(survey.common() | anew, steps, np.empty((0, len(x))), given=True)


def _is_lost(survey: Survey) -> bool:
    """Whether the latest stage gives a model nothing to stand on, and nowhere to go back to."""
    block = survey.kept.blocks[-1]
    if cliffs.too_large(block.moments)[0]:
        return True
    if cliffs.lost_centre(block) and cliffs.last_good(survey.kept) is None:
        return True
    young = survey.stage - survey.since < CALM
    return (young or survey.travelling) and block.wild > cliffs.FAILING * block.size / 2
